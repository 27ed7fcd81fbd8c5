"""Registers the 3x3 convolution and the fused layer with ``torch.library``.

An operation cannot return ``None``, so a result that is missing is a tensor of no elements.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack

from ..backends import operands
from ..backends.operands import Cells, Epilogue, GradOutput, Input
from ..method.geometry import pad_channels
from . import launching
from .launching import (
    GROUP_SIZE,
    Convolution,
    from_stored,
    groups_of,
    new_output,
    per_channel,
    to_stored,
)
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


def _packed(
    x: Tensor, weight: Tensor, grad_x: Tensor | None, found: operands.Gradients | None
) -> Gradients:
    return (
        x.new_empty(0) if grad_x is None else from_stored(grad_x, x.shape[1]),
        found.weight if found else weight.new_empty(0),
        found.bias if found else weight.new_empty(0),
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


def _plain(x: Tensor, weight: Tensor, backend: str, precision: str) -> Convolution:
    return Convolution(backend, precision, groups_of(x, GROUP_SIZE), Input(to_stored(x)), weight)


def _convolve(x: Tensor, weight: Tensor, bias: Tensor | None, *kernels: str) -> Tensor:
    epilogue = Epilogue(None if bias is None else bias.contiguous())
    return from_stored(_plain(x, weight, *kernels).forward(epilogue), len(weight))


def _fake_output(x: Tensor, weight: Tensor, *rest: Any) -> Tensor:
    return new_output(x, x.shape[0], weight.shape[0], *x.shape[2:])


def _received(grad: Tensor, **more: Any) -> GradOutput:
    """Presents autograd's gradient. It may overflow in float16, which loss scaling must see."""
    return GradOutput(upper_losses=1, grad_inputs=to_stored(grad)[None], saturate=False, **more)


@torch.library.custom_op("dfkernels::conv3x3", mutates_args=())
def conv3x3(
    x: Tensor, weight: Tensor, bias: Tensor | None, backend: str, precision: str = "fp32"
) -> Tensor:
    return _convolve(x, weight, bias, backend, precision)


@torch.library.custom_op("dfkernels::conv3x3_backward", mutates_args=())
def conv3x3_backward(
    grad_y: Tensor,
    x: Tensor,
    weight: Tensor,
    of_input: bool,
    of_weight: bool,
    backend: str,
    precision: str = "fp32",
) -> tuple[Tensor, Tensor, Tensor]:
    found = _plain(x, weight, backend, precision).backward(_received(grad_y), of_input, of_weight)
    return _packed(x, weight, *found)


@conv3x3_backward.register_fake
def _(grad_y: Tensor, x: Tensor, weight: Tensor, *rest: Any) -> Gradients:
    return _fake_gradients(x, weight, *rest[:2])


def _save_conv3x3(ctx: Any, inputs: Any, output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:2])
    ctx.has_bias, ctx.kernels = inputs[2] is not None, inputs[3:]


def _differentiate_conv3x3(context: Any, grad_y: Tensor) -> tuple[Tensor | None, ...]:
    wanted = _wanted(context)
    gradients = conv3x3_backward(grad_y, *context.saved_tensors, *wanted, *context.kernels)
    return *_unpacked(context, gradients, *wanted), None, None


conv3x3.register_fake(_fake_output)
conv3x3.register_autograd(_differentiate_conv3x3, setup_context=_save_conv3x3)
conv3x3_backward.register_autograd(launching.refuse_second_derivative)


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
    precision: str = "fp32",
) -> Tensor:
    """Is ``conv3x3`` of ``y = relu(batch_norm(x))``. Batch norm keeps x for its own gradient, so
    this does not keep y, and forms it again in the backward pass."""
    return _convolve(y, weight, bias, backend, precision)


def _save_after_norm(ctx: Any, inputs: Any, output: Tensor) -> None:
    _, weight, bias, *source = inputs[:-2]
    ctx.save_for_backward(weight, *source)
    ctx.has_bias, ctx.kernels = bias is not None, inputs[-2:]


