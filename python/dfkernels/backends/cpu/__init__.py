"""Launches the C++ kernels of the top-level ``dfkernels/`` folder, as the ``cpu`` back end."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Final

import torch
from torch import Tensor

from ...method.rates import lr_share
from ..operands import Launch, Operands, Parameters, StepState, Update
from . import library
from .call import Context, NativeCall

# The activations of a micro-batch may take this much, but it always holds at least one group. Small
# networks gain from several groups in a call. With one row an image, a share is nearly as fast.
# Integers take a larger share, since packing their weights is a larger part of a call.
MICRO_BATCH_BYTES: Final = 48 << 20
ONE_ROW_SHARES: Final = {"fp32": 1 / 4, "int16": 3 / 4}


def kernel_of(op: Operands) -> str:
    """Returns the name that ``api.h`` gives the kernel, after ``df_``."""
    name = re.sub(r"\B(?=[A-Z])", "_", type(op).__name__).lower()
    return "apply" if isinstance(op, Parameters) else name


class CpuKernels:
    """Builds calls of the C++ kernels. Each call packs its weights into shared scratch memory."""

    dtype, overlaps = torch.float32, False

    def __init__(
        self, instruction_set: str, precision: str, context: Context | None = None
    ) -> None:
        self.precision, self.context = precision, context or Context()
        self._call = partial(NativeCall, library.load(instruction_set), self.context, precision)

    def images_at_once(self, bytes_per_image: int, rows: int) -> int:
        share = ONE_ROW_SHARES[self.precision] if rows == 1 else 1
        return round(MICRO_BATCH_BYTES * share) // bytes_per_image

    def launches(self, op: Operands | StepState, after: Operands | None = None) -> list[Launch]:
        if isinstance(op, StepState):
            return [_Tick(op)]
        calls: list[Launch] = [self._call(kernel_of(op), op)]
        applies = isinstance(op, Update) and op.optimiser and op.optimiser.apply
        layer = op.optimiser.parameters if applies else op  # type: ignore[union-attr]
        if isinstance(layer, Parameters) and layer.weight.direction is not None:
            calls.append(self._call("muon", layer))
        return calls

    def run(self, launches: Sequence[Launch]) -> None:
        for launch in launches:
            launch()

    def detached(
        self, launches: Sequence[Launch], tensors: Sequence[Tensor]
    ) -> Callable[[list[Tensor]], None]:
        calls = [each for each in launches if isinstance(each, NativeCall)]
        for call in calls:
            call.detach_from(tensors)

        def replay(others: list[Tensor]) -> None:
            addresses = [each.data_ptr() for each in others]
            for call in calls:
                call.move_to(addresses)
                call()

        return replay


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
