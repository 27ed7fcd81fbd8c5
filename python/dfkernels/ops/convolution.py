"""Defines the convolution as an operation, with any batch norm and activation before it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Final

import torch
from torch import Tensor

from ..backends.operands import (
    BatchNorm,
    Epilogue,
    Feedback,
    Forward,
    Gradients,
    GradOutput,
    Input,
    MicroBatch,
    Update,
)
from ..method.geometry import CHANNEL_MULTIPLE, Geometry
from . import normalisation
from .binding import Queue, Results, launch
from .normalisation import factors_of, fixed_statistics
from .registration import cropped, groups_of, padded, register, stored

Pair = Sequence[int]  # down and across
GROUP_SIZE: Final = 16  # where no statistics set one; it only cuts the work into parts


def geometry_of(
    queue: Queue, channels: int, x: Tensor, weight: Tensor, *sizes: Pair, **more: Any
) -> Geometry:
    """Takes the stride and the padding, and also tells the queue of the convolution. A weight of
    too few input channels is depthwise."""
    plain: Any = channels, weight.shape[0], *x.shape[2:], False, False, *weight.shape[2:]
    geometry = Geometry(*plain, *sizes[0], *sizes[1], depthwise=bool(weight.shape[1] < channels))  # type: ignore[misc]
    queue.convolution = replace(geometry, **more), weight
    return queue.convolution[0]


def add_backward(
    queue: Queue, groups: MicroBatch, source: Input, grad_output: GradOutput, wanted: Sequence[bool]
) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
    """Returns those wanted of the gradient at the input, after any prologue, and the gradients of
    the weight and the bias."""
    (geometry, weight), grad_x = queue.convolution, None
    if wanted[0]:
        grad_x = queue.new_map(groups.images, geometry.in_padded, geometry.height, geometry.width)
        place = stored(grad_x)  # which also stands for the input, that is not read
        queue.add(Feedback(geometry, geometry, groups, grad_output, Input(place), place, weight))
    if not wanted[1]:
        return grad_x, None, None
    found = Gradients(queue.new(*weight.shape), queue.new(weight.shape[0]))
    geometry = replace(geometry, planar=source.x.ndim == 4)
    queue.add(Update(geometry, groups, source, grad_output, found))
    return grad_x, found.weight, found.bias


def received(grad: Tensor, **more: Any) -> GradOutput:
    """Presents autograd's gradient. It may overflow in float16, which loss scaling must see."""
    return GradOutput(upper_losses=1, grad_inputs=stored(grad)[None], saturate=False, **more)


def as_results(x: Tensor, weight: Tensor, found: Results) -> Any:
    """Returns the gradient of x and the other results as an operation must."""
    grad_x = x.new_empty(0) if found[0] is None else cropped(found[0], x.shape[1])
    return grad_x, *[weight.new_empty(0) if each is None else each for each in found[1:]]


def _is_wanted(context: Any, index: int) -> bool:
    """Tells whether this backward pass uses the gradient of one of the first tensor arguments.
    ``needs_input_grad`` stays true for a weight if ``autograd.grad`` asks only for the input."""
    if not context.needs_input_grad[index]:
        return False
    try:
        return bool(torch._C._will_engine_execute_node(context.next_functions[index][0]))
    except (AttributeError, RuntimeError):  # it raises for a leaf that `autograd.grad` asks for
        return True


def wanted_by(context: Any) -> tuple[bool, bool]:
    """Tells whether the input's gradient is wanted, and whether the weight's or the bias's is."""
    return _is_wanted(context, 0), _is_wanted(context, 1) or _is_wanted(context, 2)


def kept(gradients: Sequence[Tensor], *needed: bool) -> list[Tensor | None]:
    return [each if keep else None for each, keep in zip(gradients, needed, strict=True)]


def _operands(x: Tensor, weight: Tensor, norm: tuple[Tensor | None, ...] | None) -> tuple[Any, ...]:
    """Returns x, the weight, the scale, the shift, the statistics and x's channels, as a body takes
    them. A few channels are read as planes, through statistics that change nothing."""
    channels, weight = x.shape[1], weight.contiguous()
    if norm:
        return padded(x), weight, *factors_of(x, *norm[:2]), norm[2], channels
    if weight.shape[1] < channels or channels >= CHANNEL_MULTIPLE // 2 or x.dtype != torch.float32:
        return padded(x), weight, None, None, None, channels
    unit = x.new_ones(groups_of(x, GROUP_SIZE).groups, 3, channels)
    unit[:, 0] = 0
    return x.contiguous(), weight, None, None, unit, channels


def _source(queue: Queue, norm: BatchNorm, x: Tensor, loads: bool = True) -> Input:
    """Returns the input with a batch norm as its prologue, and takes any statistics it needs."""
    if loads and queue.backend == "cpu" and queue.convolution[0].is_usual:
        # Winograd's transform reads each pixel more than twice, so this is applied once before it.
        queue.add(replace(norm, y=(y := stored(queue.new_map(*x.shape)))))
        return Input(y)
    if norm.batch_statistics:
        queue.add(norm)
    factors: Any = {"scale": norm.scale, "shift": norm.shift, "activation": norm.activation}
    return Input(norm.x, norm.statistics, **factors)