def _differentiate_after_norm(context: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    wanted, (weight, x, scale, shift, moments) = _wanted(context), context.saved_tensors
    # The input's gradient needs only the input's shape.
    y = (
        batch_norm(x, scale, shift, None, moments, x.shape[0], True, context.kernels[0])[0]
        if wanted[1]
        else x
    )
    gradients = conv3x3_backward(grad, y, weight, *wanted, *context.kernels)
    return *_unpacked(context, gradients, *wanted), *[None] * 6


conv3x3_after_norm.register_fake(_fake_output)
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
    precision: str = "fp32",
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Returns h, the goodness, the pool indices and the statistics. ``moments`` is a fixed
    (2, C) mean and variance, in place of each group's own."""
    groups = groups_of(x, group_size)
    stored = to_stored(x)
    ones = per_channel(None, x.shape[1], 1, x)
    norm = launching.describe_batch_norm(
        groups, stored, fixed_statistics(moments, groups), ones, ones, False
    )
    launching.batch_norm(backend, norm)
    convolution = Convolution(
        backend, precision, groups, Input(stored, norm.statistics), weight, pool
    )
    goodness = weight.new_empty(len(x))
    indices = convolution.new_output(torch.uint8) if pool else None
    bias = None if bias is None else bias.contiguous()
    h = convolution.forward(Epilogue(bias, True, indices, goodness=goodness[:, None]))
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
    *rest: Any,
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
    precision: str = "fp32",
) -> tuple[Tensor, Tensor, Tensor]:
    groups, source, stored = groups_of(x, group_size), Input(to_stored(x), statistics), to_stored(h)
    grad_energy = (2 / h[0].numel() * grad_goodness)[:, None, None].repeat(1, 1, stored.shape[-1])
    pool = indices.numel() > 0
    grad_output = _received(
        grad_h,
        h=stored,
        pool_indices=indices if pool else None,
        grad_energy=grad_energy,
        cells=Cells(1, 1),
    )
    convolution = Convolution(backend, precision, groups, source, weight, pool)
    grad_x, gradients = convolution.backward(grad_output, of_input, of_weight)
    if grad_x is not None:
        ones = per_channel(None, x.shape[1], 1, x)
        norm = launching.describe_batch_norm(groups, source.x, statistics, ones, ones, False)
        grad_x = launching.batch_norm_backward(
            backend, replace(norm, batch_statistics=batch_statistics), grad_x
        ).grad_x
    return _packed(x, weight, grad_x, gradients)


@layer_backward.register_fake
def _(grad_h: Tensor, grad_goodness: Tensor, x: Tensor, weight: Tensor, *rest: Any) -> Gradients:
    return _fake_gradients(x, weight, *rest[5:7])


def _save_layer(ctx: Any, inputs: Any, output: Any) -> None:
    x, weight, bias, moments, ctx.group_size, _, *ctx.kernels = inputs
    h, _, indices, statistics = output
    ctx.save_for_backward(x, weight, h, indices, statistics)
    ctx.mark_non_differentiable(indices, statistics)
    ctx.has_bias, ctx.batch_statistics = bias is not None, moments is None


def _differentiate_layer(
    context: Any, grad_h: Tensor, grad_goodness: Tensor, *_: Any
) -> tuple[Tensor | None, ...]:
    wanted, settings = _wanted(context), (context.group_size, context.batch_statistics)
    gradients = layer_backward(
        grad_h, grad_goodness, *context.saved_tensors, *settings, *wanted, *context.kernels
    )
    return *_unpacked(context, gradients, *wanted), *[None] * 5


layer.register_autograd(_differentiate_layer, setup_context=_save_layer)
layer_backward.register_autograd(launching.refuse_second_derivative)


def teach_flop_counters() -> None:
    """Tells each running ``FlopCounterMode`` what these operations cost, as it counts PyTorch's.
    Registering that at import would import Triton."""

    def count(place: int, wanted: slice | None = None) -> Callable[..., int]:
        def flops(*arguments: Any, out_val: Any) -> int:
            x, weight = arguments[place : place + 2]
            passes = sum(arguments[wanted]) if wanted else 1
            return int(2 * passes * x.numel() // x.shape[1] * weight.numel())

        return flops

    ours = torch.ops.dfkernels
    for mode in _get_current_dispatch_mode_stack():
        getattr(getattr(mode, "counter", None), "flop_registry", {}).update(
            {
                ours.conv3x3: count(0),
                ours.layer: count(0),
                ours.conv3x3_backward: count(1, slice(3, 5)),
                ours.layer_backward: count(2, slice(9, 11)),
            }
        )
