"""Keeps launches without their tensors, and runs them on others that are laid out alike."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from .autotune import AutotunedLaunch


class Replay:
    """Takes its scratch memory from PyTorch's allocator at each call. So it holds none between
    calls, streams do not share any, and a CUDA graph can capture it."""

    def __init__(self, launches: Sequence[Any], tensors: Sequence[Tensor]) -> None:
        numbers = {(each.data_ptr(), each.dtype): number for number, each in enumerate(tensors)}
        self.scratch, self.launches = [], []
        for each in launches:
            launch = each.choose() if isinstance(each, AutotunedLaunch) else each
            places = {}
            for name, value in launch.arguments.items():
                # The table is a constant, and tuples hold only stand-ins that nothing reads.
                if not isinstance(value, Tensor) or name == "table":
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
