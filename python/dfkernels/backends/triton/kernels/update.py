"""Launches the kernels that find one layer's gradients, and those that apply them.

Muon's products are PyTorch's. They do not read the fault flag, which would make the next layers'
losses wait for them: after a fault, the direction is zero.
"""

import torch
from torch import Tensor

from ....method.muon import orthogonalise
from ...operands import MicroBatch, Optimiser, Parameters, ParameterState, Update
from ..runtime.launch import Builder
from ..runtime.streams import Task
from . import anchors, batch_norm, embedding, grad_output, statistics
from .optimiser import step
from .wgrad import wgrad


def update(op: Update, builder: Builder, already_formed: bool) -> None:
    layer = op.optimiser and op.optimiser.parameters
    if op.optimiser and layer and layer.anchors and layer.offsets and op.anchors:
        total, share = anchors.gradient(op.anchors, builder), 1 / op.optimiser.batch
        assert op.anchors.grad_goodness is not None
        step(builder, op.optimiser, layer.anchors, total[None], share)
        step(builder, op.optimiser, layer.offsets, op.anchors.grad_goodness, share)
        if layer.only_anchors:
            return
    x = batch_norm.normalised_input(op, builder)
    grad, bias_parts = grad_output.form(op, builder, already_formed)
    splits = wgrad(op.geometry, builder, x, grad)
    if op.gradients:
        for place, parts in (op.gradients.weight, splits), (op.gradients.bias, bias_parts):
            step(builder, None, ParameterState(place, None, 0, 0, 0, 0), parts)
    elif op.optimiser and layer:
        if layer.embedding:  # its gradient needs the weights as they were
            total = embedding.gradient(op, builder, layer.weight.value, grad)
            step(builder, op.optimiser, layer.embedding, total[None], op.scale)
        step(builder, op.optimiser, layer.bias, bias_parts, op.scale)
        step(builder, op.optimiser, layer.weight, splits, op.scale)
        _finish(builder, op.optimiser, op.micro_batch, op.input.statistics)


def apply(layer: Parameters, builder: Builder) -> None:
    """Steps on gradients that were summed over ranks or samples."""
    optimiser = Optimiser(layer, batch=1, accumulate=True, apply=True)
    for each in (layer.embedding, layer.anchors, layer.offsets, layer.bias, layer.weight):
        if each and each.state is not None:
            nothing = each.state[:0] if each is layer.weight else each.state.flatten(1)[:0]
            step(builder, optimiser, each, nothing)
    _finish(builder, optimiser, MicroBatch(0, 1, 1, 1), layer.moments)


def _finish(builder: Builder, op: Optimiser, batch: MicroBatch, table: Tensor | None) -> None:
    weight, rate = op.parameters.weight, op.parameters.step_state.rate
    if op.parameters.moments is not None:
        statistics.update_running(builder, op, batch, table)
    if not op.apply or (direction := weight.direction) is None:
        return
    # The operands have a norm near 1, so float16 holds them, with the ten bits of TF32.
    dtype = torch.float16 if builder.precision == "tf32" else builder.dtype

    def muon() -> None:
        with torch.autocast("cuda" if rate.is_cuda else "cpu", enabled=False):
            change = orthogonalise(direction, dtype)
        weight.value.data.addcmul_(change, rate[2:], value=-weight.lr_scale)

    builder.launches.append(Task(muon, [direction, rate], [weight.value]))
