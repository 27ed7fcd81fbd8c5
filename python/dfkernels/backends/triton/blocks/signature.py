"""Declares what each parameter of a kernel is.

A kernel takes pointers, then sizes, then constants in capitals. The annotation of a pointer says
whether the kernel writes it, and ``runtime.streams`` orders launches by that. A pointer that a
variant does not use is ``None``, and a constant names the variant.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import triton
import triton.language as tl

Block: TypeAlias = tl.tensor  # a scalar or a block, of values or of pointers; or a tuple of them
# Of an integer of this kind the compiler learns whether 16 divides it, and can so load 128 bits.
Channels: TypeAlias = tl.tensor


class Read(tl.tensor):
    """Is a pointer, or a descriptor, through which the kernel only reads."""

    __module__ = tl.__name__  # Triton lets a kernel name only its own types


class Written(tl.tensor):
    """Is a pointer through which the kernel writes, and may also read."""

    __module__ = tl.__name__


class Size(tl.tensor):
    """Is an integer of which the compiler learns nothing, so that a new value needs no new code."""

    __module__ = tl.__name__


def kernel(*unaligned: str) -> Callable[[Callable[..., None]], Any]:
    """Compiles a kernel. Its ``unaligned`` pointers may start anywhere in their tensors."""

    def decorate(function: Callable[..., None]) -> Any:
        sizes = [name for name, kind in inspect.get_annotations(function).items() if kind is Size]
        return triton.jit(
            function, do_not_specialize=sizes, do_not_specialize_on_alignment=unaligned
        )

    return decorate
