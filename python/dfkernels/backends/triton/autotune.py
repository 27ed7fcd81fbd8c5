"""Chooses a launch's tile on first use, and remembers the choice on disk.

A short run takes the first tile that passes its check, and a long one the fastest of those that do.
The tile decides the order of sums, so it is the stored choice that lets a later run on the same GPU
repeat bit for bit.
"""

import functools
import hashlib
import logging
import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Final

import torch
import triton
from torch import Tensor
from triton.errors import TritonError
from triton.runtime.errors import OutOfResources

from ...files import write_atomically
from ...method.geometry import Geometry
from ..operands import BackendUnavailableError
from . import tiles
from .launch import KernelLaunch, LaunchBuilder
from .targets import INTERPRETER
from .tile_check import Operation, TileCheck
from .tiles import Tile

# Tuning compiles for minutes to save a fraction of the time. It pays for a run of this many
# operations, which is about a quarter of an hour on a large GPU.
WORTH_TUNING: Final = 5e16

_log = logging.getLogger("dfkernels")


def worth_tuning(geometries: Sequence[Geometry], steps: int) -> bool:
    """Tells whether a run is long enough to tune, unless ``DFKERNELS_AUTOTUNE`` says 0 or 1."""
    products = sum(each.products for each in geometries)
    long = steps * 256 * 6 * products >= WORTH_TUNING
    return {"0": False, "1": True}.get(os.environ.get("DFKERNELS_AUTOTUNE", ""), long)


def time_launch(launch: KernelLaunch) -> float:
    with torch.cuda.device(launch.device):
        return float(triton.testing.do_bench(launch, warmup=5, rep=20, return_mode="median"))


class AutotunedLaunch:
    """Chooses its tile on the first call. It both reads and changes the tensors ``in_place``."""

    def __init__(
        self,
        launcher: Callable[..., KernelLaunch],
        op: Operation,
        builder: LaunchBuilder,
        in_place: Sequence[Tensor | None],
        tune: bool,
        **more: Any,
    ) -> None:
        self.build = functools.partial(launcher, op, builder, **more)
        self.trial = functools.partial(TileCheck, launcher, op, builder, **more)
        self.tiles = tiles.candidates(launcher.__name__, builder.target, builder.precision)
        self.in_place = [tensor.detach() for tensor in in_place if tensor is not None]
        self.title, self.tune = f"the {launcher.__name__} kernel of {op.geometry}", tune
        self.chosen: KernelLaunch | None = None

    def __call__(self) -> None:
        if self.chosen is None:
            self.chosen = self.choose()
        self.chosen()

    def choose(self) -> KernelLaunch:
        default = self.build(self.tiles[0])
        if default.device.type == "meta" or (default.target == INTERPRETER and not self.tiles[1:]):
            return default
        path = _cache_folder() / self._key(default)
        by_name = {repr(tile): tile for tile in (*self.tiles, tiles.LAST_RESORT)}
        try:
            return self.build(by_name[path.read_text(encoding="utf-8")])
        except (OSError, KeyError, UnicodeDecodeError):  # not chosen yet, or a damaged entry
            pass
        work = "compiling, checking and tuning" if self.tune else "compiling and checking"
        _log.warning("dfkernels: %s %s, once for this GPU", work, self.title)
        sound = self._sound_tiles()
        best = min(sound, key=self._time) if self.tune else next(sound)
        write_atomically(path, repr(best).encode())  # other ranks may be at the same launch
        return self.build(best)

    def _sound_tiles(self) -> Iterator[Tile]:
        trial, found = self.trial(), False
        for tile in (*self.tiles, tiles.LAST_RESORT):
            if found and tile is tiles.LAST_RESORT:
                return
            try:
                reason = trial.why_wrong(tile)
            except OutOfResources:
                continue
            except (TritonError, RuntimeError) as error:  # from the compiler, or from ptxas
                reason = f"it does not compile or launch ({type(error).__name__}: {error})"
            if reason:
                warnings.warn(f"dropping {tile} of {self.title}: {reason}", stacklevel=2)
            else:
                found = True
                yield tile
        if not found:
            raise BackendUnavailableError(
                f"no tile of {self.title} computes correctly here. Run 'dfkernels doctor' and "
                "report its output; backend='reference' works meanwhile"
            )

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
        """Returns a digest of all that the compiled code depends on. It omits the batch size."""

        def describe(value: Any) -> Any:
            if isinstance(value, Tensor):
                return value.dtype
            if isinstance(value, tuple):
                return [describe(item) for item in value]
            if isinstance(value, int):
                return value == 1, value % 16 == 0
            return None if isinstance(value, float) else value

        arguments = {
            name: value if name.isupper() else describe(value)
            for name, value in launch.arguments.items()
            if name.isupper() or not isinstance(value, int)
        }
        text = repr((_toolchain(), launch.target, launch.name, arguments, self.tune))
        return hashlib.sha256(text.encode()).hexdigest()[:32]


@functools.cache
def _toolchain() -> tuple[str, ...]:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    assemblers = (value for name, value in sorted(os.environ.items()) if "TRITON_PTXAS" in name)
    return triton.__version__, digest, *assemblers


def _cache_folder() -> Path:
    return Path(triton.knobs.cache.dir) / "dfkernels-tiles"
