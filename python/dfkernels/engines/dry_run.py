"""Records the Triton launches that a run would make on some GPU, on tensors that have no memory."""

from dataclasses import dataclass, field

import torch

from ..backends import Backend
from ..backends.operands import Convolutions, Kernels
from ..backends.triton import TritonKernels
from ..backends.triton.launch import KernelLaunch
from ..backends.triton.targets import TARGETS
from ..method.model import Model
from ..method.step_options import Options
from . import selfcheck
from .fused.engine import FusedEngine
from .inference import FusedForward


@dataclass(frozen=True)
class Recorder(Backend):
    """Acts as the ``triton`` back end on the GPU ``detail``, but records launches and runs none."""

    launches: list[KernelLaunch] = field(default_factory=list, compare=False)

    def bind(self, convolutions: Convolutions, device: torch.device, steps: int = 0) -> Kernels:
        target = TARGETS[self.detail]
        return TritonKernels(convolutions, device, self.precision, target, self.launches.append)


def first_run(recorder: Recorder, model: Model, options: Options, batch: int) -> None:
    """Records the self-check, a step, the calibration of statistics, and an evaluation."""
    small, small_options, _, _ = selfcheck.problem(selfcheck.variant_of(model, options))
    train(recorder, small, small_options, 3)
    train(recorder, model, options, batch)
    score(recorder, model, batch)


def train(recorder: Recorder, model: Model, options: Options, batch: int) -> None:
    model, architecture = model.map(lambda tensor: tensor.to("meta")), model.architecture
    images = torch.empty(batch, *architecture.input_shape, device="meta")
    negatives = options.negatives_in(architecture)
    engine = FusedEngine(model, options, recorder)
    for apply in (True, False):
        engine.run(images, images.new_empty(batch, dtype=torch.int64), negatives, apply=apply)


def score(recorder: Recorder, model: Model, batch: int) -> None:
    model, architecture = model.map(lambda tensor: tensor.to("meta")), model.architecture
    depth, rows = len(architecture.tops), 1 if architecture.anchored else architecture.classes
    fused = FusedForward(model, recorder, batch, depth)
    labels = torch.empty(len(fused.pixels), min(rows, fused.capacity), device="meta")
    fused.start(labels.new_empty(len(labels), *architecture.input_shape), labels, depth)
