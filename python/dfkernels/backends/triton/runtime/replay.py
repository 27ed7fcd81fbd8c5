"""Keeps launches without their tensors, and runs them on others that are laid out alike."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from triton.tools.tensor_descriptor import TensorDescriptor

from .launch import KernelLaunch


def _moved(argument: Any, tensor: Tensor | None) -> Any:
    if not isinstance(argument, TensorDescriptor):
        return tensor
    (descriptor := copy.copy(argument)).base = tensor
    return descriptor


class Replay:
    """Takes its scratch memory from PyTorch's allocator at each call. So it holds none between
    calls, streams do not share any, and a CUDA graph can capture it."""

    def __init__(self, launches: Sequence[Any], tensors: Sequence[Tensor]) -> None:
        numbers = {(each.data_ptr(), each.dtype): number for number, each in enumerate(tensors)}
        self.scratch: list[tuple[int, torch.dtype]] = []
        self.launches: list[tuple[KernelLaunch, dict[str, int]]] = []
        for launch in launches:
            places, unbound = {}, dict(launch.arguments)
            for name, argument in launch.arguments.items():
                value = argument.base if isinstance(argument, TensorDescriptor) else argument
                if not isinstance(value, Tensor):
                    continue
                assert not value.storage_offset(), f"{name} must start where its tensor does"
                if (key := (value.data_ptr(), value.dtype)) not in numbers:
                    numbers[key] = len(tensors) + len(self.scratch)
                    count = value.untyped_storage().nbytes() // value.itemsize
                    self.scratch.append((count, value.dtype))
                places[name], unbound[name] = numbers[key], _moved(argument, None)
            self.launches.append((replace(launch, op=None, arguments=unbound), places))

    def __call__(self, tensors: list[Tensor]) -> None:
        # A descriptor needs 16 bytes of alignment. Only an input can lack it.
        tensors = [each.clone() if each.data_ptr() % 16 else each for each in tensors]
        tensors += [tensors[0].new_empty(count, dtype=dtype) for count, dtype in self.scratch]
        for launch, places in self.launches:
            unbound = launch.arguments
            bound = {name: _moved(unbound[name], tensors[at]) for name, at in places.items()}
            launch.arguments = unbound | bound
            try:
                launch()
            finally:
                launch.arguments = unbound
