"""Keeps Triton's compiler off a known fault of NVIDIA's assembler.

Before release 13.3, ptxas can reuse a register while a ``wgmma`` is still reading its operand from
it, which gives wrong numbers on Hopper (triton-lang/triton, issue 9433 and pull request 11781). Our
kernels form that operand in registers, and Triton 3.7 and 3.8 bring ptxas 12.
"""

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Final

from triton.backends.nvidia.compiler import get_ptxas

from .targets import Target

MENDED: Final = 13, 3
_SWITCH: Final = "DISABLE_MMA_V3"  # Triton's cache is keyed by it


@functools.cache
def assembler_is_faulty(target: Target) -> bool:
    if target.capability != 90:
        return False
    return tuple(map(int, get_ptxas(90).version.split(".")[:2])) < MENDED


@contextmanager
def safe_compiler(target: Target) -> Iterator[None]:
    """Within it, such an assembler is given ``mma.sync``. A user's own kernels are left alone."""
    if not assembler_is_faulty(target):
        yield
        return
    before, os.environ[_SWITCH] = os.environ.get(_SWITCH), "1"
    try:
        yield
    finally:
        if before is None:
            del os.environ[_SWITCH]
        else:
            os.environ[_SWITCH] = before
