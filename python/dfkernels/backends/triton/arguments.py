"""The operands as Triton takes them: named tuples of pointers and compile-time constants."""

from typing import NamedTuple, TypeAlias

import triton.language as tl
from torch import Tensor

from ...method.architecture import LayerShape
from ...method.step_options import LOSSES
from .. import operands
from ..operands import Chunk

# What a kernel gets at run time: a block of values, a pointer, a scalar, or a tuple below.
Block: TypeAlias = tl.tensor


class InputArgs(NamedTuple):
    x: Tensor
    statistics: Tensor
    labels: Tensor | None
    embedding: Tensor | None
    first: tl.constexpr
    colours: tl.constexpr  # the first layer's channels that are the image's
    height: tl.constexpr
    width: tl.constexpr
    channels: tl.constexpr  # padded
    rows: tl.constexpr
    statistics_rows: tl.constexpr


def input_args(source: operands.Input, shape: LayerShape, chunk: Chunk) -> InputArgs:
    sizes = shape.height, shape.width, shape.in_padded, chunk.rows, chunk.statistics_rows
    pointers = source.x, source.statistics, source.labels, source.embedding
    return InputArgs(*pointers, *constants(shape.index == 0, shape.colours, *sizes))


class ErrorArgs(NamedTuple):
    h: Tensor
    choice: Tensor | None
    hardest: Tensor | None
    pull: Tensor | None
    messages: Tensor | None
    sums: Tensor | None
    statistics: Tensor | None
    height: tl.constexpr  # of h
    width: tl.constexpr
    channels: tl.constexpr  # padded
    pool: tl.constexpr  # 0 or 1
    down: tl.constexpr  # cells; 0 in the embedded form
    across: tl.constexpr
    rows: tl.constexpr
    statistics_rows: tl.constexpr
    own: tl.constexpr  # 0 or 1
    senders: tl.constexpr
    slots: tl.constexpr  # live rows an image
    dense: tl.constexpr
    dense_messages: tl.constexpr
    pulls_all: tl.constexpr


def error_args(error: operands.Error, shape: LayerShape, chunk: Chunk) -> ErrorArgs:
    pointers = error.h, error.choice, error.hardest, error.pull
    received = error.messages, error.sums, error.statistics
    sizes = *shape.stored, int(shape.pool), *shape.grid, chunk.rows, chunk.statistics_rows
    terms = int(error.pull is not None), error.senders, error.live_rows(chunk)
    flags = error.dense, error.dense_messages, error.pulls_all
    return ErrorArgs(*pointers, *received, *constants(*sizes, *terms, *flags))


class ObjectiveArgs(NamedTuple):
    kind: tl.constexpr  # a name in ``options.LOSSES``
    mean: tl.constexpr
    constant: float
    reg: float


def objective_args(objective: operands.Objective) -> ObjectiveArgs:
    kind, mean = constants(LOSSES[objective.kind], objective.mean)
    return ObjectiveArgs(kind, mean, objective.constant, objective.reg)


class LearnedArgs(NamedTuple):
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


def learned_args(learned: operands.Learned, clock: operands.Clock) -> LearnedArgs:
    pointers = learned.value, learned.state, clock.step, clock.rate
    # Triton compiles a kernel anew for an integer that is 1 or a multiple of 16.
    noise = tl.constexpr(learned.noise > 0), learned.noise, learned.key if learned.noise else 0
    return LearnedArgs(
        *pointers, learned.lr_scale, learned.decay, *noise, learned.direction, learned.momentum
    )


def constants(*values: int | str) -> list[tl.constexpr]:
    return [tl.constexpr(value) for value in values]
