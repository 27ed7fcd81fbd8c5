"""Binds each action of the plan to its shapes and buffers, which gives a kernel's operands.

Gradients are scaled, as in mixed-precision training. A layer holds the true gradient times ``batch
* unit(shape) / 2``, so the gradient of its own loss is ``grad_energy * h`` with a ``grad_energy``
near 1, which float16 can hold. ``Update.scale`` undoes that in float32.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...backends import Backend
from ...backends import operands as op
from ...method.architecture import LayerShape, layer_of
from ...method.model import Model
from ...method.plan import Action, Plan
from .state import TrainingState
from .workspace import Buffers


def bind_kernels(backend: Backend, model: Model, layers: range) -> op.Kernels:
    """Returns the kernels for some layers, whose tensors must still be what the kernels assume."""
    tensors, device = model.tensors(), model.device
    for name, size in model.architecture.tensor_shapes().items():
        if layer_of(name) not in layers:
            continue
        tensor = tensors[name]
        if (tensor.dtype, tensor.shape, tensor.device) != (torch.float32, size, device):
            raise TypeError(
                f"{name} is {tensor.dtype} {tuple(tensor.shape)} on {tensor.device}, but the fused "
                f"kernels need torch.float32 {size} on {device}. For other types, use "
                "precision=... or backend='reference'"
            )
        if not tensor.is_contiguous():  # as after net.to(memory_format=torch.channels_last)
            tensor.data = tensor.data.contiguous()
    return backend.bind(device)


def unit(shape: LayerShape) -> float:
    return shape.size / shape.features**0.5 if shape.cells else shape.size


@dataclass(frozen=True)
class OperandBinder:
    """Builds the operands that take one micro-batch through all layers."""

    plan: Plan
    state: TrainingState
    buffers: Buffers
    batch: int
    accumulate: bool
    apply: bool

    def of(self, action: Action) -> op.Forward | op.Feedback | op.Update:
        if action.kind == "feedback":
            return self.feedback(action)
        return self.forward(action.layer) if action.kind == "forward" else self.update(action.layer)

    def is_late(self, index: int) -> bool:
        """Tells whether a layer has only the rows that a cascade keeps."""
        return self.buffers.selection is not None and index > self.plan.cut

    def micro_batch(self, index: int, backward: bool = True) -> op.MicroBatch:
        whole = self.buffers.micro_batch
        counted = 0 if backward and self.plan.stream else whole.statistics_rows
        return replace(whole, rows=self.plan.rows_in(index, whole.rows), statistics_rows=counted)

    def input(self, index: int, reader: int) -> op.Input:
        """Returns a layer's input, with the rows of the layer ``reader``."""
        crosses = self.is_late(reader) and not self.is_late(index - 1)
        selection = self.buffers.selection if crosses else None
        return replace(self.buffers.inputs[index], selection=selection)

    def hardest(self, index: int, tops: Sequence[int]) -> Tensor | None:
        """Returns the hardest negatives of these losses, as rows of layer ``index``."""
        table = self.buffers.late_hardest if self.is_late(index) else self.buffers.hardest
        return None if table is None else table[self.plan.blocks_of(tops)]

    def forward(self, index: int) -> op.Forward:
        buffers, shape = self.buffers, self.state.model.shapes[index]
        layer, own = self.state.model.layers[index], buffers.layers[index]
        epilogue = op.Epilogue(layer.bias, True, own.pool_indices, own.statistics)
        if shape.scored:
            block = self.plan.architecture.tops.index(index)
            goodness = buffers.late_goodness if self.is_late(index) else buffers.goodness
            assert goodness is not None
            epilogue = replace(
                epilogue,
                goodness=goodness[block],
                anchors=self.anchors(index),
                loss=self.loss(index, block),
                selection=buffers.selection if index == self.plan.cut else None,
            )
        rows, source = self.micro_batch(index, backward=False), self.input(index, index)
        return op.Forward(shape, rows, source, layer.weight, own.h, epilogue)

    def loss(self, index: int, block: int) -> op.Loss | None:
        options, buffers = self.plan.options, self.buffers
        if (grad_energy := buffers.layers[index].grad_energy) is None:  # the layer is frozen
            return None
        own, of_all = (self.hardest(layer, [index]) for layer in (index, 0))
        kind = "margin" if callable(options.loss) else str(options.loss)  # a function replaces it
        constant = {"symba": "alpha", "softmax": "smoothing"}.get(kind, kind)
        return op.Loss(
            op.LossKind[kind.upper()],
            getattr(options, constant),
            options.mining == "mean",
            options.reg,
            buffers.loss[block],
            grad_energy,
            None if own is None else own[0],
            self.state.step_state.fault,
            fault_code(index, self.apply),
            buffers.selection if self.is_late(index) else None,
            of_all[0] if self.is_late(index) and of_all is not None else None,
        )

    def feedback(self, action: Action) -> op.Feedback:
        plan, shapes = self.plan, self.state.model.shapes
        top, lower, source = action.top, action.layer, plan.source(action)
        projects = plan.options.projects
        down, across = plan.architecture.span(lower, top) if projects else (1, 1)
        received, place = self.buffers.layers[lower], plan.upper_losses(lower).index(top)
        assert received.grad_inputs is not None
        return op.Feedback(
            shapes[source],
            shapes[lower + 1],
            self.micro_batch(source),
            replace(self.grad_output(source, [top]), dense=plan.dense_grad_inputs),
            self.input(lower + 1, source),
            grad_input=received.grad_inputs[place],
            weight=None if projects else self.state.model.layers[source].weight,
            sums=None if received.sums is None else received.sums[place],
            scale=unit(shapes[lower]) / unit(shapes[source]),
            projection=self.state.projections[top, lower] if projects else None,
            span_down=down,
            span_across=across,
            signs=plan.options.feedback == "sign",
        )

    def update(self, index: int) -> op.Update:
        shape, parameters = self.state.model.shapes[index], self.state.parameters(index)
        return op.Update(
            shape,
            self.micro_batch(index),
            self.input(index, index),
            self.grad_output(index, [index] * shape.scored + self.plan.upper_losses(index)),
            optimiser=op.Optimiser(parameters, self.batch, self.accumulate, self.apply),
            anchors=self.anchors(index),
            scale=2 / (self.batch * unit(shape)),
        )

    def grad_output(self, index: int, tops: Sequence[int]) -> op.GradOutput:
        """Returns the gradient at layer ``index`` from the losses at these consecutive layers."""
        plan, own, shape = self.plan, self.buffers.layers[index], self.state.model.shapes[index]
        grad_output = op.GradOutput(
            own.h,
            own.pool_indices,
            grad_energy=own.grad_energy if index in tops else None,
            cells=op.Cells(*shape.grid) if index in tops and shape.cells else None,
            hardest=None if plan.all_negatives else self.hardest(index, tops),
            dense=plan.all_negatives,
        )
        upper_losses = [top for top in tops if top > index]
        if not upper_losses:
            return grad_output
        assert own.grad_inputs is not None
        first = plan.upper_losses(index).index(upper_losses[0])
        received = slice(first, first + len(upper_losses))
        return replace(
            grad_output,
            upper_losses=len(upper_losses),
            grad_inputs=own.grad_inputs[received],
            sums=None if own.sums is None else own.sums[received],
            statistics=self.buffers.inputs[index + 1].statistics,
            # With statistics from all rows, their gradient reaches every row.
            dense=plan.all_negatives or plan.options.norm == "all",
            dense_grad_inputs=plan.dense_grad_inputs,
        )

    def anchors(self, index: int) -> op.Anchors | None:
        own, labels = self.buffers.layers[index], self.buffers.labels
        anchors = anchors_of(self.state.model, index, own.energy)
        return anchors and replace(anchors, labels=labels, grad_goodness=own.grad_goodness)


def anchors_of(model: Model, index: int, energy: Tensor | None) -> op.Anchors | None:
    """Returns what scores a layer's ``energy``, if it has one."""
    *_, anchors, offsets = model.layers[index]
    if anchors is None or offsets is None or energy is None:
        return None
    return op.Anchors(op.Cells(*model.shapes[index].grid), len(offsets), anchors, offsets, energy)


def fault_code(index: int, apply: bool) -> int:
    """Encodes whose loss is not finite, and whether its micro-batch was applying the step."""
    return 2 * (index + 1) + apply


def read_fault_code(code: int) -> tuple[int, bool]:
    return code // 2 - 1, bool(code % 2)
