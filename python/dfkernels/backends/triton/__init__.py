"""Implements the ``triton`` back end.

kernels/   each kernel, with its launcher
blocks/    the Triton code that kernels share, of which ``product`` has the main loop
runtime/   tiles, launches, streams, and the guard against faults of the compiler
offline/   the interpreter, and the reading of compiled code
"""

import math
from collections.abc import Callable, Sequence
from typing import Final

import torch
from torch import Tensor

from ...device_copy import is_capturing
from .. import operands
from ..operands import Feedback, Forward, Launch, Operands, StepState
from .kernels import batch_norm, dgrad, forward, grad_output, optimiser, prepare, update
from .runtime import launch, streams, tiles
from .runtime.replay import Replay
from .runtime.targets import Target, target_of

# A micro-batch's activations may take this much. It is fixed, and not a share of the free memory,
# so that runs repeat. It holds a batch of 128 for the ten layers of the recipe "paper".
MICRO_BATCH_BYTES: Final = 512 << 20
INT32_LIMIT: Final = 2**31 - 2**16  # with room for the last tile's overhang


class TritonKernels:
    overlaps = True

    def __init__(
        self,
        device: torch.device,
        precision: str,
        target: Target | None = None,
        runner: Callable[[launch.KernelLaunch], None] | None = None,
    ) -> None:
        if runner is None and device.type != "cuda":
            from .offline.interpreter import run as runner
        place = device, target or target_of(device), runner or launch.run
        self.builder = launch.Builder(precision, *place)
        self.dtype = self.builder.dtype

    def images_at_once(self, bytes_per_image: int, rows: int) -> int:
        return MICRO_BATCH_BYTES // bytes_per_image

    def launches(self, op: Operands | StepState, after: Operands | None = None) -> list[Launch]:
        builder = self.builder
        builder.launches, builder.op = [], op
        match op:
            case StepState():
                optimiser.tick(builder, op)
            case operands.Prepare():
                prepare.prepare(op, builder)
            case Forward():
                _check_offsets(op)  # the other kernels index no further than this one
                forward.forward(op, builder)
            case Feedback():
                dgrad.dgrad(op, builder, grad_output.form(op, builder)[0])
            case operands.Update():
                formed = isinstance(after, Feedback) and grad_output.forms_the_same(after, op)
                update.update(op, builder, formed)
            case operands.Parameters():
                update.apply(op, builder)
            case operands.BatchNorm():
                batch_norm.forward(op, builder)
            case operands.BatchNormBackward():
                batch_norm.backward(op, builder)
        return builder.launches

    def run(self, launches: Sequence[Launch]) -> None:
        """Side streams would cost the host more than they save, except in a graph."""
        if is_capturing(self.builder.device):
            streams.run_side_by_side(launches, self.builder.device)
        else:
            for each in launches:
                each()

    def detached(self, launches: Sequence[Launch], tensors: Sequence[Tensor]) -> Replay:
        return Replay(launches, tensors)


def _check_offsets(op: Forward) -> None:
    """Refuses a layer that would overflow the 32-bit offsets within a row or a weight."""
    geometry, batch, (source, _) = op.geometry, op.micro_batch, tiles.operand_of(op.geometry)
    pixels = max(geometry.height * geometry.width, geometry.conv_height * geometry.conv_width)
    maps = batch.images + batch.groups * op.input.classes  # that a first layer convolves
    counts = {
        "values in one row": pixels * max(source.channels, geometry.out_padded),
        "weights": math.prod(geometry.packed) + 64 * geometry.out_padded,
        "pixels in a micro-batch": pixels * max(batch.images * max(batch.rows, 3), maps),
    }
    for what, count in counts.items():
        if count > INT32_LIMIT:
            raise ValueError(
                f"the convolution of {geometry} has too many {what} for the Triton kernels: use "
                "smaller images, fewer channels or a smaller group_size"
            )
