"""Converts between PyTorch's tensors and the kernels' operands, and runs the kernels."""

import threading
from collections.abc import Iterable
from typing import Any, Final, NoReturn

import torch
from torch import Tensor

from ..backends.cpu import CpuKernels, library
from ..backends.cpu.call import Context
from ..backends.operands import (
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
from ..method.geometry import Geometry, pad_channels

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


class Convolution:
    """Runs the kernels of one convolution, on a stored input."""

    def __init__(
        self,
        backend: str,
        precision: str,
        groups: MicroBatch,
        source: Input,
        weight: Tensor,
        pool: bool = False,
    ) -> None:
        self.groups, self.source, self.weight = groups, source, weight.contiguous()
        _, _, height, width, _ = source.x.shape
        self.geometry = Geometry(weight.shape[1], len(weight), height, width, pool)
        self.kernels = _kernels(backend, source.x, precision, [(self.geometry, self.weight)])

    def new_output(self, dtype: torch.dtype | None = None) -> Tensor:
        return self.source.x.new_empty(self.groups.images, 1, *self.geometry.stored, dtype=dtype)

    def forward(self, epilogue: Epilogue) -> Tensor:
        """Returns the stored h."""
        op = Forward(
            self.geometry, self.groups, self.source, self.weight, self.new_output(), epilogue
        )
        _run([*self.kernels.begin(None), *self.kernels.launches(op)])
        return op.h

    def backward(
        self, grad_output: GradOutput, of_input: bool, of_weight: bool
    ) -> tuple[Tensor | None, Gradients | None]:
        """Returns those that are asked for: the stored gradient at the input, after any
        normalisation, and the gradients of the weight and the bias."""
        geometry, source, weight = self.geometry, self.source, self.weight
        grad_input = gradients = dgrad = None
        if of_input:
            grad_input = torch.empty_like(source.x)
            dgrad = Feedback(
                geometry, geometry, self.groups, grad_output, source, grad_input, weight
            )
            _run([*self.kernels.begin(None), *self.kernels.launches(dgrad)])
        if of_weight:
            gradients = Gradients(weight.new_empty(weight.shape), weight.new_empty(len(weight)))
            wgrad = Update(geometry, self.groups, source, grad_output, gradients)
            _run(self.kernels.launches(wgrad, dgrad))
        return grad_input, gradients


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
    _run(_kernels(backend, op.x).launches(op))


def batch_norm_backward(backend: str, forward: BatchNorm, grad_y: Tensor) -> BatchNormBackward:
    """Returns the operands, which then hold the gradients. A ``y`` means there was a residual."""
    sums = forward.scale.new_empty(forward.micro_batch.groups, 2, forward.channels)
    grad_residual = None if forward.y is None else torch.empty_like(grad_y)
    op = BatchNormBackward(forward, grad_y, sums, torch.empty_like(grad_y), grad_residual)
    _run(_kernels(backend, forward.x).launches(op))
    return op
