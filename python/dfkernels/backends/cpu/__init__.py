"""The ``cpu`` back end: launchers for the C++ kernels in the top-level ``dfkernels/`` folder."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Final

import torch
from torch import Tensor

from ...method.architecture import LayerShape
from ...method.step_options import lr_share
from ..operands import Clock, Feedback, Forward, Launch, Parameters, Prepare, Update
from . import library
from .call import Context, NativeCall

# Small networks gain from several groups a call. One group is the least, whatever its size.
CHUNK_BYTES: Final = 48 << 20
# Winograd weights are four times the size of the weights. Past this total, feedback's transposed
# copies take turns in one buffer, and each is packed just before it is used.
TRANSPOSED_BYTES: Final = 16 << 20


class CpuKernels:
    dtype = torch.float32

    def __init__(
        self,
        shapes: Sequence[LayerShape],
        weights: Sequence[Tensor],
        instruction_set: str,
        transposes: bool,
    ) -> None:
        self.shapes, self.weights = shapes, weights
        self.library, self.context = library.load(instruction_set), Context()
        sizes = [(36 if s.index else 9) * s.in_padded * s.out_padded for s in shapes]
        self.packed = [weights[0].new_empty(size) for size in sizes]
        sizes = [0, *(size * transposes for size in sizes[1:])]
        self.take_turns = 4 * sum(sizes) > TRANSPOSED_BYTES
        if self.take_turns:
            shared = weights[0].new_empty(max(sizes))
            self.transposed = [shared[:size] for size in sizes]
        else:
            self.transposed = [weights[0].new_empty(size) for size in sizes]

    def images_at_once(self, bytes_per_image: int) -> int:
        return CHUNK_BYTES // bytes_per_image

    def begin(self, clock: Clock | None) -> list[Launch]:
        launches = [self._pack(shape, transposed=False) for shape in self.shapes]
        if not self.take_turns:
            kept = [shape for shape in self.shapes if self.transposed[shape.index].numel()]
            launches += [self._pack(shape, transposed=True) for shape in kept]
        return launches + ([partial(_tick, clock)] if clock else [])

    def prepare(self, op: Prepare) -> list[Launch]:
        return [self._call("prepare", op)]

    def forward(self, op: Forward) -> list[Launch]:
        return [self._call("forward", op, self.packed[op.shape.index])]

    def feedback(self, op: Feedback) -> list[Launch]:
        if op.projection is not None:
            return [self._call("feedback", op, None)]
        pack = [self._pack(op.shape, transposed=True)] if self.take_turns else []
        return [*pack, self._call("feedback", op, self.transposed[op.shape.index])]

    def update(self, op: Update) -> list[Launch]:
        return [self._call("update", op, None if op.shape.index else self.packed[0])]

    def apply(self, op: Parameters) -> list[Launch]:
        return [self._call("apply", op)]

    def _pack(self, shape: LayerShape, transposed: bool) -> Launch:
        packed = (self.transposed if transposed else self.packed)[shape.index]
        return self._call("pack", shape, self.weights[shape.index], packed, transposed)

    def _call(self, name: str, *operands: Any) -> Launch:
        return NativeCall(self.library, self.context, name, *operands)


def _tick(clock: Clock) -> None:
    steps = clock.step.numpy()
    lr, total_steps, warmup_steps = clock.settings.tolist()
    lr *= lr_share(int(steps[0]), int(total_steps), int(warmup_steps))
    steps += 1
    clock.rate.numpy()[:] = lr / (1 - 0.9 ** steps[0]), (1 - 0.999 ** steps[0]) ** -0.5, lr
