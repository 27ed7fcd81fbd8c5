"""The training algorithm: which kernel runs when, for every fused back end.

A chunk climbs the network once. After a layer's forward pass its loss is known, and its error goes
down through its window. That completes the error of the window's lowest layer, which is updated at
once, so that its activations can be overwritten.
"""

from collections.abc import Iterator
from dataclasses import replace

from ..backends.operands import Chunk, Error, Feedback, Forward, Objective, Update
from ..method.step_options import LOSSES, Options
from .state import TrainingState
from .workspace import Workspace


class Schedule:
    """The operations that take one chunk of a batch through all layers."""

    def __init__(
        self,
        state: TrainingState,
        space: Workspace,
        options: Options,
        chunk: Chunk,
        *,
        batch: int,
        accumulate: bool,
        apply: bool,
    ) -> None:
        self.state, self.options, self.chunk = state, options, chunk
        self.batch, self.accumulate, self.apply = batch, accumulate, apply
        self.shapes, self.window = space.shapes, space.window
        self.dense_messages = space.dense_messages
        self.buffers = space.views(chunk, state.model.embedding)

    def __iter__(self) -> Iterator[Forward | Feedback | Update]:
        depth = len(self.shapes)
        for top in range(depth):
            yield self.forward(top)
            bottom = top - self.window + 1
            for lower in reversed(range(max(bottom, 0), top)):
                yield self.feedback(top, lower)
            if bottom >= 0:
                yield self.update(bottom)  # no later loss reads these weights
        for index in range(depth - self.window + 1, depth):
            yield self.update(index)

    def forward(self, index: int) -> Forward:
        buffers = self.buffers
        return Forward(
            self.shapes[index],
            self.chunk,
            buffers.inputs[index],
            bias=self.state.model.layers[index].bias,
            h=buffers.h[index],
            goodness=buffers.goodness[index],
            choice=buffers.choice[index],
            statistics=buffers.output_statistics(index),
            loss=buffers.loss[index],
            hardest=buffers.hardest[index],
            pull=buffers.pull[index],
            fault=self.state.clock.fault,
            fault_code=fault_code(index, self.apply),
            objective=objective(self.options),
        )

    def feedback(self, top: int, lower: int) -> Feedback:
        """Brings the loss of layer ``top`` to layer ``lower``."""
        # DF-O goes down one layer at a time; DF-R jumps there.
        direct = self.options.rule == "df-r"
        source = top if direct else lower + 1
        return Feedback(
            self.shapes[source],
            self.shapes[lower + 1],
            self.chunk,
            replace(self.error(source, range(top, top + 1)), dense=self.dense_messages),
            self.buffers.inputs[lower + 1],
            message=self.buffers.messages[lower][top - lower - 1],
            sums=self.buffers.sums[lower][top - lower - 1],
            scale=self.shapes[lower].size / self.shapes[source].size,
            projection=self.state.projections[top, lower] if direct else None,
            pools=sum(shape.pool for shape in self.shapes[lower + 1 : top + 1]) if direct else 0,
        )

    def update(self, index: int) -> Update:
        losses = range(index, min(index + self.window, len(self.shapes)))
        return Update(
            **vars(self.state.parameters(index)),
            chunk=self.chunk,
            input=self.buffers.inputs[index],
            error=self.error(index, losses),
            batch=self.batch,
            scale=2 / (self.batch * self.shapes[index].size),
            accumulate=self.accumulate,
            apply=self.apply,
        )

    def error(self, index: int, losses: range) -> Error:
        """What the losses of these consecutive layers ask of the output of layer ``index``."""
        buffers = self.buffers
        own, mean = index in losses, self.options.mining == "mean"
        error = Error(
            buffers.h[index],
            buffers.choice[index],
            hardest=buffers.hardest[losses.start : losses.stop],
            pull=buffers.pull[index] if own else None,
            dense=mean,
            pulls_all=mean,
        )
        senders = losses[own:]
        if not senders:
            return error
        received = slice(senders.start - index - 1, senders.stop - index - 1)
        return replace(
            error,
            senders=len(senders),
            messages=buffers.messages[index][received],
            sums=buffers.sums[index][received],
            statistics=buffers.output_statistics(index),
            dense=mean or self.options.norm == "all",  # the statistics' gradient reaches every row
            dense_messages=self.dense_messages,
        )


def objective(options: Options) -> Objective:
    constant = options.alpha if options.loss == "symba" else getattr(options, options.loss)
    return Objective(LOSSES.index(options.loss), options.mining == "mean", constant, options.reg)


def fault_code(index: int, apply: bool) -> int:
    """Names a layer whose loss is not finite, and whether its chunk was applying the step."""
    return 2 * (index + 1) + apply


def read_fault_code(code: int) -> tuple[int, bool]:
    return code // 2 - 1, bool(code % 2)
