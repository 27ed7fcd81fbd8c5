"""Launches the C++ kernels of the top-level ``dfkernels/`` folder, as the ``cpu`` back end."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Final

import torch
from torch import Tensor

from ...method.step_options import lr_share
from ..muon import move_weights
from ..operands import (
    BatchNorm,
    BatchNormBackward,
    Feedback,
    Forward,
    Launch,
    Parameters,
    Prepare,
    StepState,
    Update,
)
from . import library
from .call import Context, NativeCall

# The activations of a micro-batch may take this much, but it always holds at least one group. Small
# networks gain from several groups in a call. The anchored form is as fast with a third of this, or
# with three quarters under int16, where packing the weights is a larger share of a call.
MICRO_BATCH_BYTES: Final = 48 << 20


class CpuKernels:
    """Builds calls of the C++ kernels. Each call packs its weights into shared scratch memory."""

    dtype = torch.float32

    def __init__(
        self,
        weights: Sequence[Tensor],
        instruction_set: str,
        context: Context | None = None,
        precision: str = "fp32",
    ) -> None:
        self.weights, self.int16 = weights, precision == "int16"
        self.library, self.context = library.load(instruction_set), context or Context()

    def images_at_once(self, bytes_per_image: int, anchored: bool) -> int:
        share = 1 if not anchored else 3 / 4 if self.int16 else 1 / 3
        return round(MICRO_BATCH_BYTES * share) // bytes_per_image

    def begin(self, step_state: StepState | None) -> list[Launch]:
        return [_Tick(step_state)] if step_state else []

    def prepare(self, op: Prepare) -> list[Launch]:
        return [self._call("prepare", op)]

    def forward(self, op: Forward) -> list[Launch]:
        return [self._call("forward", op, self.weights[op.shape.index], self.int16)]

    def feedback(self, op: Feedback) -> list[Launch]:
        weight = self.weights[op.shape.index] if op.projection is None else None
        return [self._call("feedback", op, weight, self.int16)]

    def update(self, op: Update, after: Feedback | None = None) -> list[Launch]:
        return [self._call("update", op, self.int16)]

    def apply(self, op: Parameters) -> list[Launch]:
        return [self._call("apply", op)]

    def muon(self, layers: Sequence[Parameters]) -> list[Launch]:
        if not self.int16:  # "fp32" keeps the rounding with which saved runs began
            return [partial(move_weights, layers)]
        return [self._call("muon", op) for op in layers]

    def batch_norm(self, op: BatchNorm) -> list[Launch]:
        return [self._call("batch_norm", op)]

    def batch_norm_backward(self, op: BatchNormBackward) -> list[Launch]:
        return [self._call("batch_norm_backward", op)]

    def _call(self, name: str, *operands: Any) -> Launch:
        return NativeCall(self.library, self.context, name, *operands)


class _Tick:
    """Counts a step and sets its rate, in NumPy, whose small operations beat PyTorch's."""

    def __init__(self, step_state: StepState) -> None:
        tensors = step_state.step, step_state.settings, step_state.rate
        self.steps, self.settings, self.rate = (tensor.numpy() for tensor in tensors)

    def __call__(self) -> None:
        lr, total_steps, warmup_steps, linear = self.settings.tolist()
        taken = int(self.steps[0])
        lr *= lr_share(taken, int(total_steps), int(warmup_steps), bool(linear))
        self.steps[0] = step = taken + 1
        self.rate[:] = lr / (1 - 0.9**step), (1 - 0.999**step) ** -0.5, lr
