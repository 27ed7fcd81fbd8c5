"""Passes operands to the C interface of ``dfkernels/api.h``."""

import ctypes
import mmap
import struct
import sys
from contextlib import suppress
from typing import Any, Final

import torch
from torch import Tensor

_TYPES: Final = {torch.float32: 1, torch.float64: 2, torch.uint8: 3, torch.int32: 4, torch.int64: 5}
_INTEGER, _REAL, _TENSOR = (struct.Struct(layout).pack for layout in ("=q", "=d", "=Qqq"))
_NO_TENSOR: Final = _TENSOR(0, 0, 0)


def encode(value: Any) -> bytes:
    """Lays operands out as 8-byte words, field after field."""
    if value is None:
        return _NO_TENSOR
    if isinstance(value, int):
        return _INTEGER(value)
    if isinstance(value, float):
        return _REAL(value)
    if not isinstance(value, Tensor):  # a dataclass
        return b"".join([encode(getattr(value, name)) for name in value.__dataclass_fields__])
    if not (value.is_cpu and value.is_contiguous() and value.dtype in _TYPES):
        raise TypeError(
            f"the native kernels take contiguous CPU tensors, found {value.dtype} with "
            f"strides {value.stride()} on {value.device}"
        )
    return _TENSOR(value.data_ptr(), value.numel(), _TYPES[value.dtype])


class Context(ctypes.Structure):
    """Holds the threads and the scratch memory that a series of calls shares."""

    _fields_ = (
        ("threads", ctypes.c_int64),
        ("scratch", ctypes.c_void_p),
        ("scratch_bytes", ctypes.c_int64),
        ("thread_bytes", ctypes.c_int64),
        ("message", ctypes.c_char * 256),
    )

    scratch_bytes: int

    def grow(self, size: int) -> None:
        """Enlarges the scratch memory. It is mapped, since the heap would keep every
        outgrown size."""
        self.scratch_bytes = size = max(size, self.scratch_bytes)
        private = {"flags": mmap.MAP_PRIVATE} if sys.platform != "win32" else {}  # under a fork
        self.memory = mmap.mmap(-1, size, **private)
        # Huge pages lie evenly over the L2 cache's sets, which a block of tiles nearly fills.
        with suppress(AttributeError, OSError):  # only Linux has them, and it may refuse
            self.memory.madvise(mmap.MADV_HUGEPAGE)
        self.scratch = ctypes.addressof(ctypes.c_char.from_buffer(self.memory))


class NativeCall:
    """Calls a kernel on fixed operands, and keeps those operands alive."""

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
