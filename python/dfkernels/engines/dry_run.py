"""Records the Triton launches that a run would make on some GPU, on tensors that have no memory."""

from dataclasses import dataclass, field
from typing import Any

import torch

from ..backends import Backend
from ..backends.operands import Kernels
from ..backends.triton import TritonKernels
from ..backends.triton.runtime.launch import KernelLaunch
from ..backends.triton.runtime.targets import TARGETS
from ..method.model import Model
from ..method.step_options import Options
from . import selfcheck
from .fused.engine import FusedEngine
from .inference import Scorer


@dataclass(frozen=True)
class Recorder(Backend):
    """Acts as the ``triton`` back end on the GPU ``detail``, but records launches and runs none."""

    launches: list[KernelLaunch] = field(default_factory=list, compare=False)

    def bind(self, device: torch.device) -> Kernels:
        return TritonKernels(device, self.precision, TARGETS[self.detail], self.launches.append)


def self_check(recorder: Recorder, model: Model, options: Options) -> None:
    variant = selfcheck.variant_of(model, options)
    small, small_options, (images, _), given = selfcheck.problem(variant)
    kinds = [given] if isinstance(given, int) else [given.to("meta"), given.shape[1]]
    train(recorder, small, small_options, len(images), kinds)


def train(recorder: Recorder, model: Model, options: Options, batch: int, negatives: Any) -> None:
    """Records a step with each of these wrong labels, or counts of them."""
    model = model.map(lambda tensor: tensor.to("meta"))
    images = torch.empty(batch, *model.architecture.input_shape, device="meta")
    engine = FusedEngine(model, options, recorder)
    for each in negatives:
        engine.run(images, images.new_empty(batch, dtype=torch.int64), each, apply=True)


def score(recorder: Recorder, model: Model, batch: int) -> None:
    model = model.map(lambda tensor: tensor.to("meta"))
    images = torch.empty(batch, *model.architecture.input_shape, device="meta")
    scorer = Scorer(model, batch, len(model.architecture.tops), recorder)
    for some in scorer.parts(images):
        scorer.all_labels(some)
