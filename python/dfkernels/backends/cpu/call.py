"""Passes operands to the C interface of ``dfkernels/api.h``."""

import ctypes
import struct
from dataclasses import fields, is_dataclass
from typing import Any, Final

import torch
from torch import Tensor

_TYPES: Final = {torch.float32: 1, torch.float64: 2, torch.uint8: 3, torch.int32: 4, torch.int64: 5}


def encode(value: Any) -> bytes:
    """Lays operands out as 8-byte words, field after field."""
    if value is None:
        return bytes(24)
    if isinstance(value, Tensor):
        if value.device.type != "cpu" or not value.is_contiguous() or value.dtype not in _TYPES:
            raise TypeError(
                f"the native kernels take contiguous CPU tensors, found {value.dtype} with "
                f"strides {value.stride()} on {value.device}"
            )
        return struct.pack("=Qqq", value.data_ptr(), value.numel(), _TYPES[value.dtype])
    if is_dataclass(value):
        return b"".join(encode(getattr(value, field.name)) for field in fields(value))
    return struct.pack("=d" if isinstance(value, float) else "=q", value)


class Context(ctypes.Structure):
    """The threads and the scratch memory that a series of calls shares."""

    _fields_ = (
        ("threads", ctypes.c_int64),
        ("scratch", ctypes.c_void_p),
        ("scratch_bytes", ctypes.c_int64),
        ("message", ctypes.c_char * 256),
    )

    def grow(self, size: int) -> None:
        self.memory = torch.empty(size, dtype=torch.uint8, device="cpu")
        self.scratch, self.scratch_bytes = self.memory.data_ptr(), size


class NativeCall:
    """A kernel bound to its operands, which it keeps alive."""

    def __init__(self, library: ctypes.CDLL, context: Context, name: str, *operands: Any) -> None:
        self.name, self.context, self.operands = name, context, operands
        self.function = getattr(library, f"df_{name}")
        self.function.restype = ctypes.c_int64
        words = b"".join(map(encode, operands))
        aligned = (ctypes.c_int64 * (len(words) // 8)).from_buffer_copy(words)
        self.arguments = aligned, ctypes.c_int64(len(words)), ctypes.byref(context)

    def __call__(self) -> None:
        self.context.threads = torch.get_num_threads()
        while (status := self.function(*self.arguments)) > 0:
            self.context.grow(status)
        if status < 0:
            raise ValueError(f"the native {self.name} kernel: {self.context.message.decode()}")
