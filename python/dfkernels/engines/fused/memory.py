"""Lets tensors that are not alive at the same time share their memory."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, Final, NamedTuple

import torch
from torch import Tensor

ALIGNMENT: Final = 256  # bytes


class TensorSpec(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype
    first: int  # the indices of the first and the last action that use it
    last: int

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class Arena:
    """Places tensors in one allocation, the largest first, each at the lowest free offset."""

    def __init__(self, specs: Mapping[Any, TensorSpec], device: torch.device) -> None:
        self.offsets: dict[Hashable, int] = {}
        placed: list[tuple[int, int, TensorSpec]] = []  # from, to
        for key, spec in sorted(specs.items(), key=lambda item: -item[1].bytes):
            start, size = 0, -(-spec.bytes // ALIGNMENT) * ALIGNMENT
            met = (p[:2] for p in placed if p[2].first <= spec.last and spec.first <= p[2].last)
            for begin, end in sorted(met):
                if start + size <= begin:
                    break
                start = max(start, end)
            self.offsets[key] = start
            placed.append((start, start + size, spec))
        self.memory = torch.empty(max(p[1] for p in placed), dtype=torch.uint8, device=device)

    def view(self, key: Hashable, spec: TensorSpec) -> Tensor:
        """Returns the tensor ``key``. Its ``spec`` may be smaller than the one that was placed."""
        start = self.offsets[key]
        return self.memory[start : start + spec.bytes].view(spec.dtype).view(spec.shape)
