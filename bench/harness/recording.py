"""Records the Triton launches of a workload."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest import mock

from dfkernels.backends.triton import tiles
from dfkernels.backends.triton.launch import KernelLaunch
from dfkernels.backends.triton.targets import Target
from dfkernels.engines import dry_run
from dfkernels.network import model_of

from .workloads import Workload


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
    """Returns the launches of one training step, or of prediction, with candidate
    number ``tile``."""
    recorder, candidates = dry_run.Recorder("triton", target.arch, precision), tiles.candidates

    def only_one(*arguments: Any) -> tuple[tiles.Tile]:
        choices = candidates(*arguments)
        return (choices[min(tile, len(choices) - 1)],)

    with mock.patch.object(tiles, "candidates", only_one):
        if predict:
            dry_run.score(recorder, model_of(workload.network()), workload.batch)
        else:
            engine = workload.engine(recorder, "meta", **options)
            images, labels = (tensor.to("meta") for tensor in workload.data())
            with watching or nullcontext():
                engine.run(images, labels, workload.negatives, apply=True)
    return recorder.launches
