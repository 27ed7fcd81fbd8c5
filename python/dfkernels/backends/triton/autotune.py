"""Chooses a launch's tile on first use, and remembers the choice on disk.

The tile decides the order of sums, so it is the stored choice that lets a later run on the same
GPU repeat bit for bit. ``DFKERNELS_AUTOTUNE=0`` always takes the default tile instead.
"""

import functools
import hashlib
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
import triton
from torch import Tensor
from triton.runtime.errors import OutOfResources

from ...files import write_atomically
from .launch import KernelLaunch
from .targets import Target
from .tiles import Tile

# Arguments that have no bearing on the best tile.
_NO_BEARING = {"accumulate", "apply", "batch", "bias", "fault_code", "objective", "weight"}


def time_launch(launch: KernelLaunch) -> float:
    with torch.cuda.device(launch.device):
        return float(triton.testing.do_bench(launch, warmup=5, rep=20, return_mode="median"))


class Tuned:
    """A launch with a choice of tiles. ``in_place`` are the tensors that it reads and changes."""

    def __init__(
        self,
        build: Callable[[Tile], KernelLaunch],
        tiles: Sequence[Tile],
        in_place: Sequence[Tensor | None],
        target: Target,
    ) -> None:
        self.build, self.tiles, self.target = build, tiles, target
        self.in_place = [tensor.detach() for tensor in in_place if tensor is not None]
        self.chosen: KernelLaunch | None = None

    def __call__(self) -> None:
        if self.chosen is None:
            self.chosen = self._choose()
        self.chosen()

    def _choose(self) -> KernelLaunch:
        default = self.build(self.tiles[0])
        if len(self.tiles) == 1 or os.environ.get("DFKERNELS_AUTOTUNE") == "0":
            return default
        path = _cache_folder() / self._key(default)
        by_name = {repr(tile): tile for tile in self.tiles}
        try:
            return self.build(by_name[path.read_text(encoding="utf-8")])
        except (OSError, KeyError, UnicodeDecodeError):  # not tuned yet, or a damaged entry
            best = min(self.tiles, key=self._time)
        write_atomically(path, repr(best).encode())  # other ranks may be tuning the same launch
        return self.build(best)

    def _time(self, tile: Tile) -> float:
        """Times a tile and puts everything back, so that the step is applied exactly once."""
        launch = self.build(tile)
        saved = [tensor.clone() for tensor in self.in_place]
        try:
            return time_launch(launch)
        except OutOfResources:
            return math.inf
        finally:
            for tensor, value in zip(self.in_place, saved, strict=True):
                tensor.copy_(value)
            launch.arguments["counters"].zero_()

    def _key(self, launch: KernelLaunch) -> str:
        def describe(value: Any) -> Any:
            if isinstance(value, Tensor):
                return value.dtype, tuple(value.shape)
            if isinstance(value, tuple):
                return [describe(item) for item in value]
            return None if isinstance(value, float) else value

        arguments = {
            name: describe(value)
            for name, value in launch.arguments.items()
            if name not in _NO_BEARING
        }
        text = repr((triton.__version__, _source_digest(), self.target, launch.name, arguments))
        return hashlib.sha256(text.encode()).hexdigest()[:32]


@functools.cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _cache_folder() -> Path:
    return Path(triton.knobs.cache.dir) / "dfkernels-tiles"
