"""Registers the 3x3 convolution and the fused layer with ``torch.library``.

An operation cannot return ``None``, so a result that is missing is a tensor of no elements.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..backends.operands import Input
from ..method.architecture import pad_channels
from . import launching
from .launching import GROUP_SIZE, from_stored, groups_of, new_output, per_channel, to_stored
from .normalisation import batch_norm, fixed_statistics

Gradients = tuple[Tensor, Tensor, Tensor]


def _is_wanted(context: Any, index: int) -> bool:
    """Tells whether this backward pass uses the gradient of one of the first tensor arguments.
    ``needs_input_grad`` stays true for a weight if ``autograd.grad`` asks only for the input."""
    if not context.needs_input_grad[index]:
        return False
    try:
        return bool(torch._C._will_engine_execute_node(context.next_functions[index][0]))
    except (AttributeError, RuntimeError):  # it raises for a leaf that `autograd.grad` asks for
        return True


def _wanted(context: Any) -> tuple[bool, bool]:
    return _is_wanted(context, 0), _is_wanted(context, 1) or (
        context.has_bias and _is_wanted(context, 2)
    )


def _packed(x: Tensor, weight: Tensor, *found: Tensor | None) -> Gradients:
    grad_x, grad_weight, grad_bias = found
    return (
        x.new_empty(0) if grad_x is None else from_stored(grad_x, x.shape[1]),
        weight.new_empty(0) if grad_weight is None else grad_weight,
        weight.new_empty(0) if grad_bias is None else grad_bias,
    )


def _unpacked(
    context: Any, gradients: Gradients, of_input: bool, of_weight: bool
) -> tuple[Tensor | None, ...]:
    kept = of_input, of_weight, of_weight and context.has_bias
    return tuple(each if keep else None for each, keep in zip(gradients, kept, strict=True))


def _fake_gradients(x: Tensor, weight: Tensor, of_input: bool, of_weight: bool) -> Gradients:
    return (
        new_output(x, *x.shape) if of_input else x.new_empty(0),
        weight.new_empty(weight.shape if of_weight else 0),
        weight.new_empty(weight.shape[0] if of_weight else 0),
    )


def _plain_input(x: Tensor) -> Input:
    stored = to_stored(x)
    return Input(
        stored, launching.identity_statistics(groups_of(x, GROUP_SIZE), stored.shape[-1], x)
    )


def _convolve(x: Tensor, weight: Tensor, bias: Tensor | None, backend: str) -> Tensor:
    h, _, _ = launching.convolve(
        backend, groups_of(x, GROUP_SIZE), _plain_input(x), weight, bias, pool=False, relu=False
    )
    return from_stored(h, len(weight))


@torch.library.custom_op("dfkernels::conv3x3", mutates_args=())
def conv3x3(x: Tensor, weight: Tensor, bias: Tensor | None, backend: str) -> Tensor:
    return _convolve(x, weight, bias, backend)


@conv3x3.register_fake
def _(x: Tensor, weight: Tensor, bias: Tensor | None, backend: str) -> Tensor:
    return new_output(x, x.shape[0], weight.shape[0], *x.shape[2:])


@torch.library.custom_op("dfkernels::conv3x3_backward", mutates_args=())
def conv3x3_backward(
    grad_y: Tensor, x: Tensor, weight: Tensor, of_input: bool, of_weight: bool, backend: str
) -> tuple[Tensor, Tensor, Tensor]:
    groups = groups_of(x, GROUP_SIZE)
    grad_output = launching.dense_grad_output(groups, to_stored(grad_y))
    found = launching.convolve_backward(
        backend, groups, _plain_input(x), weight, grad_output, of_input, of_weight
    )
    return _packed(x, weight, *found)


@conv3x3_backward.register_fake
def _(
    grad_y: Tensor, x: Tensor, weight: Tensor, of_input: bool, of_weight: bool, backend: str
) -> Gradients:
    return _fake_gradients(x, weight, of_input, of_weight)


def _save_conv3x3(ctx: Any, inputs: Any, output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:2])
    ctx.has_bias, ctx.backend = inputs[2] is not None, inputs[3]


def _differentiate_conv3x3(context: Any, grad_y: Tensor) -> tuple[Tensor | None, ...]:
    wanted = _wanted(context)
    gradients = conv3x3_backward(grad_y, *context.saved_tensors, *wanted, context.backend)
    return *_unpacked(context, gradients, *wanted), None


conv3x3.register_autograd(_differentiate_conv3x3, setup_context=_save_conv3x3)


@torch.library.custom_op("dfkernels::conv3x3_after_norm", mutates_args=())
def conv3x3_after_norm(
    y: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    x: Tensor,
    scale: Tensor | None,
    shift: Tensor | None,
    moments: Tensor,
    backend: str,
) -> Tensor:
    """Is ``conv3x3`` of ``y = relu(batch_norm(x))``. Batch norm keeps x for its own gradient, so
    this does not keep y, and forms it again in the backward pass."""
    return _convolve(y, weight, bias, backend)


@conv3x3_after_norm.register_fake
def _(y: Tensor, weight: Tensor, *rest: Any) -> Tensor:
    return new_output(y, y.shape[0], weight.shape[0], *y.shape[2:])


def _save_after_norm(ctx: Any, inputs: Any, output: Tensor) -> None:
    _, weight, bias, *source, ctx.backend = inputs
    ctx.save_for_backward(weight, *source)
    ctx.has_bias = bias is not None


def _differentiate_after_norm(context: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    wanted, (weight, x, scale, shift, moments) = _wanted(context), context.saved_tensors
    # The input's gradient needs only the input's shape.
    y = (
        batch_norm(x, scale, shift, None, moments, x.shape[0], True, context.backend)[0]
        if wanted[1]
        else x
    )
    gradients = conv3x3_backward(grad, y, weight, *wanted, context.backend)
    return *_unpacked(context, gradients, *wanted), None, None, None, None, None


conv3x3_after_norm.register_autograd(_differentiate_after_norm, setup_context=_save_after_norm)


@torch.library.custom_op("dfkernels::layer", mutates_args=())
def layer(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    moments: Tensor | None,
    group_size: int,
    pool: bool,
    backend: str,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Returns h, the goodness, the pool indices and the statistics. ``moments`` is a fixed
    (2, C) mean and variance, in place of each group's own."""
    groups, stored, ones = (
        groups_of(x, group_size),
        to_stored(x),
        per_channel(None, x.shape[1], 1, x),
    )
    norm = launching.describe_batch_norm(
        groups, stored, fixed_statistics(moments, groups), ones, ones, False
    )
    launching.batch_norm(backend, norm)
    h, goodness, indices = launching.convolve(
        backend, groups, Input(stored, norm.statistics), weight, bias, pool, relu=True
    )
    assert goodness is not None
    indices = x.new_empty(0, dtype=torch.uint8) if indices is None else indices
    return from_stored(h, len(weight)), goodness, indices, norm.statistics


