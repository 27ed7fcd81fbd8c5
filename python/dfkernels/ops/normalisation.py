"""Registers batch norm, fused with a residual sum and an activation, with ``torch.library``."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..backends.operands import MicroBatch
from ..method.equations import EPSILON
from ..method.geometry import pad_channels
from . import launching
from .launching import from_stored, groups_of, new_output, per_channel, to_stored


def fixed_statistics(moments: Tensor | None, groups: MicroBatch) -> Tensor | None:
    """Returns the kernels' table of statistics for a (2, C) mean and variance, if there is one."""
    if moments is None:
        return None
    mean, variance = (per_channel(each, len(each), 0, each) for each in moments)
    return torch.stack([mean, (variance + EPSILON).rsqrt(), variance]).repeat(groups.groups, 1, 1)


def factors_of(x: Tensor, scale: Tensor | None, shift: Tensor | None) -> tuple[Tensor, Tensor]:
    return per_channel(scale, x.shape[1], 1, x), per_channel(shift, x.shape[1], 0, x)


@torch.library.custom_op("dfkernels::batch_norm", mutates_args=())
def batch_norm(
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
    groups, stored = groups_of(x, group_size), to_stored(x)
    op = launching.describe_batch_norm(
        groups, stored, fixed_statistics(moments, groups), *factors_of(x, scale, shift), activation
    )
    y = torch.empty_like(stored)
    launching.batch_norm(
        backend, replace(op, residual=None if residual is None else to_stored(residual), y=y)
    )
    return from_stored(y, x.shape[1]), op.statistics


@batch_norm.register_fake
def _(x: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    groups = (x.shape[0] + rest[4] - 1) // rest[4]
    return new_output(x, *x.shape), x.new_empty(
        groups, 3, pad_channels(x.shape[1]), dtype=torch.float32
    )


@torch.library.custom_op("dfkernels::statistics", mutates_args=())
def statistics_of(x: Tensor, backend: str) -> Tensor:
    """Returns the kernels' table of the whole batch's statistics. It has no gradient."""
    op = launching.describe_batch_norm(
        groups_of(x, len(x)), to_stored(x), None, *factors_of(x, None, None), 0
    )
    launching.batch_norm(backend, op)
    return op.statistics


@statistics_of.register_fake
def _(x: Tensor, backend: str) -> Tensor:
    return x.new_empty(1, 3, pad_channels(x.shape[1]), dtype=torch.float32)


@torch.library.custom_op("dfkernels::batch_norm_backward", mutates_args=())
def batch_norm_backward(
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
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Returns the gradients of x, the scale, the shift and, with a ``y``, the residual."""
    op = launching.describe_batch_norm(
        groups_of(x, group_size), to_stored(x), statistics, *factors_of(x, scale, shift), activation
    )
    op = replace(op, batch_statistics=batch_statistics, y=None if y is None else to_stored(y))
    found, channels = launching.batch_norm_backward(backend, op, to_stored(grad_y)), x.shape[1]
    grad_shift, grad_scale = (found.sums[:, kind, :channels].sum(dim=0) for kind in (0, 1))
    grad_residual = (
        x.new_empty(0)
        if found.grad_residual is None
        else from_stored(found.grad_residual, channels)
    )
    return from_stored(found.grad_x, channels), grad_scale, grad_shift, grad_residual


@batch_norm_backward.register_fake
def _(grad_y: Tensor, x: Tensor, *rest: Any) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    grad_scale, grad_shift = (x.new_empty(x.shape[1], dtype=torch.float32) for _ in range(2))
    grad_residual = x.new_empty(0) if rest[2] is None else new_output(x, *x.shape)
    return new_output(x, *x.shape), grad_scale, grad_shift, grad_residual


def _save(ctx: Any, inputs: Any, output: Any) -> None:
    x, scale, shift, residual, moments, group_size, activation, backend = inputs
    # Without a residual, the activation's input is worked out again from x.
    ctx.save_for_backward(
        x, scale, shift, output[0] if activation and residual is not None else None, output[1]
    )
    ctx.mark_non_differentiable(output[1])
    ctx.settings = group_size, activation, moments is None, backend


def _differentiate(context: Any, grad_y: Tensor, _: Any) -> tuple[Tensor | None, ...]:
    *gradients, grad_residual = batch_norm_backward(
        grad_y, *context.saved_tensors, *context.settings
    )
    gradients.append(grad_residual if context.settings[1] else grad_y)
    pairs = zip(gradients, context.needs_input_grad, strict=False)
    return *(each if needed else None for each, needed in pairs), None, None, None, None


batch_norm.register_autograd(_differentiate, setup_context=_save)
batch_norm_backward.register_autograd(launching.refuse_second_derivative)
