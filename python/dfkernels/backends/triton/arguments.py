"""Converts operands to Triton's arguments: named tuples of pointers, counts and constants.

Triton compiles a kernel anew when an integer in a tuple is 1 or a multiple of 16, or when a pointer
is aligned otherwise. So the anchored form's one row is a constant for free, and a run's numbers of
negatives share one kernel.
"""

from typing import NamedTuple, TypeAlias

import triton.language as tl
from torch import Tensor

from ...method.architecture import LayerShape
from ...method.step_options import LOSSES
from .. import operands
from ..operands import MicroBatch

# A kernel gets this at run time: a block of values, a pointer, a scalar, or one of the tuples
# below.
Block: TypeAlias = tl.tensor


class InputArgs(NamedTuple):
    x: Tensor
    statistics: Tensor
    labels: Tensor | None
    embedding: Tensor | None
    planar: tl.constexpr
    colours: tl.constexpr  # the first layer's channels that are the image's
    height: tl.constexpr
    width: tl.constexpr
    channels: tl.constexpr  # padded
    rows: int
    statistics_rows: int


def input_args(source: operands.Input, shape: LayerShape, micro_batch: MicroBatch) -> InputArgs:
    sizes = constants(shape.planar, shape.colours, shape.height, shape.width, shape.in_padded)
    pointers = source.x, source.statistics, source.labels, source.embedding
    return InputArgs._make([*pointers, *sizes, micro_batch.rows, micro_batch.statistics_rows])


class GradOutputArgs(NamedTuple):
    h: Tensor
    pool_indices: Tensor | None
    hardest: Tensor | None  # from an aligned address
    hardest_start: int  # plus two
    grad_energy: Tensor | None
    grad_inputs: Tensor | None
    sums: Tensor | None
    statistics: Tensor | None
    height: tl.constexpr  # of h
    width: tl.constexpr
    channels: tl.constexpr  # padded
    pool: tl.constexpr  # 0 or 1
    down: tl.constexpr  # cells; 0 in the embedded form
    across: tl.constexpr
    rows: int
    statistics_rows: int
    slots: int | tl.constexpr  # live rows an image
    own: tl.constexpr  # 0 or 1
    upper_losses: tl.constexpr
    dense: tl.constexpr
    dense_grad_inputs: tl.constexpr
    all_negatives: tl.constexpr


def grad_output_args(
    grad_output: operands.GradOutput, shape: LayerShape, micro_batch: MicroBatch
) -> GradOutputArgs:
    pointers = (
        grad_output.h,
        grad_output.pool_indices,
        *_realigned(grad_output.hardest),
        grad_output.grad_energy,
    )
    received = grad_output.grad_inputs, grad_output.sums, grad_output.statistics
    sizes = constants(*shape.stored, int(shape.pool), *shape.grid)
    slots = (
        micro_batch.rows if grad_output.dense else tl.constexpr(grad_output.live_rows(micro_batch))
    )
    terms = int(grad_output.grad_energy is not None), grad_output.upper_losses
    flags = constants(
        *terms, grad_output.dense, grad_output.dense_grad_inputs, grad_output.all_negatives
    )
    rows = micro_batch.rows, micro_batch.statistics_rows, slots
    return GradOutputArgs._make([*pointers, *received, *sizes, *rows, *flags])


def _realigned(table: Tensor | None) -> tuple[Tensor | None, int]:
    """Returns an aligned view of an int32 table, and the table's offset in it plus two. Its own
    alignment depends on the batch size, and Triton would compile a kernel for each."""
    if table is None:
        return None, 2
    offset = int(table.storage_offset())
    skip = offset % 4
    return table.as_strided((skip + table.numel(),), (1,), offset - skip), skip + 2


class ObjectiveArgs(NamedTuple):
    kind: tl.constexpr  # a name in ``method.step_options.LOSSES``
    mean: tl.constexpr
    constant: float
    reg: float


def objective_args(objective: operands.Objective) -> ObjectiveArgs:
    kind, mean = constants(LOSSES[objective.kind], objective.mean)
    return ObjectiveArgs(kind, mean, objective.constant, objective.reg)


class ParameterArgs(NamedTuple):
    value: Tensor | None
    state: Tensor | None
    step: Tensor
    rate: Tensor
    lr_scale: float
    decay: float
    noisy: tl.constexpr
    noise: float
    key: int
    direction: Tensor | None
    momentum: float


def parameter_args(
    learned: operands.ParameterState, step_state: operands.StepState
) -> ParameterArgs:
    pointers = learned.value, learned.state, step_state.step, step_state.rate
    noise = tl.constexpr(learned.noise > 0), learned.noise, learned.key if learned.noise else 0
    return ParameterArgs(
        *pointers, learned.lr_scale, learned.decay, *noise, learned.direction, learned.momentum
    )


def constants(*values: int | str) -> list[tl.constexpr]:
    return [tl.constexpr(value) for value in values]
