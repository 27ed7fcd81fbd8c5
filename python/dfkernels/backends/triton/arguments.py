"""The operands as Triton takes them: named tuples of pointers, counts and compile-time constants.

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
from ..operands import Chunk

# What a kernel gets at run time: a block of values, a pointer, a scalar, or a tuple below.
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


def input_args(source: operands.Input, shape: LayerShape, chunk: Chunk) -> InputArgs:
    sizes = constants(shape.planar, shape.colours, shape.height, shape.width, shape.in_padded)
    pointers = source.x, source.statistics, source.labels, source.embedding
    return InputArgs._make([*pointers, *sizes, chunk.rows, chunk.statistics_rows])


class ErrorArgs(NamedTuple):
    h: Tensor
    choice: Tensor | None
    hardest: Tensor | None  # from an aligned address
    hardest_start: int  # plus two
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
    rows: int
    statistics_rows: int
    slots: int | tl.constexpr  # live rows an image
    own: tl.constexpr  # 0 or 1
    senders: tl.constexpr
    dense: tl.constexpr
    dense_messages: tl.constexpr
    pulls_all: tl.constexpr


def error_args(error: operands.Error, shape: LayerShape, chunk: Chunk) -> ErrorArgs:
    pointers = error.h, error.choice, *_realigned(error.hardest), error.pull
    received = error.messages, error.sums, error.statistics
    sizes = constants(*shape.stored, int(shape.pool), *shape.grid)
    slots = chunk.rows if error.dense else tl.constexpr(error.live_rows(chunk))
    terms = int(error.pull is not None), error.senders
    flags = constants(*terms, error.dense, error.dense_messages, error.pulls_all)
    rows = chunk.rows, chunk.statistics_rows, slots
    return ErrorArgs._make([*pointers, *received, *sizes, *rows, *flags])


def _realigned(table: Tensor | None) -> tuple[Tensor | None, int]:
    """Where an int32 table starts depends on the batch's size, and a kernel should not."""
    if table is None:
        return None, 2
    offset = int(table.storage_offset())
    skip = offset % 4
    return table.as_strided((skip + table.numel(),), (1,), offset - skip), skip + 2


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
    noise = tl.constexpr(learned.noise > 0), learned.noise, learned.key if learned.noise else 0
    return LearnedArgs(
        *pointers, learned.lr_scale, learned.decay, *noise, learned.direction, learned.momentum
    )


def constants(*values: int | str) -> list[tl.constexpr]:
    return [tl.constexpr(value) for value in values]
