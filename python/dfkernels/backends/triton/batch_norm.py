"""Computes batch norm, a residual sum and an activation in one pass, and their gradients in two.

Forward   reads x and any residual; writes each group's statistics, and y
Backward  reads x and grad_y, and y after a residual; writes grad_x, any grad_residual, and each
          group's sums
Never in memory: the normalised x, or the sum before the activation

Each direction has a launch that reduces over a group and one that works element by element. A
program takes a run of one group's pixels, for a block of channels.
"""

from typing import Any, Final

import triton
import triton.language as tl

from ..operands import BatchNorm, BatchNormBackward
from .activation import activate, activation_backward
from .arguments import Block
from .forward import finish_statistics
from .launch import KernelLaunch, LaunchBuilder
from .reduction import arrives_last, sum_lines
from .rows import group_extent

BLOCK_PIXELS, BLOCK_CHANNELS = 32, 64
MOST_RUNS: Final = 512  # in a group, since one program adds up their partial sums
_SIZES: Final = ["images", "group_size", "pixels", "runs", "length"]


@triton.jit
def find_run(
    images: Block,
    group_size: Block,
    pixels: Block,
    runs: Block,
    length: Block,
    CHANNELS: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> Block:
    """Returns this program's group, run and channels, and its first and last position."""
    COLUMNS: tl.constexpr = (CHANNELS + BLOCK_C - 1) // BLOCK_C
    run, group = tl.program_id(0) // COLUMNS % runs, tl.program_id(0) // COLUMNS // runs
    first, count = group_extent(group, images, group_size)
    begin = first * pixels + run * length
    channel = tl.program_id(0) % COLUMNS * BLOCK_C + tl.arange(0, BLOCK_C)
    return (
        group.to(tl.int64),
        run,
        channel,
        begin,
        tl.minimum(begin + length, (first + count) * pixels),
    )


@triton.jit
def find_block(
    start: Block, end: Block, channel: Block, CHANNELS: tl.constexpr, BLOCK_P: tl.constexpr
) -> Block:
    """Returns the offsets of a block of positions, and its mask."""
    position = start + tl.arange(0, BLOCK_P)
    mask = (position < end)[:, None] & (channel < CHANNELS)[None, :]
    return position.to(tl.int64)[:, None] * CHANNELS + channel[None, :], mask


@triton.jit
def load_channels(table: Block, channel: Block, CHANNELS: tl.constexpr) -> Block:
    return tl.load(table + channel, mask=channel < CHANNELS, other=0.0)[None, :]


@triton.jit(do_not_specialize=_SIZES)
def measure_kernel(
    x: Block,
    statistics: Block,
    partials: Block,
    counters: Block,
    images: Block,
    group_size: Block,
    pixels: Block,
    runs: Block,
    length: Block,
    CHANNELS: tl.constexpr,
    BLOCK_P: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    group, run, channel, begin, end = find_run(
        images, group_size, pixels, runs, length, CHANNELS, BLOCK_C
    )
    real = channel < CHANNELS
    # Welford's update in each lane keeps its precision when the mean dwarfs the spread.
    counts = tl.zeros((BLOCK_P, BLOCK_C), tl.float32)
    means, deviations = counts, counts
    for start in range(begin, end, BLOCK_P):
        offset, mask = find_block(start, end, channel, CHANNELS, BLOCK_P)
        values = tl.load(x + offset, mask=mask, other=0.0).to(tl.float32)
        gaps = tl.where(mask, values - means, 0.0)
        counts += mask.to(tl.float32)
        means += gaps / tl.maximum(counts, 1.0)
        deviations += gaps * (values - means)
    count = tl.sum(counts, axis=0)
    mean = tl.sum(counts * means, axis=0) / tl.maximum(count, 1.0)
    deviations += counts * (means - mean[None, :]) * (means - mean[None, :])
    partials += group * runs * (3 * CHANNELS)
    mine = partials + run * (3 * CHANNELS) + channel
    tl.store(mine, count, mask=real)
    tl.store(mine + CHANNELS, mean, mask=real)
    tl.store(mine + 2 * CHANNELS, tl.sum(deviations, axis=0), mask=real)
    if arrives_last(counters + group, runs * ((CHANNELS + BLOCK_C - 1) // BLOCK_C)):
        finish_statistics(partials, statistics + group * (3 * CHANNELS), runs, CHANNELS)


@triton.jit(do_not_specialize=_SIZES)
def batch_norm_kernel(
    x: Block,
    statistics: Block,
    scale: Block,
    shift: Block,
    residual: Block,
    y: Block,
    images: Block,
    group_size: Block,
    pixels: Block,
    runs: Block,
    length: Block,
    ACTIVATION: tl.constexpr,
    CHANNELS: tl.constexpr,
    BLOCK_P: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    group, _run, channel, begin, end = find_run(
        images, group_size, pixels, runs, length, CHANNELS, BLOCK_C
    )
    statistics += group * (3 * CHANNELS)
    mean = load_channels(statistics, channel, CHANNELS)
    offsets = load_channels(shift, channel, CHANNELS)
    gain = load_channels(statistics + CHANNELS, channel, CHANNELS) * load_channels(
        scale, channel, CHANNELS
    )
    for start in range(begin, end, BLOCK_P):
        offset, mask = find_block(start, end, channel, CHANNELS, BLOCK_P)
        z = (tl.load(x + offset, mask=mask, other=0.0).to(tl.float32) - mean) * gain + offsets
        if residual is not None:
            z += tl.load(residual + offset, mask=mask, other=0.0).to(tl.float32)
        tl.store(y + offset, activate(z, ACTIVATION).to(y.dtype.element_ty), mask=mask)


@triton.jit(do_not_specialize=_SIZES)
def batch_norm_backward_kernel(
    x: Block,
    statistics: Block,
    scale: Block,
    shift: Block,
    y: Block,
    grad_y: Block,
    sums: Block,
    grad_x: Block,  # without it, this is the launch that writes the sums
    grad_residual: Block,
    partials: Block,
    counters: Block,
    images: Block,
    group_size: Block,
    pixels: Block,
    runs: Block,
    length: Block,
    ACTIVATION: tl.constexpr,
    BATCH_STATISTICS: tl.constexpr,
    CHANNELS: tl.constexpr,
    BLOCK_P: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    group, run, channel, begin, end = find_run(
        images, group_size, pixels, runs, length, CHANNELS, BLOCK_C
    )
    statistics += group * (3 * CHANNELS)
    sums += group * (2 * CHANNELS)
    mean = load_channels(statistics, channel, CHANNELS)
    offsets = load_channels(shift, channel, CHANNELS)
    inverse_std = load_channels(statistics + CHANNELS, channel, CHANNELS)
    gain = inverse_std * load_channels(scale, channel, CHANNELS)
    plain = tl.zeros((BLOCK_P, BLOCK_C), tl.float32)
    weighted = plain
    if grad_x is not None and BATCH_STATISTICS:
        count = group_extent(group, images, group_size)[1].to(tl.float32) * pixels
        plain += load_channels(sums, channel, CHANNELS) / count
        weighted += load_channels(sums + CHANNELS, channel, CHANNELS) / count
    for start in range(begin, end, BLOCK_P):
        offset, mask = find_block(start, end, channel, CHANNELS, BLOCK_P)
        centred = tl.load(x + offset, mask=mask, other=0.0).to(tl.float32) - mean
        h = (
            centred * gain + offsets
            if y is None
            else tl.load(y + offset, mask=mask, other=0.0).to(tl.float32)
        )
        grad = activation_backward(
            tl.load(grad_y + offset, mask=mask, other=0.0).to(tl.float32), h, ACTIVATION
        )
        if grad_x is None:
            plain += grad
            weighted += grad * centred * inverse_std
        else:
            result = gain * (grad - plain - weighted * centred * inverse_std)
            tl.store(grad_x + offset, result.to(grad_x.dtype.element_ty), mask=mask)
            if grad_residual is not None:
                tl.store(grad_residual + offset, grad.to(grad_x.dtype.element_ty), mask=mask)
    if grad_x is None:
        COLUMNS: tl.constexpr = (CHANNELS + BLOCK_C - 1) // BLOCK_C
        real, first = channel < CHANNELS, partials + group * runs * (2 * CHANNELS) + channel
        tl.store(first + run * (2 * CHANNELS), tl.sum(plain, axis=0), mask=real)
        tl.store(first + run * (2 * CHANNELS) + CHANNELS, tl.sum(weighted, axis=0), mask=real)
        if arrives_last(counters + group * COLUMNS + tl.program_id(0) % COLUMNS, runs):
            for kind in tl.static_range(2):
                total = sum_lines(first + kind * CHANNELS, real, runs, 2 * CHANNELS)
                tl.store(sums + kind * CHANNELS + channel, total, mask=real)


def _grid(op: BatchNorm, builder: LaunchBuilder) -> tuple[int, dict[str, Any]]:
    """Returns the number of programs, and the arguments that all these kernels take."""
    micro_batch = op.micro_batch
    if micro_batch.images * op.pixels >= 2**30:
        raise ValueError("the batch has too many pixels for the Triton kernels: use a smaller one")
    positions = min(micro_batch.group_size, micro_batch.images) * op.pixels
    block = builder.elementwise_block(BLOCK_PIXELS, positions)
    length = block * max(4, triton.cdiv(positions, block * MOST_RUNS))
    runs = triton.cdiv(positions, length)
    return micro_batch.groups * runs * triton.cdiv(op.channels, BLOCK_CHANNELS), {
        "x": op.x,
        "statistics": op.statistics,
        "pixels": op.pixels,
        "runs": runs,
        "length": length,
        "CHANNELS": op.channels,
        "BLOCK_P": block,
        "BLOCK_C": BLOCK_CHANNELS,
    }


def _reduction(programs: int, builder: LaunchBuilder) -> dict[str, Any]:
    partials = builder.scratch("partials", 3 * programs * BLOCK_CHANNELS)
    return {"partials": partials, "counters": builder.counters(programs)}


def forward(op: BatchNorm, builder: LaunchBuilder) -> list[KernelLaunch]:
    (programs, shared), launches = _grid(op, builder), []
    if op.batch_statistics:
        launches.append(
            builder.launch(
                measure_kernel, op, programs, None, **shared, **_reduction(programs, builder)
            )
        )
    if op.y is not None:
        shared |= {"scale": op.scale, "shift": op.shift, "residual": op.residual, "y": op.y}
        launches.append(
            builder.launch(
                batch_norm_kernel,
                op,
                programs,
                None,
                **shared,
                ACTIVATION=op.activation.name.lower(),
            )
        )
    return launches


def backward(op: BatchNormBackward, builder: LaunchBuilder) -> list[KernelLaunch]:
    given = op.forward
    programs, shared = _grid(given, builder)
    shared |= {"scale": given.scale, "shift": given.shift, "y": given.y, "grad_y": op.grad_y}
    shared |= {"sums": op.sums, "BATCH_STATISTICS": given.batch_statistics}
    shared["ACTIVATION"] = given.activation.name.lower()
    shared |= {"grad_residual": op.grad_residual, **_reduction(programs, builder)}
    return [
        builder.launch(batch_norm_backward_kernel, given, programs, None, **shared, grad_x=grad_x)
        for grad_x in (None, op.grad_x)
    ]
