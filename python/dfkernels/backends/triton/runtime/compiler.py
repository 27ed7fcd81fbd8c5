"""Keeps Triton's compiler off known faults.

Triton before 3.9 brings ptxas 12 for Hopper, which gets two things wrong:

- It can reuse a register while a ``wgmma`` is still reading its operand from it (triton-lang/triton
  issue 9433, pull request 11781). A kernel that forms an operand in registers takes ``mma.sync``.
- It can drop the constant of a packed 16-bit addition (issue 11581). LLVM makes those of our
  indices, so each is rewritten in the PTX as additions of 32 bits.

In float32, Triton 3.9's SLP vectoriser can make a load of three values, on which LLVM then aborts.
Triton turns that pass off for sm_80, and we do for all of NVIDIA's GPUs.
"""

import functools
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Final
from unittest.mock import patch

from triton.backends.nvidia.compiler import get_ptxas, llvm

from .targets import Target

MENDED: Final = 13, 3
_NO_WGMMA: Final = "DISABLE_MMA_V3"


@functools.cache
def assembler_is_faulty(target: Target) -> bool:
    if target.capability != 90:
        return False
    return tuple(map(int, get_ptxas(90).version.split(".")[:2])) < MENDED


@contextmanager
def safe_compiler(target: Target, from_registers: bool = False) -> Iterator[None]:
    """Works round those faults inside the block only, so that a user's own kernels are
    left alone."""
    with ExitStack() as stack:
        if assembler_is_faulty(target):
            if from_registers:  # Triton caches this code apart
                stack.callback(_set_variable, os.environ.get(_NO_WGMMA))
                _set_variable("1")
            unpacked = functools.partial(_without_packed_additions, llvm.translate_to_asm)
            stack.enter_context(patch.multiple(llvm, translate_to_asm=unpacked))
        if target.capability:
            without = functools.partial(_without_slp, llvm.optimize_module)
            stack.enter_context(patch.multiple(llvm, optimize_module=without))
        yield


def _set_variable(value: str | None) -> None:
    """``patch.dict`` would empty the whole environment for a moment, under other threads."""
    if value is None:
        os.environ.pop(_NO_WGMMA, None)
    else:
        os.environ[_NO_WGMMA] = value


def _without_slp(optimise: Any, *arguments: Any, **options: Any) -> None:
    optimise(*arguments, **{k: k == "disable_slp_vectorizer" or v for k, v in options.items()})


def _without_packed_additions(translate: Any, *arguments: Any, **options: Any) -> str:
    """The low half of the result is that of a + b, and the high half that of a + b's high half."""
    return re.sub(
        r"\badd\.[su]16x2\s+([^,]+), ([^,]+), ([^;]+);",
        r"{ .reg .b32 low, high; add.s32 low, \2, \3; and.b32 high, \3, 0xffff0000; "
        r"add.s32 high, high, \2; prmt.b32 \1, low, high, 0x7610; }",
        translate(*arguments, **options),
    )
