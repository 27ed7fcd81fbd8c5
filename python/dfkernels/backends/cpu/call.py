"""Passes operands to the C interface of ``dfkernels/api.h``."""

import ctypes
import mmap
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Final

import torch
from torch import Tensor

from .layout import layout_of

# These are the values of `Product` in ``dfkernels/api.h``, by the name of the precision.
PRODUCTS: Final = {"fp32": 0, "int16": 1}


class Context(ctypes.Structure):
    """Holds the threads and the product of a call, and the scratch memory that calls share."""

    _fields_ = (
        ("threads", ctypes.c_int64),
        ("product", ctypes.c_int64),
        ("scratch", ctypes.c_void_p),
        ("scratch_bytes", ctypes.c_int64),
        ("thread_bytes", ctypes.c_int64),
        ("message", ctypes.c_char * 256),
    )

    scratch_bytes: int
    one_thread = False  # whatever PyTorch has

    def grow(self, size: int) -> None:
        """Enlarges the scratch memory. It is mapped, as the heap would keep each outgrown size."""
        self.scratch_bytes = size = max(size, self.scratch_bytes)
        private = {"flags": mmap.MAP_PRIVATE} if sys.platform != "win32" else {}  # under a fork
        self.memory = mmap.mmap(-1, size, **private)
        # Huge pages lie evenly over the L2 cache's sets, which a block of tiles nearly fills.
        with suppress(AttributeError, OSError):  # only Linux has them, and it may refuse
            self.memory.madvise(mmap.MADV_HUGEPAGE)
        self.scratch = ctypes.addressof(ctypes.c_char.from_buffer(self.memory))


class NativeCall:
    """Calls a kernel on fixed operands, and keeps those operands alive."""

    def __init__(
        self, library: ctypes.CDLL, context: Context, precision: str, name: str, op: Any
    ) -> None:
        self.context, self.precision, self.name, self.op = context, precision, name, op
        self.function = getattr(library, f"df_{name}")
        self.function.restype = ctypes.c_int64
        words = layout_of(type(op)).encode(op)
        self.words = (ctypes.c_int64 * (len(words) // 8)).from_buffer_copy(words)
        self.arguments = self.words, ctypes.c_int64(len(words)), ctypes.byref(context)

    def places_in(self, tensors: Sequence[Tensor]) -> list[tuple[int, int, int]]:
        """Returns, for each address among the words, its word, the number of the dense tensor that
        it points into, and its offset there in bytes."""
        ranges = [range(each.data_ptr(), each.data_ptr() + each.nbytes) for each in tensors]
        places = []
        for word in layout_of(type(self.op)).spans:
            if address := self.words[word]:
                number = [address in each for each in ranges].index(True)
                places.append((word, number, address - ranges[number].start))
        return places

    def detach_from(self, tensors: Sequence[Tensor]) -> None:
        """Lets go of the tensors that hold the operands. Each call then needs a ``move_to``."""
        self.places, self.op = self.places_in(tensors), None

    def move_to(self, addresses: Sequence[int]) -> None:
        """Takes the addresses of tensors that are laid out as those were."""
        words = self.words
        for word, number, offset in self.places:
            words[word] = addresses[number] + offset

    def __call__(self) -> None:
        self.context.threads = 1 if self.context.one_thread else torch.get_num_threads()
        self.context.product = PRODUCTS[self.precision]
        while (status := self.function(*self.arguments)) > 0:
            self.context.grow(status)
        if status < 0:
            raise ValueError(f"the native {self.name} kernel: {self.context.message.decode()}")
