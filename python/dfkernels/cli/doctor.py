"""Implements ``dfkernels doctor``, which lists versions and devices, and checks each back end."""

import importlib.metadata
import platform
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch

from .. import __version__, backends
from ..backends import Backend
from ..backends.cpu import library
from ..engines import selfcheck
from ..method.architecture import FORMS
from ..method.step_options import OPTIMIZERS


def examine() -> dict[str, Any]:
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    checks = [_check(backend, device) for backend, device in _usable(gpus)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # "unavailable" gives the reasons
            device = backends.training_device("auto", torch.device("cpu"))
            backend = backends.select("auto", "fp32", device)
        failed = [c for c in checks if c["problem"] and c["device"] == str(device) != "cpu"]
        chosen = f"none: {backend} fails its self-check" if failed else str(backend)
    except backends.BackendUnavailableError as error:
        chosen = f"none: {error}"
    reasons = {"cpu": library.why_unavailable(), "triton": backends.why_no_triton()}
    return {
        "versions": {
            "dfkernels": __version__,
            "python": platform.python_version(),
            **{name: _version(name) for name in ("torch", "triton", "numpy")},
        },
        "devices": {
            "cpu": f"{platform.machine()}, {torch.get_num_threads()} threads",
            **{str(gpu): _name(gpu) for gpu in gpus},
        },
        "backend": chosen,
        "unavailable": {name: reason for name, reason in reasons.items() if reason},
        "checks": checks,
        "ok": all(check["problem"] is None for check in checks),
    }


def describe(report: dict[str, Any]) -> str:
    lines = [", ".join(f"{name} {version}" for name, version in report["versions"].items())]
    lines += [f"device {name}: {what}" for name, what in report["devices"].items()]
    lines.append(f"backend='auto' chooses: {report['backend']}")
    lines += [f"{name} cannot run: {reason}" for name, reason in report["unavailable"].items()]
    for check in report["checks"]:
        verdict = check["problem"] and f"FAILED: {check['problem']}"
        verdict = verdict or f"agrees with the reference to {check['error']:.0e}"
        narrow = ", in bf16" * (check["precision"] == "bf16")
        lines.append(f"{check['backend']} on {check['device']}{narrow}: {verdict}")
    return "\n".join(lines)


def _usable(gpus: list[torch.device]) -> Iterator[tuple[Backend, torch.device]]:
    cpu = torch.device("cpu")
    for name in library.supported():
        yield Backend("cpu", name), cpu
        yield Backend("cpu", name, "int16"), cpu
    if backends.why_no_triton() is None:
        for gpu in gpus:
            yield Backend("triton", _name(gpu)), gpu
            with suppress(backends.BackendUnavailableError):  # the check above then says why
                if (best := backends.select("triton", "auto", gpu)).precision != "fp32":
                    yield best, gpu
        if not gpus:
            yield Backend("triton", "interpreter"), cpu


def _check(backend: Backend, device: torch.device) -> dict[str, Any]:
    entry: dict[str, Any] = {"backend": str(backend), "device": str(device), "error": None}
    entry["precision"] = backend.precision
    try:
        errors = {
            f"{name} in the {form} form": error
            for form, optimizer in zip(FORMS, OPTIMIZERS, strict=True)
            for name, error in selfcheck.measure(
                backend, device, selfcheck.Variant(form, optimizer, cuda_graph=True)
            ).items()
        }
    except Exception as error:  # one broken back end must not hide the others
        return entry | {"problem": f"{type(error).__name__}: {error}"}
    return entry | {"error": max(errors.values()), "problem": selfcheck.why_wrong(backend, errors)}


def _name(gpu: torch.device) -> str:
    try:
        return torch.cuda.get_device_name(gpu)
    except (AssertionError, RuntimeError) as error:  # GPUs are counted without the driver
        return f"its driver does not load: {error}"


def _version(name: str) -> str:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"
