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
    grad: Tensor | None


def parameter_args(
    learned: operands.ParameterState, step_state: operands.StepState
) -> ParameterArgs:
    pointers = learned.value, learned.state, step_state.step, step_state.rate
    noise = tl.constexpr(learned.noise > 0), learned.noise, learned.key if learned.noise else 0
    return ParameterArgs(
        *pointers,
        learned.lr_scale,
        learned.decay,
        *noise,
        learned.direction,
        learned.momentum,
        learned.grad,
    )


def constants(*values: int | str) -> list[tl.constexpr]:
    return [tl.constexpr(value) for value in values]
