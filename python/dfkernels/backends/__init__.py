"""Holds the fused kernels, in C++ and in Triton, and selects the back end that runs."""

import functools
import importlib.util
import re
import warnings
from dataclasses import dataclass
from typing import Final

import torch

from ..checks import check_choice
from ..method.step_options import BACKENDS, PRECISIONS
from .cpu import CpuKernels, library
from .operands import BackendUnavailableError, Kernels

OLDEST_TRITON: Final = 3, 6


@dataclass(frozen=True)
class Backend:
    name: str
    detail: str  # the instruction set, the GPU, or "interpreter"
    precision: str = "fp32"

    def __str__(self) -> str:
        return f"{self.name} ({self.described})"

    @property
    def described(self) -> str:
        return self.detail + ", int16" * (self.precision == "int16")

    @property
    def fused(self) -> bool:
        return self.name != "reference"

    def bind(self, device: torch.device) -> Kernels:
        if self.name == "cpu":
            return CpuKernels(self.detail, self.precision)
        from .triton import TritonKernels

        return TritonKernels(device, self.precision)


REFERENCE: Final = Backend("reference", "stock PyTorch")


def why_no_triton() -> str | None:
    if importlib.util.find_spec("triton") is None:
        return (
            "Triton is not installed. PyTorch's GPU builds for Linux bring it; with another "
            "build, install dfkernels with its 'triton' extra"
        )
    version = importlib.import_module("triton").__version__
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < OLDEST_TRITON:
        return "Triton {} is older than {}.{}: upgrade PyTorch".format(version, *OLDEST_TRITON)
    return None


@functools.cache
def why_gpu_is_unusable() -> str | None:
    """Tries one operation, since PyTorch also lists GPUs for which its build has no kernels."""
    try:
        torch.ones(1, device="cuda").add_(1).item()
    except (AssertionError, RuntimeError) as error:
        return f"this build of PyTorch cannot run on it ({str(error).splitlines()[0]})"
    return None


def takes_gpu(name: str) -> bool:
    """Says whether :func:`training_device` will choose a GPU, without its warning or error."""
    wanted = name in ("auto", "triton") and torch.cuda.is_available()
    return wanted and not (why_no_triton() or why_gpu_is_unusable())


def training_device(name: str, current: torch.device) -> torch.device:
    """Returns the device to train on. The Triton kernels take a GPU when there is one."""
    if name not in ("auto", "triton") or current.type != "cpu" or not torch.cuda.is_available():
        return current
    if takes_gpu(name):
        return torch.device("cuda", torch.cuda.current_device())
    reason = why_no_triton() or why_gpu_is_unusable()
    if name == "triton":
        raise BackendUnavailableError(f"backend='triton' cannot use the GPU, because {reason}")
    warnings.warn(f"dfkernels takes the CPU and not the GPU, because {reason}", stacklevel=2)
    return current


def select(name: str, precision: str, device: torch.device) -> Backend:
    """Returns the back end for tensors on ``device``. Only ``"auto"`` falls back, and it warns."""
    check_choice("backend", name, BACKENDS)
    check_choice("precision", precision, PRECISIONS)
    if name == "auto":
        name = "triton" if device.type == "cuda" else "cpu"
        if reason := _why_not(name, device):
            warnings.warn(
                f"dfkernels is on its slow 'reference' back end, because {reason}", stacklevel=4
            )
            name = "reference"
    elif reason := _why_not(name, device):
        raise BackendUnavailableError(f"backend={name!r} cannot run, because {reason}")

    if precision not in ("fp32", "auto"):
        owner = "cpu" if precision == "int16" else "triton"
        if name != owner:
            raise ValueError(
                f"precision={precision!r} needs the {owner!r} back end. On {name!r}, "
                "precision='auto' takes the fastest that it has"
            )
    if name == "triton":
        return _select_triton(precision, device)
    if name == "reference":
        return REFERENCE
    instruction_set = library.instruction_set()
    if precision == "auto":
        precision = "int16" if library.gains_from_int16(instruction_set) else "fp32"
    return Backend(name, instruction_set, precision)


def _why_not(name: str, device: torch.device) -> str | None:
    if name == "reference":
        return None
    if device.type not in (("cpu",) if name == "cpu" else ("cpu", "cuda")):
        return f"the network is on {device}, where the {name!r} kernels do not run"
    return library.why_unavailable() if name == "cpu" else why_no_triton()


def _select_triton(precision: str, device: torch.device) -> Backend:
    from .triton.runtime.targets import choose_precision, target_of

    try:
        target = target_of(device)
    except Exception as error:  # Triton asserts when it finds no driver, and builds a C module
        raise BackendUnavailableError(
            f"Triton cannot load the driver of {device} ({type(error).__name__}: {error}). It "
            "needs the driver's library, a C compiler and Python's headers; backend='cpu' works"
        ) from error
    precision = choose_precision(precision, target)
    if device.type == "cuda":
        return Backend("triton", target.name, precision)
    warnings.warn(
        "the network is not on a GPU, so backend='triton' runs in Triton's interpreter: "
        "right for checking results, and very slow",
        stacklevel=5,
    )
    return Backend("triton", "interpreter", precision)
