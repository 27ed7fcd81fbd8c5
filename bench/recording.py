"""Records the Triton launches that the real schedule makes, on tensors that have no memory."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Final
from unittest import mock

import torch

from dfkernels.backends import Backend
from dfkernels.backends.triton import TritonKernels, tiles
from dfkernels.backends.triton.launch import KernelLaunch
from dfkernels.backends.triton.targets import Target
from dfkernels.engines import scoring
from dfkernels.method.model import Model
from dfkernels.network import model_of

from .workloads import Workload

# A large card of each architecture. Shared memory is the most that one program may ask for.
TARGETS: Final = {
    target.arch: target
    for target in (
        Target("sm_75", "T4", 40, 64 << 10),
        Target("sm_80", "A100", 108, 163 << 10),
        Target("sm_89", "RTX 4090", 128, 99 << 10),
        Target("sm_90", "H100", 132, 227 << 10),
        Target("sm_100", "B200", 148, 227 << 10),
        Target("gfx942", "MI300X", 304, 64 << 10),
    )
}


@dataclass(frozen=True)
class Recorder(Backend):
    """The ``triton`` back end as it would run on ``target``, with ``runner`` for its launches."""

    target: Target | None = None
    runner: Callable[[KernelLaunch], None] = print

    def bind(self, model: Model) -> TritonKernels:
        weights = [layer.weight for layer in model.layers]
        return TritonKernels(model.shapes, weights, self.precision, self.target, self.runner)


def record(
    workload: Workload,
    target: Target,
    precision: str,
    *,
    tile: int = 0,
    predict: bool = False,
    watching: AbstractContextManager[Any] | None = None,
    **options: Any,
) -> list[KernelLaunch]:
    """The launches of one training step, or of prediction, with candidate number ``tile``."""
    launches: list[KernelLaunch] = []
    backend = Recorder("triton", target.name, precision, target, launches.append)
    net = workload.network().to("meta")
    images, labels = (tensor.to("meta") for tensor in workload.data())
    candidates = tiles.candidates

    def only_one(*arguments: Any) -> tuple[tiles.Tile]:
        choices = candidates(*arguments)
        return (choices[min(tile, len(choices) - 1)],)

    with mock.patch.object(tiles, "candidates", only_one):
        if predict:
            depth, rows = len(net.architecture.tops), net.num_classes if workload.negatives else 1
            fused = scoring.FusedPass(model_of(net), backend, len(images), depth)
            some = images[: max(1, fused.capacity // rows)]
            fused.start(some, torch.empty(len(some), rows, device="meta"), depth)
        else:
            engine = workload.engine(backend, "meta", **options)
            with watching or nullcontext():
                engine.run(images, labels, workload.negatives, apply=True)
    return launches
