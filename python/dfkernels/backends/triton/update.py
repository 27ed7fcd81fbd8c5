"""Computes one layer's weight gradient (wgrad) over its live rows, and sends it on, in one launch.

Reads    the input and grad_output of the live rows, and the parts of the bias's gradient
Writes   two gradients; or the weight, the bias, their optimiser state, and the running statistics
Never in memory: a hidden layer's im2col matrix

It is an implicit GEMM of (tap, input channel) by output channel. The result is small and the
reduction over (image, live row, pixel) is long, so it uses split-K. The last program to finish a
tile adds the splits in order, and steps the optimiser in its epilogue.

A step of the reduction takes the same pixel of many live rows. They share the masks of the zero
padding, and without a stride both operands are on one grid, so that a tap is a constant offset.

An input that is not normalised is padded with its mean, as in ``fold``. Each group then adds
``(sum of g * x - mean * sum of g) / deviation``, where the second sum is the bias's gradient.
"""

from dataclasses import replace
from typing import Final

import triton
import triton.language as tl
from torch import Tensor

from ..operands import Update
from .adam import take_gradient, take_moment
from .arguments import Block, filter_args, optimiser_args, parameter_args
from .fold import GROUP_ROWS
from .launch import KernelLaunch, LaunchBuilder
from .normalise import layout_of
from .reduction import arrives_last, load_partial, sum_lines
from .rows import group_extent
from .tiles import Tile

# One program adds a tile's splits, ROUND_VALUES for each line at a time. It takes at most
# MOST_ROUNDS, or it would be a long tail. A split needs LEAST_STEPS to pay for storing its tile.
ROUND_VALUES: Final = 256
MOST_ROUNDS: Final = 32
LEAST_STEPS: Final = 8
ROWS_A_STEP: Final = 32
PROGRAMS_A_PROCESSOR: Final = 2  # one hides the latency of the other


@triton.jit
def update_running_statistics(
    statistics: Block,
    running_mean: Block,
    running_var: Block,
    moments: Block,
    images: Block,
    group_size: Block,
    values_an_image: Block,
    batch: Block,
    accumulate: Block,
    apply: Block,
    CHANNELS: tl.constexpr,
    PADDED: tl.constexpr,
) -> None:
    """The batch's mean and unbiased variance are those of its groups, weighted by their images."""
    for start in range(0, CHANNELS, 256):
        channel = start + tl.arange(0, 256)
        real = channel < CHANNELS
        gathered = channel < CHANNELS * accumulate
        mean = tl.load(moments + channel, mask=gathered, other=0.0)
        variance = tl.load(moments + CHANNELS + channel, mask=gathered, other=0.0)
        table = statistics + channel
        for group in range(0, tl.cdiv(images, group_size)):
            count = group_extent(group, images, group_size)[1].to(tl.float32)
            n = count * values_an_image
            mean += count / batch * tl.load(table, mask=real, other=0.0)
            biased = tl.load(table + 2 * PADDED, mask=real, other=0.0)
            variance += count / batch * n / tl.maximum(n - 1, 1.0) * biased
            table += 3 * PADDED
        take_moment(mean, running_mean + channel, moments + channel, real, apply)
        take_moment(variance, running_var + channel, moments + CHANNELS + channel, real, apply)


