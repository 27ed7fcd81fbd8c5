"""Lays operands out as C++ reads them. Their annotations give both the bytes and the C++ types.

Every field is made of 8-byte words, so neither side needs to know a rule of padding.
"""

import functools
import struct
from collections.abc import Callable
from dataclasses import fields
from enum import IntEnum
from itertools import accumulate
from typing import Any, Final, NamedTuple, get_args

import torch
from torch import Tensor

# These are the values of `Type` in ``dfkernels/span.h``.
_TYPES: Final = {torch.float32: 1, torch.float64: 2, torch.uint8: 3, torch.int32: 4, torch.int64: 5}
_INTEGER, _REAL, _SPAN = (struct.Struct(words).pack for words in ("=q", "=d", "=Qqq"))


class Layout(NamedTuple):
    name: str  # of the C++ type
    words: int
    encode: Callable[[Any], bytes]
    spans: tuple[int, ...] = ()  # the word at which each tensor starts, with its address


def _layout_of(kind: Any) -> Layout:
    match get_args(kind):
        case (_, str(element)):
            return Layout(f"Span<{element}>", 3, _encode_tensor, (0,))
        case (present, _):  # or None
            return _optional(layout_of(present))
    if kind is float:
        return Layout("double", 1, _REAL)
    if issubclass(kind, int):
        return Layout(kind.__name__ if issubclass(kind, IntEnum) else "Index", 1, _INTEGER)
    parts = {field.name: layout_of(field.type) for field in fields(kind)}
    *starts, words = accumulate((part.words for part in parts.values()), initial=0)
    return Layout(
        kind.__name__,
        words,
        lambda value: b"".join([part.encode(getattr(value, name)) for name, part in parts.items()]),
        tuple(
            start + word
            for start, part in zip(starts, parts.values(), strict=True)
            for word in part.spans
        ),
    )


# mypy does not take a class for hashable.
layout_of: Callable[[Any], Layout] = functools.cache(_layout_of)


def _optional(inner: Layout) -> Layout:
    """A span of zeros is empty. A struct ends with one more word, which says that it is there."""
    name, flag = (inner.name, b"") if "<" in inner.name else (f"Maybe<{inner.name}>", _INTEGER(1))
    missing = bytes(8 * inner.words + len(flag))
    return Layout(
        name,
        len(missing) // 8,
        lambda value: missing if value is None else inner.encode(value) + flag,
        inner.spans,
    )


def _encode_tensor(tensor: Tensor) -> bytes:
    if not (tensor.is_cpu and tensor.is_contiguous() and tensor.dtype in _TYPES):
        raise TypeError(
            f"the native kernels take contiguous CPU tensors, found {tensor.dtype} with "
            f"strides {tensor.stride()} on {tensor.device}"
        )
    return _SPAN(tensor.data_ptr(), tensor.numel(), _TYPES[tensor.dtype])
