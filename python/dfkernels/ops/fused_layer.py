"""Defines a whole layer of a ``Network``, with its goodness, as an operation."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..backends.operands import Cells, Epilogue, Forward, Input
from ..method.geometry import pad_channels
from . import convolution, normalisation
from .binding import Queue, Results, launch
from .convolution import geometry_of
from .registration import cropped, padded, per_channel, register, stored


def _operands(x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The last is a scale of ones. It also stands for the shift, which nothing reads."""
    return padded(x), weight.contiguous(), per_channel(None, x.shape[1], 1, x)


def _forward(queue: Queue, x: Tensor, weight: Tensor, ones: Tensor, *rest: Any) -> Results:
    bias, statistics, group_size, pool = rest
    geometry = geometry_of(queue, weight.shape[1], x, weight, (1, 1), (1, 1), pool=pool)
    queue.add(norm := normalisation.describe(queue, x, ones, ones, statistics, group_size, 0))
    h = queue.new_map(x.shape[0], geometry.out_padded, geometry.out_height, geometry.out_width)
    goodness = queue.new(x.shape[0])
    indices = queue.new(*stored(h).shape, dtype=torch.uint8) if pool else None
    epilogue = Epilogue(bias, True, indices, goodness=goodness[:, None])
    source = Input(norm.x, norm.statistics)
    queue.add(Forward(geometry, norm.micro_batch, source, weight, stored(h), epilogue))
    return h, goodness, indices, norm.statistics


def _layer(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    moments: Tensor | None,
    group_size: int,
    pool: bool,
    backend: str,
    precision: str = "fp32",
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Returns h, the goodness, the pool indices and the statistics. ``moments`` is a fixed
    (2, C) mean and variance, in place of each group's own."""
    fixed = normalisation.fixed_statistics(moments, x, group_size)
    rest = None if bias is None else bias.contiguous(), fixed, group_size, pool
    h, goodness, indices, table = launch(_forward, backend, precision, *_operands(x, weight), *rest)
    indices = indices if pool else x.new_empty(0, dtype=torch.uint8)
    return cropped(h, weight.shape[0]), goodness, indices, table


def _backward(queue: Queue, x: Tensor, weight: Tensor, ones: Tensor, *rest: Any) -> Results:
    h, grad_h, grad_energy, indices, statistics, group_size, measured, *wanted = rest
    geometry_of(queue, weight.shape[1], x, weight, (1, 1), (1, 1), pool=indices is not None)
    grad_output = convolution.received(
        grad_h, h=stored(h), pool_indices=indices, grad_energy=grad_energy, cells=Cells(1, 1)
    )
    norm = normalisation.describe(queue, x, ones, ones, statistics, group_size, 0)
    source = Input(norm.x, statistics)
    grad_x, *own = convolution.add_backward(queue, norm.micro_batch, source, grad_output, wanted)
    if grad_x is not None:
        normalisation.add_backward(queue, replace(norm, batch_statistics=measured), grad_x, grad_x)
    return grad_x, *own


def _layer_backward(
    grad_h: Tensor,
    grad_goodness: Tensor,
    x: Tensor,
    weight: Tensor,
    h: Tensor,
    indices: Tensor,
    statistics: Tensor,
    group_size: int,
    batch_statistics: bool,
    of_input: bool,
    of_weight: bool,
    backend: str,
    precision: str = "fp32",
) -> tuple[Tensor, Tensor, Tensor]:
    factors = (2 / h[0].numel() * grad_goodness)[:, None, None]
    maps = padded(h), padded(grad_h), factors.repeat(1, 1, pad_channels(h.shape[1]))
    tables = indices if indices.numel() else None, statistics
    rest = *maps, *tables, group_size, batch_statistics, of_input, of_weight
    found = launch(_backward, backend, precision, *_operands(x, weight), *rest)
    return convolution.as_results(x, weight, found)


def _save(context: Any, inputs: Any, output: Any) -> None:
    x, weight, _, moments, group_size, _, *context.kernels = inputs
    h, _, indices, statistics = output
    context.save_for_backward(x, weight, h, indices, statistics)
    context.mark_non_differentiable(indices, statistics)
    context.settings = group_size, moments is None


def _differentiate(context: Any, grad_h: Tensor, grad_goodness: Tensor, *_: Any) -> Any:
    (of_input, of_weight), needs = convolution.wanted_by(context), context.needs_input_grad
    rest = *context.settings, of_input, of_weight, *context.kernels
    found = layer_backward(grad_h, grad_goodness, *context.saved_tensors, *rest)
    own = convolution.kept(found, of_input, of_weight, of_weight and needs[2])
    return *own, *[None] * (len(needs) - 3)


layer = register(_layer, _save, _differentiate)
layer_backward = register(_layer_backward)
