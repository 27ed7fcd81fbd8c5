"""Keeps launches without their tensors, and runs them on others that are laid out alike."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .autotune import AutotunedLaunch
from .launch import KernelLaunch


class Replay:
    """Takes its scratch memory from PyTorch's allocator at each call. So it holds none between
    calls, streams do not share any, and a CUDA graph can capture it."""

    def __init__(
        self, launches: Sequence[Any], tensors: Sequence[Tensor], constants: Sequence[Tensor]
    ) -> None:
        fixed = {each.data_ptr() for each in constants}
        numbers = {(each.data_ptr(), each.dtype): number for number, each in enumerate(tensors)}
        self.scratch: list[tuple[Any, int, torch.dtype]] = []
        self.launches: list[tuple[KernelLaunch, dict[str, int]]] = []
        for each in launches:
            launch = each.choose() if isinstance(each, AutotunedLaunch) else each
            places = {}
            for name, value in launch.arguments.items():
                if not isinstance(value, Tensor) or value.data_ptr() in fixed:
                    continue
                assert not value.storage_offset(), f"{name} must start where its tensor does"
                if (key := (value.data_ptr(), value.dtype)) not in numbers:
                    numbers[key] = len(tensors) + len(self.scratch)
                    count = value.untyped_storage().nbytes() // value.itemsize
                    new = Tensor.new_zeros if name == "counters" else Tensor.new_empty
                    self.scratch.append((new, count, value.dtype))
                places[name] = numbers[key]
            unbound = launch.arguments | dict.fromkeys(places)
            self.launches.append((replace(launch, op=None, arguments=unbound), places))

    def __call__(self, tensors: list[Tensor]) -> None:
        like = tensors[0]
        tensors = tensors + [new(like, count, dtype=dtype) for new, count, dtype in self.scratch]
        for launch, places in self.launches:
            unbound = launch.arguments
            launch.arguments = unbound | {name: tensors[number] for name, number in places.items()}
            try:
                launch()
            finally:
                launch.arguments = unbound
