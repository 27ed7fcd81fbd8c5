"""Computes batch norm, a residual sum and an activation in one pass, and their gradients in two.

Forward   reads x and any residual; writes each group's statistics, and y
Backward  reads x and grad_y, and y after a residual; writes grad_x, any grad_residual, and each
          group's sums
Never in memory: the normalised x, or the sum before the activation
"""

import triton
import triton.language as tl
from torch import Tensor

from ...operands import BatchNorm, BatchNormBackward, MicroBatch
from ..blocks.activation import activate, activation_backward
from ..blocks.rows import find_run, group_extent, load_statistics
from ..blocks.signature import Block, Padded, Read, Size, Written, kernel
from ..blocks.sums import store_moments
from ..runtime.launch import Builder
from ..runtime.tiles import runs_of
from . import statistics


@triton.jit
def find_block(
    before: Block, start: Block, end: Block, channel: Block, channels: Block, BLOCK_P: tl.constexpr
) -> Block:
    """Returns the offsets and the mask of some positions in a group that starts at ``before``."""
    position = (start + tl.arange(0, BLOCK_P))[:, None]
    mask = (position < end) & (channel < channels)[None, :]
    return (before + position) * channels + channel[None, :], mask


@triton.jit
def load_line(line_ptr: Block, channel: Block, channels: Block) -> Block:
    return tl.load(line_ptr + channel, channel < channels, other=0.0)[None, :]


