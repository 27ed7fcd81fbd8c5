"""The ``cpu`` back end: launchers for the C++ kernels in the top-level ``dfkernels/`` folder."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Final

import torch
from torch import Tensor

from ...method.step_options import lr_share
from ..operands import Clock, Feedback, Forward, Launch, Parameters, Prepare, Update
from . import library
from .call import Context, NativeCall

# Small networks gain from several groups a call. One group is the least, whatever its size.
# The anchored form is as fast with a third of this.
CHUNK_BYTES: Final = 48 << 20


class CpuKernels:
    """Each call packs its layer's weights into the scratch memory that all calls share."""

    dtype = torch.float32

    def __init__(self, weights: Sequence[Tensor], instruction_set: str) -> None:
        self.weights = weights
        self.library, self.context = library.load(instruction_set), Context()

    def images_at_once(self, bytes_per_image: int, anchored: bool) -> int:
        return CHUNK_BYTES // (3 if anchored else 1) // bytes_per_image

    def begin(self, clock: Clock | None) -> list[Launch]:
        return [partial(_tick, clock)] if clock else []

    def prepare(self, op: Prepare) -> list[Launch]:
        return [self._call("prepare", op)]

    def forward(self, op: Forward) -> list[Launch]:
        return [self._call("forward", op, self.weights[op.shape.index])]

    def feedback(self, op: Feedback) -> list[Launch]:
        weight = self.weights[op.shape.index] if op.projection is None else None
        return [self._call("feedback", op, weight)]

    def update(self, op: Update) -> list[Launch]:
        return [self._call("update", op)]

    def apply(self, op: Parameters) -> list[Launch]:
        return [self._call("apply", op)]

    def _call(self, name: str, *operands: Any) -> Launch:
        return NativeCall(self.library, self.context, name, *operands)


def _tick(clock: Clock) -> None:
    steps = clock.step.numpy()
    lr, total_steps, warmup_steps, linear = clock.settings.tolist()
    lr *= lr_share(int(steps[0]), int(total_steps), int(warmup_steps), bool(linear))
    steps += 1
    clock.rate.numpy()[:] = lr / (1 - 0.9 ** steps[0]), (1 - 0.999 ** steps[0]) ** -0.5, lr
