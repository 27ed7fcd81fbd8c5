"""Registers the convolution and the fused layer with ``torch.library``.

An operation cannot return ``None``, so a result that is missing is a tensor of no elements.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack

from ..backends import operands
from ..backends.operands import Activation, Cells, Epilogue, GradOutput, Input
from ..method.geometry import Geometry, pad_channels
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
from .normalisation import batch_norm_backward, factors_of, fixed_statistics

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
    of_bias = context.has_bias and _is_wanted(context, 2)
    return _is_wanted(context, 0), _is_wanted(context, 1) or of_bias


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


def _received(grad: Tensor, **more: Any) -> GradOutput:
    """Presents autograd's gradient. It may overflow in float16, which loss scaling must see."""
    return GradOutput(upper_losses=1, grad_inputs=to_stored(grad)[None], saturate=False, **more)


def _prologue(
    x: Tensor,
    geometry: Geometry,
    backend: str,
    scale: Tensor | None,
    shift: Tensor | None,
    statistics: Tensor | None,
    activation: int,
) -> tuple[Input, Geometry]:
    if statistics is None:
        return launching.input_of(x, groups_of(x, GROUP_SIZE), geometry)
    stored, factors = to_stored(x), factors_of(x, scale, shift)
    if backend != "cpu" or not geometry.is_usual:
        more: Any = dict(zip(("scale", "shift"), factors, strict=True))
        return Input(stored, statistics, activation=Activation(activation), **more), geometry
    # Winograd's transform reads each pixel more than twice, so this is applied once before it.
    norm = launching.describe_batch_norm(
        groups_of(x, len(x)), stored, statistics, *factors, activation
    )
    launching.batch_norm(backend, replace(norm, y=(y := torch.empty_like(stored))))
    return Input(y), geometry


@torch.library.custom_op("dfkernels::conv2d", mutates_args=())
def conv2d(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    scale: Tensor | None,
    shift: Tensor | None,
    statistics: Tensor | None,
    activation: int,
    batch_statistics: bool,
    stride: Sequence[int],
    padding: Sequence[int],
    backend: str,
    precision: str,
) -> Tensor:
    """With ``statistics``, it convolves ``activation(batch_norm(x))``, which is never kept."""
    geometry = launching.geometry_of(x, weight, stride, padding)
    source, geometry = _prologue(x, geometry, backend, scale, shift, statistics, activation)
    groups = groups_of(x, GROUP_SIZE if statistics is None else len(x))
    epilogue = Epilogue(None if bias is None else bias.contiguous())
    h = Convolution(backend, precision, groups, geometry, weight, x).forward(source, epilogue)
    return from_stored(h, len(weight))