@kernel()
def measure_kernel(
    x_ptr: Read,
    moments_ptr: Written,
    images: Size,
    group_size: Size,
    pixels: Size,
    length: Size,
    channels: Padded,
    BLOCK_P: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    group, run, begin, end, channel = find_run(
        images, group_size, pixels, length, channels, BLOCK_C
    )
    before = group.to(tl.int64) * group_size * pixels
    counts = tl.zeros((BLOCK_P, BLOCK_C), tl.float32)
    means, spreads = counts, counts
    for start in range(begin, end, BLOCK_P):  # Welford's update, in each lane
        offsets, mask = find_block(before, start, end, channel, channels, BLOCK_P)
        x = tl.load(x_ptr + offsets, mask, other=0.0).to(tl.float32)
        gaps = tl.where(mask, x - means, 0.0)
        counts += mask.to(tl.float32)
        means += gaps / tl.maximum(counts, 1.0)
        spreads += gaps * (x - means)
    count = tl.sum(counts, axis=0)
    mean = tl.sum(counts * means, axis=0) / tl.maximum(count, 1.0)
    spreads += counts * (means - mean[None, :]) * (means - mean[None, :])
    moments_ptr += run * (3 * channels)
    store_moments(moments_ptr, channel, channels, count, mean, tl.sum(spreads, axis=0))


def measure(
    builder: Builder, x: Tensor, batch: MicroBatch, pixels: int, channels: int
) -> tuple[Tensor, int]:
    """Returns the parts of the statistics, and how many each group has."""
    runs = runs_of(builder.target, batch, pixels, channels)
    moments = builder.scratch("moments", batch.groups * runs.in_group, 3, channels)
    builder.launch(
        measure_kernel,
        runs.programs,
        x_ptr=x,
        moments_ptr=moments,
        images=batch.images,
        group_size=batch.group_size,
        pixels=pixels,
        length=runs.length,
        channels=channels,
        BLOCK_P=runs.block_positions,
        BLOCK_C=runs.block_channels,
    )
    return moments, runs.in_group


@kernel()
def batch_norm_kernel(
    x_ptr: Read,
    statistics_ptr: Read,
    scale_ptr: Read,
    shift_ptr: Read,
    residual_ptr: Read,
    y_ptr: Written,
    images: Size,
    group_size: Size,
    pixels: Size,
    length: Size,
    channels: Padded,
    HAS_RESIDUAL: tl.constexpr,
    ACTIVATION: tl.constexpr,
    BLOCK_P: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    group, _run, begin, end, channel = find_run(
        images, group_size, pixels, length, channels, BLOCK_C
    )
    before = group.to(tl.int64) * group_size * pixels
    mean, gain = load_statistics(statistics_ptr, group, channel, channels)
    gain *= load_line(scale_ptr, channel, channels)
    shift = load_line(shift_ptr, channel, channels)
    for start in range(begin, end, BLOCK_P):
        offsets, mask = find_block(before, start, end, channel, channels, BLOCK_P)
        z = (tl.load(x_ptr + offsets, mask, other=0.0).to(tl.float32) - mean) * gain + shift
        if HAS_RESIDUAL:
            z += tl.load(residual_ptr + offsets, mask, other=0.0).to(tl.float32)
        tl.store(y_ptr + offsets, activate(z, ACTIVATION).to(y_ptr.dtype.element_ty), mask)


def forward(op: BatchNorm, builder: Builder) -> None:
    batch = op.micro_batch
    if op.batch_statistics:
        moments, in_group = measure(builder, op.x, batch, op.pixels, op.channels)
        statistics.merge(builder, moments, in_group, op.statistics)
    if op.y is None:
        return
    runs = runs_of(builder.target, batch, op.pixels, op.channels)
    builder.launch(
        batch_norm_kernel,
        runs.programs,
        x_ptr=op.x,
        statistics_ptr=op.statistics,
        scale_ptr=op.scale,
        shift_ptr=op.shift,
        residual_ptr=op.residual,
        y_ptr=op.y,
        images=batch.images,
        group_size=batch.group_size,
        pixels=op.pixels,
        length=runs.length,
        channels=op.channels,
        HAS_RESIDUAL=op.residual is not None,
        ACTIVATION=op.activation.name.lower(),
        BLOCK_P=runs.block_positions,
        BLOCK_C=runs.block_channels,
    )


@kernel()
def batch_norm_backward_kernel(
    x_ptr: Read,
    statistics_ptr: Read,
    scale_ptr: Read,
    shift_ptr: Read,
    y_ptr: Read,
    grad_y_ptr: Read,
    sums_ptr: Read,
    parts_ptr: Written,
    grad_x_ptr: Written,
    grad_residual_ptr: Written,
    images: Size,
    group_size: Size,
    pixels: Size,
    length: Size,
    channels: Padded,
    SUMMING: tl.constexpr,  # this is the first pass, which writes only the parts of the sums
    HAS_RESIDUAL: tl.constexpr,
    BATCH_STATISTICS: tl.constexpr,
    ACTIVATION: tl.constexpr,
    BLOCK_P: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    group, run, begin, end, channel = find_run(
        images, group_size, pixels, length, channels, BLOCK_C
    )
    before = group.to(tl.int64) * group_size * pixels
    mean, inverse_std = load_statistics(statistics_ptr, group, channel, channels)
    scale, shift = load_line(scale_ptr, channel, channels), load_line(shift_ptr, channel, channels)
    plain = tl.zeros((BLOCK_P, BLOCK_C), tl.float32)
    weighted, gain = plain, inverse_std * scale
    if BATCH_STATISTICS and not SUMMING:
        n = group_extent(group, images, group_size)[1].to(tl.float32) * pixels
        sums_ptr += group.to(tl.int64) * (2 * channels)
        plain += load_line(sums_ptr, channel, channels) / n
        weighted += load_line(sums_ptr + channels, channel, channels) / n
    for start in range(begin, end, BLOCK_P):
        offsets, mask = find_block(before, start, end, channel, channels, BLOCK_P)
        centred = tl.load(x_ptr + offsets, mask, other=0.0).to(tl.float32) - mean
        if HAS_RESIDUAL:
            z = tl.load(y_ptr + offsets, mask, other=0.0).to(tl.float32)
        else:
            z = centred * gain + shift
        grad = tl.load(grad_y_ptr + offsets, mask, other=0.0).to(tl.float32)
        grad = activation_backward(grad, z, ACTIVATION)
        if SUMMING:
            plain += grad
            weighted += grad * centred * inverse_std
        else:
            grad_x = gain * (grad - plain - weighted * centred * inverse_std)
            tl.store(grad_x_ptr + offsets, grad_x.to(grad_x_ptr.dtype.element_ty), mask)
            if HAS_RESIDUAL:
                tl.store(grad_residual_ptr + offsets, grad.to(grad_x_ptr.dtype.element_ty), mask)
    if SUMMING:
        parts_ptr += run * (2 * channels) + channel
        tl.store(parts_ptr, tl.sum(plain, axis=0), channel < channels)
        tl.store(parts_ptr + channels, tl.sum(weighted, axis=0), channel < channels)


def backward(op: BatchNormBackward, builder: Builder) -> None:
    given, batch = op.forward, op.forward.micro_batch
    runs = runs_of(builder.target, batch, given.pixels, given.channels)
    parts = builder.scratch("norm sums", batch.groups, runs.in_group, 2, given.channels)
    for summing in (True, False):
        builder.launch(
            batch_norm_backward_kernel,
            runs.programs,
            x_ptr=given.x,
            statistics_ptr=given.statistics,
            scale_ptr=given.scale,
            shift_ptr=given.shift,
            y_ptr=given.y,
            grad_y_ptr=op.grad_y,
            sums_ptr=op.sums,
            parts_ptr=parts,
            grad_x_ptr=op.grad_x,
            grad_residual_ptr=op.grad_residual,
            images=batch.images,
            group_size=batch.group_size,
            pixels=given.pixels,
            length=runs.length,
            channels=given.channels,
            SUMMING=summing,
            HAS_RESIDUAL=op.grad_residual is not None,
            BATCH_STATISTICS=given.batch_statistics,
            ACTIVATION=given.activation.name.lower(),
            BLOCK_P=runs.block_positions,
            BLOCK_C=runs.block_channels,
        )
        if summing:
            statistics.add_parts(builder, parts, op.sums)