def _forward(queue: Queue, x: Tensor, weight: Tensor, *rest: Any) -> Results:
    scale, shift, statistics, channels, bias, activation, stride, padding = rest
    planar = scale is None and statistics is not None
    geometry = geometry_of(queue, channels, x, weight, stride, padding, planar=planar)
    if scale is None:
        groups, table = groups_of(x, GROUP_SIZE), None
        source = Input(x if planar else stored(x), statistics)
    else:
        norm = normalisation.describe(queue, x, scale, shift, statistics, x.shape[0], activation)
        groups, table, source = norm.micro_batch, norm.statistics, _source(queue, norm, x)
    y = queue.new_map(x.shape[0], geometry.out_padded, geometry.out_height, geometry.out_width)
    queue.add(Forward(geometry, groups, source, weight, stored(y), Epilogue(bias)))
    return y, table


def _conv2d(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    scale: Tensor | None,
    shift: Tensor | None,
    moments: Tensor | None,
    normalise: bool,
    activation: int,
    stride: Sequence[int],
    padding: Sequence[int],
    backend: str,
    precision: str,
) -> tuple[Tensor, Tensor]:
    """With ``normalise`` it convolves ``activation(batch_norm(x))``, which is never kept, and also
    returns the statistics."""
    norm = (scale, shift, fixed_statistics(moments, x, x.shape[0])) if normalise else None
    rest = None if bias is None else bias.contiguous(), activation, (*stride,), (*padding,)
    y, statistics = launch(_forward, backend, precision, *_operands(x, weight, norm), *rest)
    return cropped(y, weight.shape[0]), statistics if normalise else weight.new_empty(0)


def _backward(queue: Queue, x: Tensor, weight: Tensor, *rest: Any) -> Results:
    scale, shift, statistics, channels, grad_y, wanted, measured, activation, *sizes = rest
    geometry_of(queue, channels, x, weight, *sizes)
    if scale is None:
        source = Input(stored(x)) if statistics is None else Input(x, statistics)
        groups = groups_of(x, GROUP_SIZE)
        return *add_backward(queue, groups, source, received(grad_y), wanted), None
    norm = normalisation.describe(queue, x, scale, shift, statistics, x.shape[0], activation)
    source = _source(queue, norm, x, loads=wanted[1])
    grad_x, *own = add_backward(queue, norm.micro_batch, source, received(grad_y), wanted)
    if grad_x is None:
        return None, *own, None
    norm = replace(norm, batch_statistics=measured)
    return grad_x, *own, normalisation.add_backward(queue, norm, grad_x, grad_x)


def _conv2d_backward(
    grad_y: Tensor,
    x: Tensor,
    weight: Tensor,
    scale: Tensor | None,
    shift: Tensor | None,
    statistics: Tensor | None,
    of_input: bool,
    of_weight: bool,
    batch_statistics: bool,
    activation: int,
    stride: Sequence[int],
    padding: Sequence[int],
    backend: str,
    precision: str,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Returns the gradients of x, the weight and the bias, and any batch norm's sums."""
    operands = _operands(x, weight, None if statistics is None else (scale, shift, statistics))
    rest = (of_input, of_weight), batch_statistics, activation, (*stride,), (*padding,)
    found = launch(_backward, backend, precision, *operands, padded(grad_y), *rest)
    return as_results(x, weight, found)


def _save(context: Any, inputs: Any, output: Any) -> None:
    x, weight, _, scale, shift, moments, normalise, *rest = inputs
    context.save_for_backward(x, weight, scale, shift, output[1] if normalise else None)
    context.mark_non_differentiable(output[1])
    context.set_materialize_grads(False)
    context.settings = moments is None, *rest


def _differentiate(context: Any, grad_y: Tensor | None, _: Any) -> tuple[Tensor | None, ...]:
    if grad_y is None:
        return (None,) * len(context.needs_input_grad)
    (of_input, of_weight), needs = wanted_by(context), context.needs_input_grad
    wanted = of_input or needs[3] or needs[4], of_weight
    *found, sums = conv2d_backward(grad_y, *context.saved_tensors, *wanted, *context.settings)
    own, factors = kept(found, of_input, of_weight, of_weight and needs[2]), [None, None]
    if needs[3] or needs[4]:
        factors = kept(normalisation.grad_factors(sums, found[0].shape[1]), *needs[3:5])  # type: ignore[assignment]
    return *own, *factors, *[None] * 7


conv2d = register(_conv2d, _save, _differentiate)
conv2d_backward = register(_conv2d_backward)


def convolve(x: Tensor, weight: Tensor, bias: Tensor | None, *rest: Any) -> Tensor:
    """Is ``conv2d`` without a prologue."""
    result: Tensor = conv2d(x, weight, bias, None, None, None, False, 0, *rest)[0]
    return result
