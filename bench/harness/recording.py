"""Records the Triton launches of a workload."""

from typing import Any

from dfkernels.backends.triton.runtime.launch import KernelLaunch
from dfkernels.backends.triton.runtime.targets import Target
from dfkernels.engines import dry_run
from dfkernels.network import model_of

from .workloads import Workload


def record(
    workload: Workload, target: Target, precision: str, *, predict: bool = False, **options: Any
) -> list[KernelLaunch]:
    """Returns the launches of one training step, or of prediction."""
    recorder = dry_run.Recorder("triton", target.arch, precision)
    if predict:
        dry_run.score(recorder, model_of(workload.network()), workload.batch)
    else:
        images, labels = (tensor.to("meta") for tensor in workload.data())
        workload.engine(recorder, "meta", **options).run(
            images, labels, workload.negatives, apply=True
        )
    return recorder.launches
