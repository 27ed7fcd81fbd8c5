"""Declares what each parameter of a kernel is.

A kernel takes pointers, then sizes, then constants in capitals. The annotation of a pointer says
whether the kernel writes it, and ``runtime.streams`` orders launches by that. A pointer that a
variant does not use is ``None``, and a constant names the variant.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import triton
import triton.language as tl

Block: TypeAlias = tl.tensor  # a scalar or a block, of values or of pointers


class Read(tl.tensor):
    """Is a pointer, or a descriptor, through which the kernel only reads."""

    __module__ = tl.__name__  # Triton lets a kernel name only its own types


class Written(tl.tensor):
    """Is a pointer through which the kernel writes, and may also read."""

    __module__ = tl.__name__


class Size(tl.tensor):
    """Is an integer whose value the compiler does not learn, so a new one needs no new code."""

    __module__ = tl.__name__


class Padded(tl.tensor):
    """Is a count of channels. The compiler learns that 16 divides it, and so loads 128 bits."""

    __module__ = tl.__name__


def kernel(unaligned: Sequence[str] = ()) -> Callable[[Callable[..., None]], Any]:
    """Compiles a kernel. An ``unaligned`` pointer may start anywhere in its tensor."""

    def decorate(function: Callable[..., None]) -> Any:
        sizes = [name for name, kind in inspect.get_annotations(function).items() if kind is Size]
        return triton.jit(
            function, do_not_specialize=sizes, do_not_specialize_on_alignment=list(unaligned)
        )

    return decorate