@triton.jit
def correlate(
    source: Block,
    grad_output: Block,
    folding: Block,  # None if the source is normalised; see `update_kernel`
    channel: Block,
    live_rows: Block,
    split: Block,
    splits: Block,
    taps: Block,
    line: Block,  # tap * DEPTH + input channel
    DEPTH: tl.constexpr,
    OUT: tl.constexpr,
    BLOCK_ROWS: tl.constexpr,
    BLOCK_K: tl.constexpr,
    PRECISION: tl.constexpr,
) -> Block:
    """Returns one split's (lines, channels) sums. For a depthwise filter each line meets only its
    own channel, and the result is (lines, BLOCK_K) parts of those sums."""
    WIDTH: tl.constexpr = taps.conv_width
    PIXELS: tl.constexpr = taps.conv_height * WIDTH
    IN_PIXELS: tl.constexpr = taps.height * taps.width
    ONE_GRID: tl.constexpr = (
        taps.width == WIDTH
        and taps.height == taps.conv_height
        and taps.stride_down * taps.stride_across == 1
    )
    BLOCK_PIXELS: tl.constexpr = BLOCK_K // BLOCK_ROWS
    STEPS: tl.constexpr = (PIXELS + BLOCK_PIXELS - 1) // BLOCK_PIXELS  # along some rows

    down = line // (taps.across * DEPTH) - taps.padding_down
    across = line // DEPTH % taps.across - taps.padding_across
    # In this order, the positions that one thread loads are of one pixel.
    row, ahead = tl.arange(0, BLOCK_K) // BLOCK_PIXELS, tl.arange(0, BLOCK_K) % BLOCK_PIXELS
    position = row.to(tl.int64) * PIXELS + ahead
    shift = (down * taps.width + across) * DEPTH + line % DEPTH
    start = position if ONE_GRID else row.to(tl.int64) * IN_PIXELS
    inputs = (source + start * DEPTH)[None, :] + shift[:, None]
    outputs = (grad_output + position * OUT)[:, None] + channel[None, :]
    # Lines past the last fall outside the map.
    down = tl.where(line < taps.down * taps.across * DEPTH, down, taps.height)

    group_rows = live_rows
    if folding is not None:
        statistics, padding, bias_parts, parts, group_rows = folding
        padding += tl.program_id(0).to(tl.int64) * line.shape[0] + tl.arange(0, line.shape[0])
    in_group = tl.cdiv(group_rows, BLOCK_ROWS) * STEPS
    steps = live_rows // group_rows * in_group + tl.cdiv(live_rows % group_rows, BLOCK_ROWS) * STEPS
    begin = split * tl.cdiv(steps, splits)
    end = tl.minimum(begin + tl.cdiv(steps, splits), steps)

    total = tl.zeros((line.shape[0], BLOCK_K if taps.depthwise else channel.shape[0]), tl.float32)
    for group in range(
        0 if folding is None else begin // in_group,
        1 if folding is None else tl.cdiv(end, in_group),
    ):
        low, high = tl.maximum(begin - group * in_group, 0), end - group * in_group
        above = group * group_rows
        rows = tl.minimum(group_rows, live_rows - above)
        if folding is not None:
            table = statistics + tl.cast(group, tl.int64) * (3 * DEPTH) + line % DEPTH
            tl.debug_barrier()  # the last group's means have been read
            tl.store(padding, tl.load(table).to(padding.dtype.element_ty))
            tl.debug_barrier()
            total *= (1 / tl.load(table + DEPTH))[:, None]  # into the units of this group's input
        for step in range(low, tl.minimum(high, in_group)):
            first_row = (tl.cast(step, tl.uint32) // STEPS * BLOCK_ROWS).to(tl.int32)
            first_pixel = tl.cast(step, tl.uint32) % STEPS * BLOCK_PIXELS
            pixel = first_pixel + ahead.to(tl.uint32)
            valid = row < rows - first_row
            if PIXELS % BLOCK_PIXELS:
                valid &= pixel < PIXELS
            y, x = pixel // WIDTH * taps.stride_down, pixel % WIDTH * taps.stride_across
            inside = (
                y[None, :] * (1 if taps.down > 1 else 0) + down.to(tl.uint32)[:, None] < taps.height
            )
            if taps.across > 1:
                inside &= x[None, :] + across.to(tl.uint32)[:, None] < taps.width
            first = (above + first_row).to(tl.int64) * PIXELS + first_pixel
            if ONE_GRID:
                pointers = inputs + first * DEPTH
            else:
                corner = (above + first_row).to(tl.int64) * IN_PIXELS + (y * taps.width + x)
                pointers = inputs + (corner * DEPTH)[None, :]
            if folding is None:
                left = tl.load(pointers, mask=inside & valid[None, :], other=0.0)
            else:
                left = tl.load(tl.where(inside & valid[None, :], pointers, padding[:, None]))
            mask = valid[:, None] & (channel < OUT)[None, :]
            right = tl.load(outputs + first * OUT, mask=mask, other=0.0)
            if taps.depthwise:
                total += left.to(tl.float32) * tl.trans(right).to(tl.float32)
            else:
                total = tl.dot(left, right, total, input_precision=PRECISION)
        if folding is not None:
            # The splits share the group's parts of the sum of g, roughly as they share its steps.
            own = tl.cdiv(rows, BLOCK_ROWS) * STEPS
            ratio = tl.maximum(own // parts, 1)
            low = tl.where(low < own, tl.minimum(low // ratio, parts), parts)
            high = tl.where(high < own, tl.minimum(high // ratio, parts), parts)
            mine = bias_parts + (tl.cast(group, tl.int64) * parts + low) * OUT + channel
            sums = sum_lines(mine, channel < OUT, high - low, OUT)
            sums = sums[:, None] / BLOCK_K if taps.depthwise else sums[None, :]
            total = (total - tl.load(table)[:, None] * sums) * tl.load(table + DEPTH)[:, None]
    return total


@triton.jit(
    do_not_specialize=[
        *("images", "group_size", "statistics_rows", "batch", "live_rows", "splits"),
        *("bias_part_count", "accumulate", "apply"),
    ]
)
def update_kernel(
    source: Block,  # (live_rows, taps.height, taps.width, DEPTH)
    grad_output: Block,  # (live_rows, taps.conv_height, taps.conv_width, OUT)
    bias_parts: Block,
    statistics: Block,
    padding: Block,  # a line of scratch memory for each program, if the source is not normalised
    grad_weight: Block,  # either these two, or the next six
    grad_bias: Block,
    weight: Block,
    bias: Block,
    running_mean: Block,
    running_var: Block,
    moments: Block,
    fault: Block,
    partials: Block,  # (tiles, splits, BLOCK_M, BLOCK_N)
    counters: Block,  # (tiles,)
    images: Block,
    group_size: Block,
    statistics_rows: Block,
    batch: Block,
    live_rows: Block,
    splits: Block,
    bias_part_count: Block,
    accumulate: Block,
    apply: Block,
    scale: Block,
    taps: Block,  # these two are a `Layout`'s
    DEPTH: tl.constexpr,
    PER_TAP: tl.constexpr,  # lines
    PIXELS: tl.constexpr,  # these three are the input's
    CHANNELS: tl.constexpr,
    PADDED: tl.constexpr,
    TAPS: tl.constexpr,  # and these the weight's
    REAL_IN: tl.constexpr,
    REAL_OUT: tl.constexpr,
    IN: tl.constexpr,
    OUT: tl.constexpr,
    ROUND: tl.constexpr,
    BLOCK_ROWS: tl.constexpr,
    PRECISION: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_K: tl.constexpr,
) -> None:
    if fault is not None and tl.load(fault) != 0:  # earlier launches wrote it, so all agree
        return
    LINES: tl.constexpr = taps.down * taps.across * (1 if taps.depthwise else DEPTH)
    COLUMNS: tl.constexpr = (OUT + BLOCK_N - 1) // BLOCK_N
    TILES: tl.constexpr = (LINES + BLOCK_M - 1) // BLOCK_M * COLUMNS

    tile = tl.program_id(0) % TILES  # neighbours read the same positions, and share them in L2
    split = tl.program_id(0) // TILES
    first_line = tile // COLUMNS * BLOCK_M
    line = first_line + tl.arange(0, BLOCK_M)
    channel = tile % COLUMNS * BLOCK_N + tl.arange(0, BLOCK_N)
    folding = None
    if padding is not None:
        parts = bias_part_count // tl.cdiv(images, group_size)
        folding = statistics, padding, bias_parts, parts, live_rows // images * group_size
    if taps.depthwise:  # a line is a tap, and its input channel is the column's
        total = tl.zeros((BLOCK_M, BLOCK_N), tl.float32)
        for own in range(first_line, tl.minimum(first_line + BLOCK_M, LINES)):
            lines = own * DEPTH + tl.minimum(channel, OUT - 1)
            sums = correlate(
                source,
                grad_output,
                folding,
                channel,
                live_rows,
                split,
                splits,
                taps,
                lines,
                DEPTH,
                OUT,
                BLOCK_ROWS,
                BLOCK_K,
                PRECISION,
            )
            total = tl.where((line == own)[:, None], tl.sum(sums, axis=1)[None, :], total)
    else:
        total = correlate(
            source,
            grad_output,
            folding,
            channel,
            live_rows,
            split,
            splits,
            taps,
            line,
            DEPTH,
            OUT,
            BLOCK_ROWS,
            BLOCK_K,
            PRECISION,
        )

    partials += tile.to(tl.int64) * splits * (BLOCK_M * BLOCK_N)
    within = tl.arange(0, BLOCK_M)[:, None] * BLOCK_N + tl.arange(0, BLOCK_N)[None, :]
    tl.store(partials + split * (BLOCK_M * BLOCK_N) + within, total)
    real = channel < REAL_OUT
    if tl.program_id(0) < COLUMNS:
        of_bias = scale * sum_lines(bias_parts + channel, channel < OUT, bias_part_count, OUT)
        if bias is None:
            tl.store(grad_bias + channel, of_bias, mask=real)
        else:
            take_gradient(of_bias, bias, channel, channel, OUT, real, accumulate, apply)
    if moments is not None and tl.program_id(0) == tl.num_programs(0) - 1:
        update_running_statistics(
            statistics,
            running_mean,
            running_var,
            moments,
            images,
            group_size,
            statistics_rows * PIXELS,
            batch,
            accumulate,
            apply,
            CHANNELS,
            PADDED,
        )

    if arrives_last(counters + tile, splits):
        # It takes sixteen lines at a time, since Adam on a whole tile would not fit the registers.
        # The tensor comes first, as Triton 3.8's interpreter cannot compute `constexpr - tensor`.
        for start in range(0, tl.minimum(BLOCK_M, -first_line + LINES), 16):
            some = start + tl.arange(0, 16)
            pointers = partials + some[:, None] * BLOCK_N + tl.arange(0, BLOCK_N)[None, :]
            gradient = tl.zeros((16, BLOCK_N), tl.float32)
            for done in range(0, splits, ROUND):
                other = (done + tl.arange(0, ROUND))[:, None, None]
                theirs = pointers[None, :, :] + other * (BLOCK_M * BLOCK_N)
                gradient += tl.sum(load_partial(theirs, other < splits), axis=0)
            tap = (first_line + some)[:, None] // PER_TAP
            lower = (first_line + some)[:, None] % PER_TAP
            index = (channel[None, :] * REAL_IN + lower) * TAPS + tap
            state = (tap * IN + lower) * OUT + channel[None, :]
            mask = (tap < TAPS) & (lower < REAL_IN) & real[None, :]
            if weight is None:
                tl.store(grad_weight + index, gradient * scale, mask=mask)
            else:
                take_gradient(
                    gradient * scale, weight, index, state, TAPS * IN * OUT, mask, accumulate, apply
                )


def changed_in_place(op: Update) -> list[Tensor | None]:
    """Returns the tensors that the kernel both reads and writes."""
    if op.optimiser is None:
        return []
    each = op.optimiser.parameters
    learned = each.weight.value, each.weight.state, each.bias.value, each.bias.state
    return [*learned, each.running_mean, each.running_var, each.moments]


def update(
    op: Update,
    builder: LaunchBuilder,
    tile: Tile,
    source: Tensor,
    grad_output: Tensor,
    bias_parts: Tensor,
    folded: bool = False,
) -> KernelLaunch:
    geometry, micro_batch, layout = op.geometry, op.micro_batch, layout_of(op.geometry)
    lines = geometry.taps if geometry.depthwise else layout.geometry.taps * layout.depth
    pixels, tile = geometry.conv_height * geometry.conv_width, builder.suit(tile, geometry)
    positions, usual = (
        each.images * op.grad_output.live_rows(each) * pixels
        for each in (micro_batch, builder.typical(micro_batch))
    )
    rows = GROUP_ROWS if folded else ROWS_A_STEP
    tile = replace(tile, k=builder.block_for(tile.k, rows * pixels))
    summable = MOST_ROUNDS * ROUND_VALUES // builder.block_for(tile.n, geometry.out_padded)
    most, usual = (min(summable, triton.cdiv(n, LEAST_STEPS * tile.k)) for n in (positions, usual))
    tile = builder.fit(tile, lines, geometry.out_padded, None, splits=usual)
    if folded and tile.n <= 64 and tile.k == 32 and builder.dtype.itemsize == 2:
        tile = replace(tile, k=64)  # so that the loop has enough products for its addresses
    tiles = triton.cdiv(lines, tile.m) * triton.cdiv(geometry.out_padded, tile.n)
    # Rounding down keeps the last wave of programs full.
    splits = max(1, min(most, PROGRAMS_A_PROCESSOR * builder.target.processors // tiles))
    learned = op.optimiser.parameters if op.optimiser else None
    return builder.launch(
        update_kernel,
        op,
        tiles * splits,
        tile,
        source=source,
        padding=builder.operand("means", (tiles * splits, max(tile.m, tile.n))) if folded else None,
        grad_output=grad_output,
        bias_parts=bias_parts,
        statistics=op.input.statistics,
        grad_weight=op.gradients and op.gradients.weight,
        grad_bias=op.gradients and op.gradients.bias,
        weight=learned and parameter_args(learned.weight, learned.step_state),
        bias=learned and parameter_args(learned.bias, learned.step_state),
        running_mean=learned and learned.running_mean,
        running_var=learned and learned.running_var,
        moments=learned and learned.moments,
        **optimiser_args(op.optimiser),
        partials=builder.scratch("partials", tiles * splits * tile.m * tile.n),
        counters=builder.counters(tiles),
        batch=op.optimiser.batch if op.optimiser else 0,
        live_rows=grad_output.shape[0] * grad_output.shape[1],
        splits=splits,
        bias_part_count=len(bias_parts),
        scale=op.scale,
        taps=filter_args(layout.geometry),
        DEPTH=layout.depth,
        PER_TAP=layout.depth
        if layout.geometry is geometry and not geometry.depthwise
        else geometry.packed[1],
        PIXELS=geometry.height * geometry.width,
        CHANNELS=geometry.in_channels,
        PADDED=geometry.in_padded,
        TAPS=geometry.taps,
        REAL_IN=geometry.filter_channels,
        REAL_OUT=geometry.out_channels,
        IN=geometry.packed[1],
        OUT=geometry.out_padded,
        BLOCK_ROWS=min(tile.k, rows),
        ROUND=max(1, ROUND_VALUES // tile.n),
    )
