"""Finishes batch norm's statistics from their parts, and moves the running ones.

Reads    the (count, mean, squared deviations) that each program of an earlier launch left
Writes   each group's mean, inverse deviation and variance
"""

import triton
import triton.language as tl
from torch import Tensor

from ....method import equations
from ... import operands
from ...operands import MicroBatch, Parameters
from ..blocks.rows import group_extent
from ..blocks.signature import Block, Padded, Read, Size, Written, kernel
from ..blocks.sums import add_lines, report_fault
from ..runtime.launch import Builder

EPSILON = tl.constexpr(equations.EPSILON)
BAD_PIXEL = tl.constexpr(operands.BAD_PIXEL)


@kernel()
def statistics_kernel(
    moments_ptr: Read,  # (parts, 3, channels), group after group
    statistics_ptr: Written,  # (groups, 3, channels)
    fault_ptr: Written,
    parts: Size,
    parts_in_group: Size,
    colours: Size,  # with CHECKS_PIXELS, so many channels must have finite statistics
    channels: Padded,
    CHECKS_PIXELS: tl.constexpr,
    BLOCK_P: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    columns = tl.cdiv(channels, BLOCK_C)
    group = tl.program_id(0) // columns
    channel = tl.program_id(0) % columns * BLOCK_C + tl.arange(0, BLOCK_C)
    real = channel < channels
    moments_ptr += group.to(tl.int64) * parts_in_group * (3 * channels) + channel[None, :]
    own = tl.minimum(parts_in_group, parts - group * parts_in_group)
    # The sums are taken about the first part's mean, which is near the group's.
    pivot = tl.load(moments_ptr + channels, real[None, :], other=0.0)
    counts = tl.zeros((BLOCK_P, BLOCK_C), tl.float32)
    gaps, squares = counts, counts
    for start in range(0, own, BLOCK_P):
        part = (start + tl.arange(0, BLOCK_P))[:, None]
        pointers, mask = (
            moments_ptr + part.to(tl.int64) * (3 * channels),
            (part < own) & real[None, :],
        )
        count = tl.load(pointers, mask, other=0.0)
        gap = tl.load(pointers + channels, mask, other=0.0) - pivot
        counts += count
        gaps += count * gap
        squares += tl.load(pointers + 2 * channels, mask, other=0.0) + count * gap * gap
    n = tl.maximum(tl.sum(counts, axis=0), 1.0)
    shift = tl.sum(gaps, axis=0) / n
    variance = tl.maximum(tl.sum(squares, axis=0) / n - shift * shift, 0.0, tl.PropagateNan.ALL)
    statistics_ptr += group.to(tl.int64) * (3 * channels) + channel
    tl.store(statistics_ptr, pivot.reshape(BLOCK_C) + shift, real)
    tl.store(statistics_ptr + channels, 1 / tl.sqrt_rn(variance + EPSILON), real)
    tl.store(statistics_ptr + 2 * channels, variance, real)
    if CHECKS_PIXELS:
        report_fault(fault_ptr, BAD_PIXEL, (channel < colours) & ~(variance < float("inf")))


def merge(
    builder: Builder,
    moments: Tensor,
    in_group: int,
    statistics: Tensor,
    fault: Tensor | None = None,
    colours: int = 0,
) -> None:
    groups, _, channels = statistics.shape
    block = builder.block(8, channels)  # the critical path waits for it, so it has many programs
    builder.launch(
        statistics_kernel,
        groups * triton.cdiv(channels, block),
        moments_ptr=moments,
        statistics_ptr=statistics,
        fault_ptr=fault,
        parts=len(moments),
        parts_in_group=in_group,
        colours=colours,
        channels=channels,
        CHECKS_PIXELS=fault is not None,
        BLOCK_P=builder.block(128, in_group),
        BLOCK_C=block,
    )


@kernel()
def add_parts_kernel(
    parts_ptr: Read,  # (groups, parts, width)
    sums_ptr: Written,  # (groups, width)
    parts: Size,
    width: Padded,
    BLOCK_P: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    columns = tl.cdiv(width, BLOCK_C)
    group = (tl.program_id(0) // columns).to(tl.int64)
    column = tl.program_id(0) % columns * BLOCK_C + tl.arange(0, BLOCK_C)
    first_line = parts_ptr + group * parts * width + column
    total = add_lines(first_line, column < width, parts, width, BLOCK_P)
    tl.store(sums_ptr + group * width + column, total, column < width)


def add_parts(builder: Builder, parts: Tensor, sums: Tensor) -> None:
    groups, count, width = parts.flatten(2).shape
    block = builder.block(16, width)
    builder.launch(
        add_parts_kernel,
        groups * triton.cdiv(width, block),
        parts_ptr=parts,
        sums_ptr=sums,
        parts=count,
        width=width,
        BLOCK_P=builder.block(128, count),
        BLOCK_C=block,
    )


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
    batch: Size,
    real_channels: Size,
    channels: Size,
    accumulate: Size,
    apply: Size,
    BLOCK: tl.constexpr,
) -> None:
    """The batch's mean and unbiased variance are those of its groups, weighted by their images."""
    if tl.load(fault_ptr) != 0:
        return
    channel = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    real, means = channel < real_channels, moments_ptr + channel
    mean = tl.load(means, real & (accumulate != 0), other=0.0)
    variance = tl.load(means + real_channels, real & (accumulate != 0), other=0.0)
    table = statistics_ptr + channel
    for group in range(tl.cdiv(images, group_size)):
        count = group_extent(group, images, group_size)[1].to(tl.float32)
        n = count * values_in_image
        mean += count / batch * tl.load(table, real, other=0.0)
        biased = tl.load(table + 2 * channels, real, other=0.0)
        variance += count / batch * n / tl.maximum(n - 1, 1.0) * biased
        table += 3 * channels
    take_moment(mean, mean_ptr + channel, means, real, apply)
    take_moment(variance, variance_ptr + channel, means + real_channels, real, apply)


def update_running(
    builder: Builder, optimiser: operands.Optimiser, batch: MicroBatch, statistics: Tensor | None
) -> None:
    """Adds a micro-batch's statistics, if there are any, to those of its batch."""
    layer: Parameters = optimiser.parameters
    geometry, block = layer.geometry, 128
    builder.launch(
        running_statistics_kernel,
        triton.cdiv(geometry.in_channels, block),
        statistics_ptr=layer.running_mean if statistics is None else statistics,
        fault_ptr=layer.step_state.fault,
        moments_ptr=layer.moments,
        mean_ptr=layer.running_mean,
        variance_ptr=layer.running_var,
        images=batch.images,
        group_size=batch.group_size,
        values_in_image=batch.statistics_rows * geometry.height * geometry.width,
        batch=optimiser.batch,
        real_channels=geometry.in_channels,
        channels=geometry.in_padded,
        accumulate=int(optimiser.accumulate),
        apply=int(optimiser.apply),
        BLOCK=block,
    )
