"""Finds the native libraries, and chooses the best one that this processor runs."""

import ctypes
import functools
import os
from pathlib import Path
from typing import Final

INSTRUCTION_SETS: Final = ("avx512", "avx2", "neon", "portable")  # best first


def _folder() -> Path:
    return Path(os.environ.get("DFKERNELS_NATIVE_DIR") or Path(__file__).with_name("native"))


def sources() -> Path:
    """Returns the folder of C++ from which the installed libraries were built."""
    return Path(__file__).with_name("native") / "sources"


def _path(name: str) -> Path:
    return _folder() / f"libdfkernels_{name}.so"


@functools.cache
def load(name: str) -> ctypes.CDLL:
    return ctypes.CDLL(str(_path(name)))


def why_unavailable() -> str | None:
    try:
        load("portable")
    except OSError as error:
        remedy = "Install a C++17 compiler (GCC or Clang), then reinstall dfkernels"
        if _path("portable").exists():
            return f"the native kernels do not load ({error}). {remedy}"
        log = _folder() / "build_error.txt"
        cause = f" ({log.read_text(encoding='utf-8')})" if log.exists() else ""
        return f"the native kernels were not built{cause}. {remedy}"
    return None


@functools.cache
def supported() -> tuple[str, ...]:
    """Returns the instruction sets that were built and that this processor runs, best first."""
    if why_unavailable():
        return ()
    runs = load("portable").df_supports
    return tuple(name for name in INSTRUCTION_SETS if _path(name).exists() and runs(name.encode()))


def instruction_set() -> str:
    """Returns the best supported instruction set, unless ``DFKERNELS_ISA`` names another."""
    name = os.environ.get("DFKERNELS_ISA") or supported()[0]
    if name not in supported():
        raise ValueError(
            f"DFKERNELS_ISA={name!r} cannot run here: choose from {', '.join(supported())}"
        )
    return name


def gains_from_int16(name: str) -> bool:
    """Tells whether this build, on this processor, multiplies integers faster than floats."""
    return bool(load(name).df_gains_from_int16())
