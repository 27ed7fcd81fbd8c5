"""Copies tensors between the host and a GPU without making either wait for the other."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])


def on_host(function: Function) -> Function:
    """Makes the CPU the default device during a call, whatever ``torch.set_default_device`` says.

    Seeded generators and bookkeeping are on the CPU, and all other tensors name their device.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if torch.get_default_device().type == "cpu":
            return function(*arguments, **keywords)
        with torch.device("cpu"):
            return function(*arguments, **keywords)

    return cast(Function, call)


@contextmanager
def without_autocast(wanted: bool = True) -> Iterator[None]:
    """A ``Network`` has a ``precision`` of its own, whatever autocast its user has opened."""
    with ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda") * wanted):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """Copies a tensor to a device. On a GPU the copy overlaps with the steps that are
    still queued."""
    crosses = tensor.is_cpu and device.type != "cpu"
    return _start_upload(tensor.detach(), device) if crosses else tensor.to(device)


def as_array(tensor: Tensor) -> Any:
    """Views a CPU's tensor in NumPy, whose small operations take a third of the time."""
    return tensor.data.numpy() if tensor.is_cpu and tensor.dtype != torch.bfloat16 else tensor.data


class AsyncCopy:
    """Copies a tensor's present value to the host, without waiting for it."""

    def __init__(self, tensor: Tensor) -> None:
        self._value, self._event = _start_download(tensor)

    def ready(self) -> bool:
        return self._event is None or self._event.query()

    def get(self) -> Tensor:
        """Waits for that value alone, not for the work that was queued after it."""
        if self._event is not None:
            self._event.synchronize()
        return self._value


def has_room(device: torch.device, size: int) -> bool:
    """Tells whether a GPU has room for ``size`` bytes, beside a network and its workspace."""
    return device.type == "cuda" and size <= torch.cuda.mem_get_info(device)[0] // 4


def is_capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


@functools.cache
def _copy_stream(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)


def _start_upload(tensor: Tensor, device: torch.device) -> Tensor:
    if device.type != "cuda":
        return tensor.to(device)
    # The pinned buffer is always our own, since the caller may refill its tensor before the copy
    # ends.
    pinned = torch.empty(tensor.shape, dtype=tensor.dtype, pin_memory=True).copy_(tensor)
    side, main = _copy_stream(device), torch.cuda.current_stream(device)
    with torch.cuda.stream(side):
        arrived = pinned.to(device, non_blocking=True)
    main.wait_stream(side)
    arrived.record_stream(main)
    return arrived


def _start_download(tensor: Tensor) -> tuple[Tensor, Any]:
    if not tensor.is_cuda:
        return tensor.to("cpu", copy=True), None
    pinned = torch.empty(tensor.shape, dtype=tensor.dtype, pin_memory=True)
    pinned.copy_(tensor, non_blocking=True)
    return pinned, torch.cuda.current_stream(tensor.device).record_event()
