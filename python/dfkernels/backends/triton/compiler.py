"""Keeps Triton's compiler off two known faults.

Before release 13.3, ptxas can reuse a register while a ``wgmma`` is still reading its operand from
it, which gives wrong numbers on Hopper (triton-lang/triton, issue 9433 and pull request 11781).
Sign feedback forms its operand in registers, and Triton before 3.9 brings ptxas 12.

In float32, Triton 3.9's SLP vectoriser can make a load of three values, on which LLVM then aborts.
Triton turns that pass off for sm_80, and we do for all of NVIDIA's GPUs.
"""

import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Final

from triton.backends.nvidia.compiler import get_ptxas, llvm

from . import overrides
from .targets import Target

MENDED: Final = 13, 3


@functools.cache
def assembler_is_faulty(target: Target) -> bool:
    if target.capability != 90:
        return False
    return tuple(map(int, get_ptxas(90).version.split(".")[:2])) < MENDED


@contextmanager
def safe_compiler(target: Target) -> Iterator[None]:
    """Works round those faults inside the block only, so that a user's own kernels are
    left alone."""
    with ExitStack() as stack:
        if assembler_is_faulty(target):
            stack.enter_context(
                overrides.environment_variable("DISABLE_MMA_V3", "1")
            )  # mma.sync, cached apart
        if target.capability:
            without = functools.partial(_without_slp, llvm.optimize_module)
            stack.enter_context(overrides.attributes(llvm, optimize_module=without))
        yield


def _without_slp(optimise: Any, *arguments: Any, **options: Any) -> None:
    optimise(*arguments, **{k: k == "disable_slp_vectorizer" or v for k, v in options.items()})
