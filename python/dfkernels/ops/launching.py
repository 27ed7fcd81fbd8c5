"""Converts between PyTorch's tensors and the kernels' operands, and runs the training kernels."""

import threading
from collections.abc import Iterable
from dataclasses import replace
from typing import Final

import torch
from torch import Tensor

from ..backends.cpu import CpuKernels, library
from ..backends.cpu.call import Context
from ..backends.operands import (
    Anchors,
    BatchNorm,
    BatchNormBackward,
    Feedback,
    Forward,
    GradOutput,
    Input,
    Kernels,
    Launch,
    MicroBatch,
    ParameterState,
    StepState,
    Update,
)
from ..method.architecture import LayerShape, pad_channels

GROUP_SIZE: Final = 16  # where no statistics set one; it only cuts the work into parts
PRECISIONS: Final = {torch.float32: "fp32", torch.bfloat16: "bf16", torch.float16: "fp16"}


class _Scratch(threading.local):
    """Keeps the C++ kernels' scratch memory from call to call, for each thread."""

    def __init__(self) -> None:
        self.context = Context()


_scratch = _Scratch()


def scratch_bytes() -> int:
    """Returns the scratch memory that the C++ kernels keep for this thread."""
    return _scratch.context.scratch_bytes


def to_stored(x: Tensor) -> Tensor:
    """Returns (B, C, H, W) as (B, 1, H, W, padded C). Channels-last input is seldom copied."""
    last, extra = x.permute(0, 2, 3, 1), pad_channels(x.shape[1]) - x.shape[1]
    return (torch.constant_pad_nd(last, (0, extra)) if extra else last).contiguous()[:, None]


def new_output(like: Tensor, *size: int, dtype: torch.dtype | None = None) -> Tensor:
    """Returns an empty (B, C, H, W) tensor with the strides of every result of ``ops``."""
    return like.new_empty(size[0], *size[2:], size[1], dtype=dtype).permute(0, 3, 1, 2)


def from_stored(stored: Tensor, channels: int) -> Tensor:
    """Undoes ``to_stored``. The result is no view, so that autograd lets it change in place."""
    size = len(stored), channels, *stored.shape[2:4]
    if channels < stored.shape[-1]:
        return new_output(stored, *size).copy_(stored[:, 0, :, :, :channels].permute(0, 3, 1, 2))
    strides = stored.stride(0), 1, *stored.stride()[2:4]
    return stored.new_empty(0).set_(stored.untyped_storage(), 0, size, strides)


def per_channel(values: Tensor | None, channels: int, default: float, like: Tensor) -> Tensor:
    """Returns a float32 value for each channel, padded."""
    result = like.new_full((pad_channels(channels),), default, dtype=torch.float32)
    if values is not None:
        result[:channels] = values
    return result


def identity_statistics(micro_batch: MicroBatch, channels: int, like: Tensor) -> Tensor:
    table = like.new_ones(micro_batch.groups, 3, channels, dtype=torch.float32)
    table[:, 0] = 0
    return table


def groups_of(x: Tensor, group_size: int) -> MicroBatch:
    return MicroBatch(len(x), 1, min(group_size, len(x)), 1)


def _kernels(backend: str, x: Tensor, weight: Tensor, shape: LayerShape | None = None) -> Kernels:
    weights = [weight, weight]  # a hidden layer has the index 1
    if backend == "cpu":
        return CpuKernels(weights, library.instruction_set(), _scratch.context)
    from ..backends.triton import TritonKernels

    return TritonKernels([shape] if shape else [], weights, PRECISIONS[x.dtype])


def _run(launches: Iterable[Launch]) -> None:
    for launch in launches:
        launch()


def _shape(x: Tensor, weight: Tensor, pool: bool) -> LayerShape:
    return LayerShape(1, weight.shape[1], len(weight), x.shape[2], x.shape[3], pool, scored=False)


