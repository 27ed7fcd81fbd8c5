"""Binds each action of the plan to its shapes and buffers, which gives a kernel's operands."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from ...backends.operands import Anchors, Feedback, Forward, GradOutput, Objective, Update, unit
from ...method.step_options import LOSSES, Options
from .plan import Action, Plan
from .state import TrainingState
from .workspace import Buffers


@dataclass(frozen=True)
class OperandBinder:
    """Builds the operands that take one micro-batch through all layers."""

    plan: Plan
    state: TrainingState
    buffers: Buffers
    batch: int
    accumulate: bool
    apply: bool

    def __iter__(self) -> Iterator[Forward | Feedback | Update]:
        return map(self.of, self.plan)

    def of(self, action: Action) -> Forward | Feedback | Update:
        if action.kind == "feedback":
            return self.feedback(action)
        return self.forward(action.layer) if action.kind == "forward" else self.update(action.layer)

    def forward(self, index: int) -> Forward:
        buffers, shape = self.buffers, self.state.model.shapes[index]
        own = buffers.layers[index]
        op = Forward(
            shape,
            buffers.micro_batch,
            buffers.inputs[index],
            bias=self.state.model.layers[index].bias,
            h=own.h,
            pool_indices=own.pool_indices,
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
            grad_energy=own.grad_energy,
            fault=self.state.step_state.fault,
            fault_code=fault_code(index, self.apply),
            objective=objective(self.plan.options),
        )

    def feedback(self, action: Action) -> Feedback:
        plan, shapes = self.plan, self.state.model.shapes
        top, lower, source = action.top, action.layer, plan.source(action)
        projects = plan.options.projects
        received, place = self.buffers.layers[lower], plan.upper_losses(lower).index(top)
        assert received.grad_inputs is not None
        assert received.sums is not None
        return Feedback(
            shapes[source],
            shapes[lower + 1],
            self.buffers.micro_batch,
            replace(self.grad_output(source, [top]), dense=plan.dense_grad_inputs),
            self.buffers.inputs[lower + 1],
            grad_input=received.grad_inputs[place],
            sums=received.sums[place],
            scale=unit(shapes[lower]) / unit(shapes[source]),
            projection=self.state.projections[top, lower] if projects else None,
            pools=sum(shape.pool for shape in shapes[lower + 1 : top + 1]) if projects else 0,
            signs=plan.options.feedback == "sign",
        )

    def update(self, index: int) -> Update:
        shape = self.state.model.shapes[index]
        return Update(
            **vars(self.state.parameters(index)),
            micro_batch=self.buffers.micro_batch,
            input=self.buffers.inputs[index],
            grad_output=self.grad_output(
                index, [index] * shape.scored + self.plan.upper_losses(index)
            ),
            anchoring=self.anchoring(index),
            batch=self.batch,
            scale=2 / (self.batch * unit(shape)),
            accumulate=self.accumulate,
            apply=self.apply,
        )

    def grad_output(self, index: int, tops: Sequence[int]) -> GradOutput:
        """Returns the gradient at layer ``index`` from the losses at these consecutive layers."""
        plan, own = self.plan, self.buffers.layers[index]
        grad_output = GradOutput(
            own.h,
            own.pool_indices,
            hardest=self.hardest(tops),
            grad_energy=own.grad_energy if index in tops else None,
            dense=plan.all_negatives,
            all_negatives=plan.all_negatives,
        )
        upper_losses = [top for top in tops if top > index]
        if not upper_losses:
            return grad_output
        assert own.grad_inputs is not None
        assert own.sums is not None
        first = plan.upper_losses(index).index(upper_losses[0])
        received = slice(first, first + len(upper_losses))
        return replace(
            grad_output,
            upper_losses=len(upper_losses),
            grad_inputs=own.grad_inputs[received],
            sums=own.sums[received],
            statistics=own.statistics,
            # With statistics from all rows, their gradient reaches every row.
            dense=plan.all_negatives or plan.options.norm == "all",
            dense_grad_inputs=plan.dense_grad_inputs,
        )

    def hardest(self, tops: Sequence[int]) -> Tensor | None:
        return self.buffers.hardest_of(self.plan.blocks_of(tops))

    def anchoring(self, index: int) -> Anchors:
        layer, own = self.state.model.layers[index], self.buffers.layers[index]
        if layer.anchors is None:
            return Anchors()
        labels, classes = self.buffers.labels, self.plan.architecture.classes
        return Anchors(layer.anchors, layer.offsets, own.energy, labels, own.grad_goodness, classes)


def objective(options: Options) -> Objective:
    name = {"symba": "alpha", "softmax": "smoothing"}.get(options.loss, options.loss)
    mean = options.mining == "mean"
    return Objective(LOSSES.index(options.loss), mean, getattr(options, name), options.reg)


def fault_code(index: int, apply: bool) -> int:
    """Encodes which layer's loss is not finite, and whether its micro-batch was applying
    the step."""
    return 2 * (index + 1) + apply


def read_fault_code(code: int) -> tuple[int, bool]:
    return code // 2 - 1, bool(code % 2)
