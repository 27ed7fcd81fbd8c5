"""Converts between PyTorch's tensors and the kernels' operands, and runs the kernels."""

import threading
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Final, NoReturn

import torch
from torch import Tensor

from ..backends.cpu import CpuKernels, library
from ..backends.cpu.call import Context
from ..backends.operands import (
    Activation,
    BatchNorm,
    BatchNormBackward,
    Convolutions,
    Epilogue,
    Feedback,
    Forward,
    Gradients,
    GradOutput,
    Input,
    Kernels,
    Launch,
    MicroBatch,
    Update,
)
from ..method.geometry import CHANNEL_MULTIPLE, Geometry, pad_channels

Pair = Sequence[int]  # down and across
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
    _, channels, height, width = size
    strides = height * width * channels, 1, width * channels, channels
    return like.new_empty_strided(size, strides, dtype=dtype)


def from_stored(stored: Tensor, channels: int) -> Tensor:
    """Undoes ``to_stored``. The result is no view, so that autograd lets it change in place."""
    size = len(stored), channels, *stored.shape[2:4]
    if channels < stored.shape[-1]:
        return new_output(stored, *size).copy_(stored[:, 0, :, :, :channels].permute(0, 3, 1, 2))
    strides = stored.stride(0), 1, *stored.stride()[2:4]
    return stored.new_empty(0).set_(stored.untyped_storage(), 0, size, strides)


def refuse_second_derivative(context: Any, *gradients: Tensor) -> NoReturn:
    raise RuntimeError(
        "the fused kernels have no second derivative. Undo them with dfkernels.accelerate(model, "
        "backend='reference'), or give backend='reference' to the operation or the Trainer"
    )


def per_channel(values: Tensor | None, channels: int, default: float, like: Tensor) -> Tensor:
    """Returns a float32 value for each channel, padded."""
    if values is not None and channels == pad_channels(channels) and values.dtype == torch.float32:
        return values.contiguous()
    result = like.new_full((pad_channels(channels),), default, dtype=torch.float32)
    if values is not None:
        result[:channels] = values
    return result


def groups_of(x: Tensor, group_size: int) -> MicroBatch:
    return MicroBatch(len(x), 1, min(group_size, len(x)), 1)


def _kernels(
    backend: str, x: Tensor, precision: str = "fp32", convolutions: Convolutions = ()
) -> Kernels:
    if backend == "cpu":
        return CpuKernels(library.instruction_set(), precision, _scratch.context)
    from ..backends.triton import TritonKernels

    precision = precision if x.dtype == torch.float32 else PRECISIONS[x.dtype]
    return TritonKernels(convolutions, x.device, precision)


def _run(launches: Iterable[Launch]) -> None:
    for launch in launches:
        launch()


def geometry_of(
    x: Tensor, weight: Tensor, stride: Pair, padding: Pair, pool: bool = False
) -> Geometry:
    """A weight of one input channel on more of them is depthwise."""
    (channels, height, width), sizes = x.shape[1:], (*weight.shape[2:], *stride, *padding)
    return Geometry(
        channels,
        len(weight),
        height,
        width,
        pool,
        False,
        *sizes,
        depthwise=weight.shape[1] < channels,
    )  # type: ignore[misc]


def input_of(x: Tensor, groups: MicroBatch, geometry: Geometry) -> tuple[Input, Geometry]:
    """A few channels are read as planes, through statistics that change nothing."""
    if (
        geometry.in_channels >= CHANNEL_MULTIPLE // 2
        or geometry.depthwise
        or x.dtype != torch.float32
    ):
        return Input(to_stored(x)), geometry
    unit = x.new_ones(groups.groups, 3, geometry.in_channels)
    unit[:, 0] = 0
    return Input(x.contiguous(), unit), replace(geometry, planar=True)


class Convolution:
    """Runs the kernels of one convolution."""

    def __init__(
        self,
        backend: str,
        precision: str,
        groups: MicroBatch,
        geometry: Geometry,
        weight: Tensor,
        like: Tensor,
    ) -> None:
        self.groups, self.geometry, self.weight, self.like = (
            groups,
            geometry,
            weight.contiguous(),
            like,
        )
        self.kernels = _kernels(backend, like, precision, [(geometry, self.weight)])

    def new_output(self, dtype: torch.dtype | None = None) -> Tensor:
        return self.like.new_empty(self.groups.images, 1, *self.geometry.stored, dtype=dtype)

    def forward(self, source: Input, epilogue: Epilogue) -> Tensor:
        """Returns the stored h."""
        op = Forward(self.geometry, self.groups, source, self.weight, self.new_output(), epilogue)
        _run([*self.kernels.begin(None), *self.kernels.launches(op)])
        return op.h

    def dgrad(self, grad_output: GradOutput) -> Feedback:
        """Finds the stored gradient at the input, after any prologue."""
        geometry = self.geometry
        size = self.groups.images, 1, geometry.height, geometry.width, geometry.in_padded
        grad_input = self.like.new_empty(size)  # which also stands for the input, that is not read
        op = Feedback(
            geometry, geometry, self.groups, grad_output, Input(grad_input), grad_input, self.weight
        )
        _run([*self.kernels.begin(None), *self.kernels.launches(op)])
        return op

    def wgrad(self, source: Input, grad_output: GradOutput, dgrad: Feedback | None) -> Gradients:
        gradients = Gradients(
            torch.empty_like(self.weight), self.weight.new_empty(len(self.weight))
        )
        geometry = replace(self.geometry, planar=source.x.ndim == 4)
        _run(
            self.kernels.launches(
                Update(geometry, self.groups, source, grad_output, gradients), dgrad
            )
        )
        return gradients


def describe_batch_norm(
    micro_batch: MicroBatch,
    x: Tensor,
    statistics: Tensor | None,
    scale: Tensor,
    shift: Tensor,
    activation: int,
) -> BatchNorm:
    """Returns the operands for a stored ``x``. Without ``statistics`` it takes the groups' own."""
    table = (
        scale.new_empty(micro_batch.groups, 3, x.shape[-1]) if statistics is None else statistics
    )
    pixels = x.shape[2] * x.shape[3]
    return BatchNorm(
        micro_batch,
        pixels,
        x.shape[-1],
        x,
        table,
        scale,
        shift,
        Activation(activation),
        statistics is None,
    )


def batch_norm(backend: str, op: BatchNorm) -> None:
    _run(_kernels(backend, op.x).launches(op))


def batch_norm_backward(backend: str, forward: BatchNorm, grad_y: Tensor) -> BatchNormBackward:
    """Returns the operands, which then hold the gradients. A ``y`` means there was a residual."""
    sums = forward.scale.new_empty(forward.micro_batch.groups, 2, forward.channels)
    grad_residual = None if forward.y is None else torch.empty_like(grad_y)
    op = BatchNormBackward(forward, grad_y, sums, torch.empty_like(grad_y), grad_residual)
    _run(_kernels(backend, forward.x).launches(op))
    return op
