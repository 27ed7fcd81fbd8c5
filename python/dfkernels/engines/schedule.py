"""The plan's moves as operations for a fused back end: each with its shapes and its buffers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from ..backends.operands import (
    Anchoring,
    Error,
    Feedback,
    Forward,
    Objective,
    Update,
    unit,
)
from ..method.step_options import LOSSES, Options
from .plan import Move, Plan
from .state import TrainingState
from .workspace import Buffers


@dataclass(frozen=True)
class Schedule:
    """The operations that take one chunk of a batch through all layers."""

    plan: Plan
    state: TrainingState
    buffers: Buffers
    batch: int
    accumulate: bool
    apply: bool

    def __iter__(self) -> Iterator[Forward | Feedback | Update]:
        return map(self.of, self.plan)

    def of(self, move: Move) -> Forward | Feedback | Update:
        if move.kind == "feedback":
            return self.feedback(move)
        return self.forward(move.layer) if move.kind == "forward" else self.update(move.layer)

    def forward(self, index: int) -> Forward:
        buffers, shape = self.buffers, self.state.model.shapes[index]
        own = buffers.layers[index]
        op = Forward(
            shape,
            buffers.chunk,
            buffers.inputs[index],
            bias=self.state.model.layers[index].bias,
            h=own.h,
            choice=own.choice,
            statistics=own.statistics,
        )
        if not shape.scored:
            return op
        block, hardest = self.plan.architecture.tops.index(index), self.hardest([index])
        op = replace(op, goodness=buffers.goodness[block], anchoring=self.anchoring(index))
        if index not in self.plan.learning:
            return op
        return replace(
            op,
            loss=buffers.loss[block],
            hardest=None if hardest is None else hardest[0],
            pull=own.pull,
            fault=self.state.clock.fault,
            fault_code=fault_code(index, self.apply),
            objective=objective(self.plan.options),
        )

    def feedback(self, move: Move) -> Feedback:
        plan, shapes = self.plan, self.state.model.shapes
        top, lower, source = move.top, move.layer, plan.source(move)
        projects = plan.options.projects
        inbox, place = self.buffers.layers[lower], plan.senders(lower).index(top)
        assert inbox.messages is not None
        assert inbox.sums is not None
        return Feedback(
            shapes[source],
            shapes[lower + 1],
            self.buffers.chunk,
            replace(self.error(source, [top]), dense=plan.dense_messages),
            self.buffers.inputs[lower + 1],
            message=inbox.messages[place],
            sums=inbox.sums[place],
            scale=unit(shapes[lower]) / unit(shapes[source]),
            projection=self.state.projections[top, lower] if projects else None,
            pools=sum(shape.pool for shape in shapes[lower + 1 : top + 1]) if projects else 0,
            signs=plan.options.feedback == "sign",
        )

    def update(self, index: int) -> Update:
        shape = self.state.model.shapes[index]
        return Update(
            **vars(self.state.parameters(index)),
            chunk=self.buffers.chunk,
            input=self.buffers.inputs[index],
            error=self.error(index, [index] * shape.scored + self.plan.senders(index)),
            anchoring=self.anchoring(index),
            batch=self.batch,
            scale=2 / (self.batch * unit(shape)),
            accumulate=self.accumulate,
            apply=self.apply,
        )

    def error(self, index: int, tops: Sequence[int]) -> Error:
        """What the losses at the tops of these consecutive blocks ask of layer ``index``."""
        plan, own = self.plan, self.buffers.layers[index]
        error = Error(
            own.h,
            own.choice,
            hardest=self.hardest(tops),
            pull=own.pull if index in tops else None,
            dense=plan.pulls_all,
            pulls_all=plan.pulls_all,
        )
        senders = [top for top in tops if top > index]
        if not senders:
            return error
        assert own.messages is not None
        assert own.sums is not None
        first = plan.senders(index).index(senders[0])
        received = slice(first, first + len(senders))
        return replace(
            error,
            senders=len(senders),
            messages=own.messages[received],
            sums=own.sums[received],
            statistics=own.statistics,
            # With statistics from all rows, their gradient reaches every row.
            dense=plan.pulls_all or plan.options.norm == "all",
            dense_messages=plan.dense_messages,
        )

    def hardest(self, tops: Sequence[int]) -> Tensor | None:
        if self.buffers.hardest is None:
            return None
        first = self.plan.architecture.tops.index(tops[0])
        return self.buffers.hardest[first : first + len(tops)]

    def anchoring(self, index: int) -> Anchoring:
        layer, own = self.state.model.layers[index], self.buffers.layers[index]
        if layer.anchors is None:
            return Anchoring()
        labels, classes = self.buffers.labels, self.plan.architecture.classes
        return Anchoring(layer.anchors, layer.offsets, own.energy, labels, own.slopes, classes)


def objective(options: Options) -> Objective:
    name = {"symba": "alpha", "softmax": "smoothing"}.get(options.loss, options.loss)
    mean = options.mining == "mean"
    return Objective(LOSSES.index(options.loss), mean, getattr(options, name), options.reg)


def fault_code(index: int, apply: bool) -> int:
    """Names a layer whose loss is not finite, and whether its chunk was applying the step."""
    return 2 * (index + 1) + apply


def read_fault_code(code: int) -> tuple[int, bool]:
    return code // 2 - 1, bool(code % 2)