def convolve(
    backend: str,
    micro_batch: MicroBatch,
    source: Input,
    weight: Tensor,
    bias: Tensor | None,
    pool: bool,
    relu: bool,
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """Runs the forward kernel, and returns the stored h, the goodness and the pool indices."""
    x, weight = source.x, weight.contiguous()
    shape = replace(_shape(x, weight, pool), scored=relu)
    h = x.new_empty(len(x), 1, *shape.stored)
    goodness = weight.new_empty(len(x)) if relu else None
    indices = torch.empty_like(h, dtype=torch.uint8) if pool else None
    bias = weight.new_zeros(len(weight)) if bias is None else bias.contiguous()
    op = Forward(
        shape,
        micro_batch,
        source,
        bias,
        h,
        None if goodness is None else goodness[:, None],
        indices,
        relu=relu,
    )
    kernels = _kernels(backend, x, weight, shape)
    _run([*kernels.begin(None), *kernels.forward(op)])
    return h, goodness, indices


def dense_grad_output(
    micro_batch: MicroBatch,
    grad_h: Tensor,
    h: Tensor | None = None,
    indices: Tensor | None = None,
    grad_energy: Tensor | None = None,
) -> GradOutput:
    """Presents a dense gradient as that of one upper loss, with no batch norm in between. Without
    an ``h`` there was no ReLU."""
    channels = grad_h.shape[-1]
    statistics = identity_statistics(micro_batch, channels, grad_h)
    return GradOutput(
        grad_h if h is None else h,
        indices,
        hardest=None,
        grad_energy=grad_energy,
        upper_losses=1,
        grad_inputs=grad_h[None],
        sums=statistics.new_zeros(1, micro_batch.groups, 2, channels),
        statistics=statistics,
        dense=True,
        dense_grad_inputs=True,
        all_negatives=True,
        relu=h is not None,
        saturate=False,
    )


def convolve_backward(
    backend: str,
    micro_batch: MicroBatch,
    source: Input,
    weight: Tensor,
    grad_output: GradOutput,
    of_input: bool,
    of_weight: bool,
) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
    """Runs the feedback and update kernels, and returns the gradients that were asked for: at the
    stored, normalised input; and of the weight and the bias."""
    x, weight = source.x, weight.contiguous()
    # With one cell, the anchored form's one row is live and has a grad_energy for each channel.
    shape = replace(_shape(x, weight, grad_output.pool_indices is not None), cells=1)
    kernels = _kernels(backend, x, weight, shape)
    grad_input = grad_weight = grad_bias = dgrad = None
    if of_input:
        grad_input = torch.empty_like(x)
        dgrad = Feedback(shape, shape, micro_batch, grad_output, source, grad_input, None, 1.0)
        _run([*kernels.begin(None), *kernels.feedback(dgrad)])
    if of_weight:
        grad_weight, grad_bias = weight.new_empty(weight.shape), weight.new_empty(len(weight))
        idle = StepState(
            x.new_zeros(1, dtype=torch.int64),
            weight.new_zeros(4, dtype=torch.float64),
            weight.new_zeros(3),
            x.new_zeros(1, dtype=torch.int32),
        )
        wgrad = Update(
            shape,
            ParameterState(weight, grad=grad_weight),
            ParameterState(grad_bias, grad=grad_bias),  # its value is never read
            embedding=ParameterState(),
            anchors=ParameterState(),
            offsets=ParameterState(),
            running_mean=None,
            running_var=None,
            moments=None,
            step_state=idle,
            micro_batch=micro_batch,
            input=source,
            grad_output=grad_output,
            anchoring=Anchors(),
            batch=len(x),
            scale=1.0,
            accumulate=False,
            apply=False,
        )
        _run(kernels.update(wgrad, dgrad))
    return grad_input, grad_weight, grad_bias


def describe_batch_norm(
    micro_batch: MicroBatch,
    x: Tensor,
    statistics: Tensor | None,
    scale: Tensor,
    shift: Tensor,
    relu: bool,
) -> BatchNorm:
    """Returns the operands for a stored ``x``. Without ``statistics`` it takes the groups' own."""
    table = (
        scale.new_empty(micro_batch.groups, 3, x.shape[-1]) if statistics is None else statistics
    )
    pixels = x.shape[2] * x.shape[3]
    return BatchNorm(
        micro_batch, pixels, x.shape[-1], x, table, scale, shift, relu, statistics is None
    )


def batch_norm(backend: str, op: BatchNorm) -> None:
    _run(_kernels(backend, op.x, op.scale).batch_norm(op))


def batch_norm_backward(backend: str, forward: BatchNorm, grad_y: Tensor) -> BatchNormBackward:
    """Returns the operands, which then hold the gradients. A ``y`` means there was a residual."""
    sums = forward.scale.new_empty(forward.micro_batch.groups, 2, forward.channels)
    grad_residual = None if forward.y is None else torch.empty_like(grad_y)
    op = BatchNormBackward(forward, grad_y, sums, torch.empty_like(grad_y), grad_residual)
    _run(_kernels(backend, forward.x, forward.scale).batch_norm_backward(op))
    return op
