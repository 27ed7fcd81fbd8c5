"""Finishes sums and statistics from the parts that programs left, and moves the running ones."""

import triton
import triton.language as tl
from torch import Tensor
from triton import cdiv
from triton.language import constexpr

from ....method import equations
from ... import operands
from ...operands import MicroBatch, Optimiser
from ..blocks.rows import find_block, group_extent
from ..blocks.signature import Block, Channels, Read, Size, Written, kernel
from ..blocks.sums import add_up, report_fault
from ..runtime.launch import Builder

EPSILON, BAD_PIXEL = constexpr(equations.EPSILON), constexpr(operands.BAD_PIXEL)


@kernel("sums_ptr")
def add_parts_kernel(
    parts_ptr: Read,  # (groups, parts, width)
    sums_ptr: Written,  # (groups, width)
    parts: Size,
    width: Size,
    scale: Block,
    BLOCK_P: constexpr,
    BLOCK_C: constexpr,
) -> None:
    """Every column's parts are added in the same order, so the goodness of equal rows ties."""
    group, column = find_block(width, 1, BLOCK_C)
    first = parts_ptr + group.to(tl.int64) * parts * width + column
    total = add_up(first, column < width, parts, width, BLOCK_P)
    tl.store(sums_ptr + group * width + column, total * scale, column < width)


def add_parts(builder: Builder, parts: Tensor, sums: Tensor | None, scale: float = 1.0) -> None:
    groups, count, width = parts.flatten(2).shape
    tall, wide = builder.block(128, count), builder.block(16, width, most=1024)
    programs = groups * cdiv(width, wide)
    builder.launch(add_parts_kernel, programs, [parts], [sums], count, width, scale, tall, wide)


@kernel()
def statistics_kernel(
    moments_ptr: Read,  # (parts, 3, channels), group after group
    statistics_ptr: Written,  # (groups, 3, channels): mean, inverse deviation, variance
    fault_ptr: Written,
    parts: Size,
    parts_in_group: Size,
    colours: Size,  # with CHECKS_PIXELS, this many channels must have finite statistics
    channels: Channels,
    BLOCK_P: constexpr,
    BLOCK_C: constexpr,
    CHECKS_PIXELS: constexpr,
) -> None:
    _line, channel = find_block(channels, 1, BLOCK_C)
    group, real = tl.program_id(0) // tl.cdiv(channels, BLOCK_C), channel < channels
    moments_ptr += group.to(tl.int64) * parts_in_group * (3 * channels) + channel
    own = tl.minimum(parts_in_group, parts - group * parts_in_group)
    pivot = tl.load(moments_ptr + channels, real, other=0.0)  # one part's mean is near the group's
    counts = tl.zeros((BLOCK_P, BLOCK_C), tl.float32)
    gaps, squares = counts, counts
    for start in range(0, own, BLOCK_P):
        part = (start + tl.arange(0, BLOCK_P))[:, None]
        pointers, mask = moments_ptr + part.to(tl.int64) * (3 * channels), (part < own) & real
        count = tl.load(pointers, mask, other=0.0)
        gap = tl.load(pointers + channels, mask, other=0.0) - pivot
        counts, gaps = counts + count, gaps + count * gap
        squares += tl.load(pointers + 2 * channels, mask, other=0.0) + count * gap * gap
    n = tl.maximum(tl.sum(counts, axis=0, keep_dims=True), 1.0)
    shift, square = tl.sum(gaps, axis=0)[None, :] / n, tl.sum(squares, axis=0)[None, :] / n
    variance = tl.maximum(square - shift * shift, 0.0, tl.PropagateNan.ALL)
    statistics_ptr += group.to(tl.int64) * (3 * channels) + channel
    tl.store(statistics_ptr, pivot + shift, real)
    tl.store(statistics_ptr + channels, 1 / tl.sqrt_rn(variance + EPSILON), real)
    tl.store(statistics_ptr + 2 * channels, variance, real)
    if CHECKS_PIXELS:
        report_fault(fault_ptr, BAD_PIXEL, (channel < colours) & ~(variance < float("inf")))


def merge(
    builder: Builder,
    moments: Tensor,
    in_group: int,
    statistics: Tensor | None,
    fault: Tensor | None = None,
    colours: int = 0,
) -> None:
    parts, _, channels = moments.shape
    # The critical path waits for this kernel, so it has many small programs.
    tall, wide = builder.block(128, in_group), builder.block(8, channels)
    programs = cdiv(parts, in_group) * cdiv(channels, wide)
    rest = parts, in_group, colours, channels, tall, wide, fault is not None
    builder.launch(statistics_kernel, programs, [moments], [statistics, fault], *rest)


@triton.jit
def take_moment(moment: Block, running: Block, gathered: Block, mask: Block, apply: Block) -> None:
    """Stores a batch statistic or, with ``apply``, moves the running one towards it."""
    old = tl.load(running, mask, other=0.0)
    tl.debug_barrier()  # the compiler may give one value to several threads, and all must read it
    if apply:
        tl.store(running, old + 0.1 * (moment - old), mask)
        moment = old  # kept, in case a higher layer's loss is not finite
    tl.store(gathered, moment, mask)


@kernel()
def running_statistics_kernel(
    statistics_ptr: Read,
    fault_ptr: Read,
    moments_ptr: Written,  # (2, real_channels): the batch's mean and variance so far
    mean_ptr: Written,
    variance_ptr: Written,
    images: Size,
    group_size: Size,
    values_in_image: Size,
    real_channels: Size,
    channels: Size,
    batch: Size,
    accumulate: Size,
    apply: Size,
) -> None:
    """The batch's mean and unbiased variance are those of its groups, weighted by their images."""
    if tl.load(fault_ptr) != 0:
        return
    channel = tl.program_id(0) * 128 + tl.arange(0, 128)
    real, means, table = channel < real_channels, moments_ptr + channel, statistics_ptr + channel
    mean = tl.load(means, real & (accumulate != 0), other=0.0)
    variance = tl.load(means + real_channels, real & (accumulate != 0), other=0.0)
    for group in range(tl.cdiv(images, group_size)):
        count = group_extent(group, images, group_size)[1].to(tl.float32)
        n, biased = count * values_in_image, tl.load(table + 2 * channels, real, other=0.0)
        mean += count / batch * tl.load(table, real, other=0.0)
        variance += count / batch * n / tl.maximum(n - 1, 1.0) * biased
        table += 3 * channels
    take_moment(mean, mean_ptr + channel, means, real, apply)
    take_moment(variance, variance_ptr + channel, means + real_channels, real, apply)


def update_running(
    builder: Builder, op: Optimiser, batch: MicroBatch, table: Tensor | None
) -> None:
    """Adds the table of a micro-batch's statistics to those of its batch."""
    layer, shape = op.parameters, op.parameters.geometry
    reads = table, layer.step_state.fault
    writes = layer.moments, layer.running_mean, layer.running_var
    sizes = batch.images, batch.group_size, batch.statistics_rows * shape.height * shape.width
    rest = *sizes, shape.in_channels, shape.in_padded, op.batch, int(op.accumulate), int(op.apply)
    builder.launch(running_statistics_kernel, cdiv(shape.in_channels, 128), reads, writes, *rest)
