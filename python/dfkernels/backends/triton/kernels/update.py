"""Launches the kernels that find one layer's gradients, and those that apply them."""

from torch import Tensor

from ...operands import MicroBatch, Optimiser, Parameters, Update
from ..runtime.launch import Builder
from ..runtime.muon import muon
from . import anchors, embedding, grad_output, normalise, statistics
from .optimiser import bias_layout, hand_over, step, weight_layout
from .wgrad import wgrad


def update(op: Update, builder: Builder, already_formed: bool) -> None:
    optimiser, geometry = op.optimiser, op.geometry
    if optimiser and op.anchors:
        layer, total = optimiser.parameters, anchors.gradient(op.anchors, builder)
        assert layer.anchors is not None
        assert layer.offsets is not None
        step(
            builder, optimiser, layer.anchors, total[None], total.shape[1] ** -0.5 / optimiser.batch
        )
        step(builder, optimiser, layer.offsets, op.anchors.grad_goodness, 1 / optimiser.batch)
        if layer.only_anchors:
            return
    x = normalise.normalise(op, builder)
    formed = grad_output.form(op, builder, already_formed)
    splits = wgrad(op, builder, x, formed)
    if op.gradients:
        hand_over(builder, splits, op.gradients.weight, weight_layout(geometry))
        hand_over(builder, formed.bias_parts, op.gradients.bias, bias_layout(geometry))
    elif optimiser:
        layer = optimiser.parameters
        if layer.embedding:  # its gradient needs the weights as they were
            total = embedding.gradient(op, builder, layer.weight.value, formed)
            step(builder, optimiser, layer.embedding, total[None], op.scale)
        _step_layer(builder, optimiser, splits, formed.bias_parts, op.scale)
        if layer.moments is not None:
            statistics.update_running(builder, optimiser, op.micro_batch, op.input.statistics)


def apply(layer: Parameters, builder: Builder) -> None:
    """Steps on gradients that were summed over ranks or samples."""
    optimiser = Optimiser(layer, batch=1, accumulate=True, apply=True)
    for learned in filter(None, (layer.embedding, layer.anchors, layer.offsets)):
        step(builder, optimiser, learned, None)
    if not layer.only_anchors:
        _step_layer(builder, optimiser, None, None, 1.0)
    if layer.moments is not None:
        statistics.update_running(builder, optimiser, MicroBatch(0, 1, 1, 1), None)


def _step_layer(
    builder: Builder,
    optimiser: Optimiser,
    of_weight: Tensor | None,
    of_bias: Tensor | None,
    scale: float,
) -> None:
    layer = optimiser.parameters
    step(builder, optimiser, layer.weight, of_weight, scale, weight_layout(layer.geometry))
    step(builder, optimiser, layer.bias, of_bias, scale, bias_layout(layer.geometry))
    if optimiser.apply and layer.weight.direction is not None:
        builder.launches.append(muon(layer, builder.precision))