@conv2d.register_fake
def _(x: Tensor, weight: Tensor, *rest: Any) -> Tensor:
    axes = zip(x.shape[2:], weight.shape[2:], *rest[6:8], strict=True)
    sides = [(side + 2 * padding - taps) // stride + 1 for side, taps, stride, padding in axes]
    return new_output(x, x.shape[0], weight.shape[0], *sides)


@torch.library.custom_op("dfkernels::conv2d_backward", mutates_args=())
def conv2d_backward(
    grad_y: Tensor,
    x: Tensor,
    weight: Tensor,
    of_input: bool,
    of_weight: bool,
    scale: Tensor | None,
    shift: Tensor | None,
    statistics: Tensor | None,
    activation: int,
    stride: Sequence[int],
    padding: Sequence[int],
    backend: str,
    precision: str,
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the gradients at the input, after any prologue, and of the weight and the bias."""
    geometry, grad_output = launching.geometry_of(x, weight, stride, padding), _received(grad_y)
    groups = groups_of(x, GROUP_SIZE if statistics is None else len(x))
    convolution, gradients = Convolution(backend, precision, groups, geometry, weight, x), None
    dgrad = convolution.dgrad(grad_output) if of_input else None
    if of_weight:
        source = _prologue(x, geometry, backend, scale, shift, statistics, activation)[0]
        gradients = convolution.wgrad(source, grad_output, dgrad)
    return _packed(x, weight, dgrad and dgrad.grad_input, gradients)


@conv2d_backward.register_fake
def _(grad_y: Tensor, x: Tensor, weight: Tensor, *rest: Any) -> Gradients:
    return _fake_gradients(x, weight, *rest[:2])


def _save_conv2d(ctx: Any, inputs: Any, output: Tensor) -> None:
    x, weight, bias, scale, shift, statistics, ctx.activation, ctx.batch_statistics, *ctx.rest = (
        inputs
    )
    ctx.save_for_backward(x, weight, scale, shift, statistics)
    ctx.has_bias = bias is not None


def _differentiate_conv2d(context: Any, grad_y: Tensor) -> tuple[Tensor | None, ...]:
    x, weight, scale, shift, statistics = context.saved_tensors
    (of_input, of_weight), of_factors = _wanted(context), context.needs_input_grad[3:5]
    wanted, prologue = (of_input or any(of_factors), of_weight), (scale, shift, statistics)
    found = conv2d_backward(
        grad_y, x, weight, *wanted, *prologue, context.activation, *context.rest
    )
    grad_x, *own = _unpacked(context, found, *wanted)
    factors = [None, None]
    if statistics is not None and grad_x is not None:
        settings = x.shape[0], context.activation, context.batch_statistics, context.rest[2]
        grad_x, *factors, _ = batch_norm_backward(
            grad_x, x, scale, shift, None, statistics, *settings
        )
        factors = [
            each if needed else None for each, needed in zip(factors, of_factors, strict=True)
        ]
    return grad_x if of_input else None, *own, *factors, *[None] * 7


conv2d.register_autograd(_differentiate_conv2d, setup_context=_save_conv2d)
conv2d_backward.register_autograd(launching.refuse_second_derivative)


def convolve(x: Tensor, weight: Tensor, bias: Tensor | None, *rest: Any) -> Tensor:
    """Is ``conv2d`` without a prologue."""
    result: Tensor = conv2d(x, weight, bias, None, None, None, 0, False, *rest)
    return result


# The third release had this operation, and programs that were exported with it name it.
torch.library.define(
    "dfkernels::conv3x3",
    "(Tensor x, Tensor weight, Tensor? bias, str backend, str precision='fp32') -> Tensor",
)


@torch.library.impl("dfkernels::conv3x3", "CompositeImplicitAutograd")
def _(
    x: Tensor, weight: Tensor, bias: Tensor | None, backend: str, precision: str = "fp32"
) -> Tensor:
    return convolve(x, weight, bias, (1, 1), (1, 1), backend, precision)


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
    geometry = launching.geometry_of(x, weight, (1, 1), (1, 1), pool)
    convolution = Convolution(backend, precision, groups, geometry, weight, x)
    goodness = weight.new_empty(len(x))
    indices = convolution.new_output(torch.uint8) if pool else None
    bias = None if bias is None else bias.contiguous()
    epilogue = Epilogue(bias, True, indices, goodness=goodness[:, None])
    h = convolution.forward(Input(stored, norm.statistics), epilogue)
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
    geometry = launching.geometry_of(x, weight, (1, 1), (1, 1), pool)
    convolution = Convolution(backend, precision, groups, geometry, weight, x)
    dgrad = convolution.dgrad(grad_output) if of_input else None
    gradients = convolution.wgrad(source, grad_output, dgrad) if of_weight else None
    grad_x = dgrad and dgrad.grad_input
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

    def count(place: int, on_input: bool, wanted: slice | None = None) -> Callable[..., int]:
        def flops(*arguments: Any, out_val: Any) -> int:
            x, weight = arguments[place : place + 2]
            y = x if on_input else arguments[0] if wanted else out_val
            passes = sum(arguments[wanted]) if wanted else 1
            return int(2 * passes * y.numel() // y.shape[1] * weight.numel())

        return flops

    ours = torch.ops.dfkernels
    for mode in _get_current_dispatch_mode_stack():
        getattr(getattr(mode, "counter", None), "flop_registry", {}).update(
            {
                ours.conv2d: count(0, False),
                ours.layer: count(0, True),
                ours.conv2d_backward: count(1, False, slice(3, 5)),
                ours.layer_backward: count(2, True, slice(9, 11)),
            }
        )
