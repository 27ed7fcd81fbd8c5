"""Defines batch norm, fused with a residual sum and an activation, as an operation."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..backends.operands import Activation, BatchNorm, BatchNormBackward
from ..method.equations import EPSILON
from .binding import Queue, Results, launch
from .registration import cropped, groups_of, padded, per_channel, register, stored


def fixed_statistics(moments: Tensor | None, x: Tensor, group_size: int) -> Tensor | None:
    """Returns the kernels' table of statistics for a (2, C) mean and variance, if there is one."""
    if moments is None:
        return None
    mean, variance = (per_channel(each, each.shape[0], 0, each) for each in moments)
    table = torch.stack([mean, (variance + EPSILON).rsqrt(), variance])
    return table.repeat(groups_of(x, group_size).groups, 1, 1)


def factors_of(x: Tensor, scale: Tensor | None, shift: Tensor | None) -> tuple[Tensor, Tensor]:
    return per_channel(scale, x.shape[1], 1, x), per_channel(shift, x.shape[1], 0, x)


def describe(
    queue: Queue,
    x: Tensor,
    scale: Tensor,
    shift: Tensor,
    statistics: Tensor | None,
    group_size: int,
    activation: int,
) -> BatchNorm:
    """Returns the operands for a padded x. Without ``statistics`` it takes the groups' own."""
    groups, (_, channels, height, width) = groups_of(x, group_size), x.shape
    table = queue.new(groups.groups, 3, channels) if statistics is None else statistics
    tensors = stored(x), table, scale, shift
    kind = Activation(activation)
    return BatchNorm(groups, height * width, channels, *tensors, kind, statistics is None)


def add_backward(
    queue: Queue,
    forward: BatchNorm,
    grad_y: Tensor,
    grad_x: Tensor,
    grad_residual: Tensor | None = None,
) -> Tensor:
    """Returns each group's gradients of the shift and the scale. ``grad_x`` may be ``grad_y``."""
    sums = queue.new(forward.micro_batch.groups, 2, forward.channels)
    masked = None if grad_residual is None else stored(grad_residual)
    queue.add(BatchNormBackward(forward, stored(grad_y), sums, stored(grad_x), masked))
    return sums


def grad_factors(sums: Tensor, channels: int) -> tuple[Tensor, Tensor]:
    """Returns the gradients of the scale and the shift."""
    total = sums[0] if sums.shape[0] == 1 else sums.sum(dim=0)
    of_shift, of_scale = (total if total.shape[1] == channels else total[:, :channels]).unbind()
    return of_scale, of_shift


def _forward(queue: Queue, x: Tensor, residual: Tensor | None, *settings: Any) -> Results:
    op, y = describe(queue, x, *settings), queue.new_map(*x.shape)
    queue.add(replace(op, residual=None if residual is None else stored(residual), y=stored(y)))
    return y, op.statistics


def _batch_norm(
    x: Tensor,
    scale: Tensor | None,
    shift: Tensor | None,
    residual: Tensor | None,
    moments: Tensor | None,
    group_size: int,
    activation: int,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """Returns y and the statistics. ``moments`` is a fixed (2, C) mean and variance, in place of
    each group's own."""
    maps = padded(x), None if residual is None else padded(residual)
    tables = *factors_of(x, scale, shift), fixed_statistics(moments, x, group_size)
    y, statistics = launch(_forward, backend, "fp32", *maps, *tables, group_size, activation)
    return cropped(y, x.shape[1]), statistics


def _backward(
    queue: Queue, x: Tensor, grad_y: Tensor, y: Tensor | None, measured: bool, *settings: Any
) -> Results:
    op = describe(queue, x, *settings)
    op = replace(op, batch_statistics=measured, y=None if y is None else stored(y))
    grad_x, grad_residual = queue.new_map(*x.shape), None if y is None else queue.new_map(*x.shape)
    return grad_x, add_backward(queue, op, grad_y, grad_x, grad_residual), grad_residual


def _batch_norm_backward(
    grad_y: Tensor,
    x: Tensor,
    scale: Tensor | None,
    shift: Tensor | None,
    y: Tensor | None,
    statistics: Tensor,
    group_size: int,
    activation: int,
    batch_statistics: bool,
    backend: str,
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the gradient of x, the sums for ``grad_factors`` and, with a y, the residual's."""
    maps = padded(x), padded(grad_y), None if y is None else padded(y)
    settings = batch_statistics, *factors_of(x, scale, shift), statistics, group_size, activation
    grad_x, sums, grad_residual = launch(_backward, backend, "fp32", *maps, *settings)
    grad_residual = x.new_empty(0) if y is None else cropped(grad_residual, x.shape[1])
    return cropped(grad_x, x.shape[1]), sums, grad_residual


def _save(context: Any, inputs: Any, output: Any) -> None:
    x, scale, shift, residual, moments, group_size, activation, backend = inputs
    # Without a residual, the activation's input is worked out again from x.
    y = output[0] if activation and residual is not None else None
    context.save_for_backward(x, scale, shift, y, output[1])
    context.mark_non_differentiable(output[1])
    context.settings = group_size, activation, moments is None, backend


def _differentiate(context: Any, grad_y: Tensor, _: Any) -> tuple[Tensor | None, ...]:
    grad_x, sums, masked = batch_norm_backward(grad_y, *context.saved_tensors, *context.settings)
    found = grad_x, *grad_factors(sums, grad_x.shape[1]), masked if context.settings[1] else grad_y
    pairs = zip(found, context.needs_input_grad, strict=False)
    return *(each if needed else None for each, needed in pairs), None, None, None, None


batch_norm = register(_batch_norm, _save, _differentiate)
batch_norm_backward = register(_batch_norm_backward)
