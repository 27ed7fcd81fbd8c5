"""Two ways for tensors that are not alive at the same time to share their memory."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Final, NamedTuple

import torch
from torch import Tensor

ALIGNMENT: Final = 256  # bytes


class Ring:
    """Memory for a sequence of tensors of which only ``slots`` neighbours are alive at once."""

    def __init__(
        self, sizes: Sequence[int], slots: int, dtype: torch.dtype, device: torch.device
    ) -> None:
        self.slots = [
            torch.empty(max(sizes[slot::slots], default=0), dtype=dtype, device=device)
            for slot in range(max(slots, 1))
        ]

    def view(self, index: int, *shape: int) -> Tensor:
        return self.slots[index % len(self.slots)][: math.prod(shape)].view(shape)


class Lodger(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype
    first: int  # the moves that first and last touch it
    last: int

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class Arena:
    """One allocation. The largest tensor is placed first, each at the lowest free offset."""

    def __init__(self, lodgers: Mapping[Any, Lodger], device: torch.device) -> None:
        self.offsets: dict[Hashable, int] = {}
        placed: list[tuple[int, int, Lodger]] = []  # from, to
        for key, lodger in sorted(lodgers.items(), key=lambda item: -item[1].bytes):
            start, size = 0, -(-lodger.bytes // ALIGNMENT) * ALIGNMENT
            met = (p[:2] for p in placed if p[2].first <= lodger.last and lodger.first <= p[2].last)
            for begin, end in sorted(met):
                if start + size <= begin:
                    break
                start = max(start, end)
            self.offsets[key] = start
            placed.append((start, start + size, lodger))
        self.memory = torch.empty(max(p[1] for p in placed), dtype=torch.uint8, device=device)

    def view(self, key: Hashable, lodger: Lodger) -> Tensor:
        """``lodger`` may be smaller than the one that was placed."""
        start = self.offsets[key]
        return self.memory[start : start + lodger.bytes].view(lodger.dtype).view(lodger.shape)
