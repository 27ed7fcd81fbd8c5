"""Builds an operation's launches once for each shape, and replays them on other tensors."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, Final

import torch
from torch import Tensor

from ..backends.cpu import CpuKernels, library
from ..backends.cpu.call import Context
from ..backends.operands import Kernels, Launch, Operands
from ..method.geometry import Geometry

PRECISIONS: Final = {torch.float32: "fp32", torch.bfloat16: "bf16", torch.float16: "fp16"}
MOST_PROGRAMS: Final = 4096  # that a thread keeps. Each takes a few kilobytes, and holds no tensor

Results = Sequence[Tensor | None]
Body = Callable[..., Results]


class Queue:
    """Collects an operation's launches, and makes the tensors that they write."""

    def __init__(self, backend: str, precision: str, like: Tensor) -> None:
        self.backend, self.like = backend, like
        self.precision = precision if like.dtype == torch.float32 else PRECISIONS[like.dtype]
        self.launches: list[Launch] = []
        self.made: list[Tensor] = []
        self.convolution: tuple[Geometry, Tensor]  # with its weight, if the body has one
        self._last: Operands | None = None

    @functools.cached_property
    def kernels(self) -> Kernels:
        if self.backend == "cpu":
            return CpuKernels(library.instruction_set(), self.precision, _local.context)
        from ..backends.triton import TritonKernels

        return TritonKernels(self.like.device, self.precision)

    def new(self, *size: int, dtype: torch.dtype = torch.float32) -> Tensor:
        self.made.append(self.like.new_empty(size, dtype=dtype))
        return self.made[-1]

    def new_map(self, *size: int) -> Tensor:
        self.made.append(new_map(self.like, *size))
        return self.made[-1]

    def add(self, op: Operands) -> None:
        if not _local.is_fake:
            self.launches += self.kernels.launches(op, self._last)
            self._last = op


def new_map(like: Tensor, *size: int) -> Tensor:
    """Returns an empty (B, C, H, W) tensor with the strides of every result of ``ops``."""
    _, channels, height, width = size
    return like.new_empty_strided(size, (height * width * channels, 1, width * channels, channels))


class _Program:
    """Holds a body's launches. It is built on stand-ins, so no two of its tensors overlap."""

    def __init__(self, body: Body, place: tuple[Any, ...], *signature: Any) -> None:
        backend, precision, device, _ = place
        arguments = [
            torch.empty_strided(*each[1:3], dtype=each[0], device=device)
            if type(each) is tuple and type(each[0]) is torch.dtype
            else each
            for each in signature
        ]
        results = body(queue := Queue(backend, precision, arguments[0]), *arguments)
        tensors = [each for each in arguments if isinstance(each, Tensor)] + queue.made
        self.made = [(each.shape, each.stride(), each.dtype) for each in queue.made]
        places = {id(each): place for place, each in enumerate(tensors)}
        self.results = [None if each is None else places[id(each)] for each in results]
        self.replay = queue.kernels.detached(queue.launches, tensors)

    def __call__(self, tensors: list[Tensor]) -> Results:
        new = tensors[0].new_empty_strided
        tensors += [new(size, strides, dtype=dtype) for size, strides, dtype in self.made]
        self.replay(tensors)
        return [None if place is None else tensors[place] for place in self.results]


class _Local(threading.local):
    """Keeps, for each thread, the C++ kernels' scratch memory and the programs that use it."""

    def __init__(self) -> None:
        self.context, self.is_fake = Context(), False
        self.program = functools.lru_cache(MOST_PROGRAMS)(_Program)


_local = _Local()


def scratch_bytes() -> int:
    """Returns the scratch memory that the C++ kernels keep for this thread."""
    return _local.context.scratch_bytes


def fake(operation: Body, *arguments: Any) -> Results:
    """Runs an operation without its kernels, which gives the shapes of its results."""
    _local.is_fake = True
    try:
        return operation(*arguments)
    finally:
        _local.is_fake = False


def launch(body: Body, backend: str, precision: str, *arguments: Any) -> Any:
    """Runs the launches that ``body(queue, *arguments)`` adds, and returns the tensors it names.

    The first argument is a tensor. A body may only view its arguments, and make tensors with the
    queue: it is not called again for arguments of the same shapes.
    """
    if _local.is_fake:
        return body(Queue(backend, precision, arguments[0]), *arguments)
    tensors = [each for each in arguments if isinstance(each, Tensor)]
    device = tensors[0].device
    if not all([each.device == device for each in tensors]):  # noqa: C419
        raise TypeError(f"the kernels take all their tensors on one device, such as {device}")
    signature = [
        (each.dtype, each.shape, each.stride()) if isinstance(each, Tensor) else each
        for each in arguments
    ]
    code = library.instruction_set() if backend == "cpu" else None
    return _local.program(body, (backend, precision, device, code), *signature)(tensors)