@layer.register_fake
def _(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    moments: Tensor | None,
    group_size: int,
    pool: bool,
    backend: str,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    images, channels, sides = x.shape[0], weight.shape[0], [n // (1 + pool) for n in x.shape[2:]]
    return (
        new_output(x, images, channels, *sides),
        weight.new_empty(images),
        x.new_empty((images, 1, *sides, pad_channels(channels)) if pool else 0, dtype=torch.uint8),
        weight.new_empty((images + group_size - 1) // group_size, 3, pad_channels(x.shape[1])),
    )


@torch.library.custom_op("dfkernels::layer_backward", mutates_args=())
def layer_backward(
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
) -> tuple[Tensor, Tensor, Tensor]:
    groups, source, stored = groups_of(x, group_size), Input(to_stored(x), statistics), to_stored(h)
    grad_energy = (2 / h[0].numel() * grad_goodness)[:, None, None].repeat(1, 1, stored.shape[-1])
    grad_output = launching.dense_grad_output(
        groups, to_stored(grad_h), stored, indices if indices.numel() else None, grad_energy
    )
    grad_x, *rest = launching.convolve_backward(
        backend, groups, source, weight, grad_output, of_input, of_weight
    )
    if grad_x is not None:
        ones = per_channel(None, x.shape[1], 1, x)
        norm = launching.describe_batch_norm(groups, source.x, statistics, ones, ones, False)
        grad_x = launching.batch_norm_backward(
            backend, replace(norm, batch_statistics=batch_statistics), grad_x
        ).grad_x
    return _packed(x, weight, grad_x, *rest)


@layer_backward.register_fake
def _(grad_h: Tensor, grad_goodness: Tensor, x: Tensor, weight: Tensor, *rest: Any) -> Gradients:
    return _fake_gradients(x, weight, *rest[-3:-1])


def _save_layer(ctx: Any, inputs: Any, output: Any) -> None:
    x, weight, bias, moments, ctx.group_size, _, ctx.backend = inputs
    h, _, indices, statistics = output
    ctx.save_for_backward(x, weight, h, indices, statistics)
    ctx.mark_non_differentiable(indices, statistics)
    ctx.has_bias, ctx.batch_statistics = bias is not None, moments is None


def _differentiate_layer(
    context: Any, grad_h: Tensor, grad_goodness: Tensor, *_: Any
) -> tuple[Tensor | None, ...]:
    wanted, settings = _wanted(context), (context.group_size, context.batch_statistics)
    gradients = layer_backward(
        grad_h, grad_goodness, *context.saved_tensors, *settings, *wanted, context.backend
    )
    return *_unpacked(context, gradients, *wanted), None, None, None, None


layer.register_autograd(_differentiate_layer, setup_context=_save_layer)
