"""Computes one layer's weight gradient (wgrad) over its live rows, and steps Adam, in one launch.

Reads    x, h, the pool indices, the grad_inputs from above
Writes   the weight, the bias, their optimiser state, and the running statistics
Never in memory: the normalised input, grad_output, an im2col matrix

It is an implicit GEMM of (tap, input channel) by output channel, in which one more line of ones
gives the bias. The result is small and the reduction over (image, live row, pixel) is long, so it
uses split-K. The last program to finish a tile adds the splits in order.

A step of the reduction takes a few pixels of each of several live rows, and the inner loop moves
along the pixels. All that depends on the row is then worked out once, outside that loop.
"""

from typing import Final

import triton
import triton.language as tl

from ..operands import Update
from .adam import take_gradient, take_moment
from .arguments import Block, grad_output_args, input_args, parameter_args
from .launch import KernelLaunch, LaunchBuilder
from .loads import grad_output_terms, group_extent, live_row, load_grad_output, load_input, narrow
from .reduction import arrives_last, load_partial
from .tiles import Tile

# One program adds a tile's splits, this many values a line at a time, and in at most so many rounds
# lest it become a long tail. A split must have steps enough to pay for writing its tile.
ROUND_VALUES: Final = 256
MOST_ROUNDS: Final = 16
LEAST_STEPS: Final = 8
PROGRAMS_A_PROCESSOR: Final = 2  # one hides the latency of the other
ROWS_A_STEP: Final = 16


@triton.jit
def update_running_statistics(
    source: Block,
    running_mean: Block,
    running_var: Block,
    moments: Block,
    images: Block,
    group_size: Block,
    batch: Block,
    accumulate: Block,
    apply: Block,
    CHANNELS: tl.constexpr,
) -> None:
    """The batch's mean and unbiased variance are those of its groups, weighted by their images."""
    for start in range(0, CHANNELS, 256):
        channel = start + tl.arange(0, 256)
        real = channel < CHANNELS
        gathered = channel < CHANNELS * accumulate
        mean = tl.load(moments + channel, mask=gathered, other=0.0)
        variance = tl.load(moments + CHANNELS + channel, mask=gathered, other=0.0)
        table = source.statistics + channel
        for group in range(0, tl.cdiv(images, group_size)):
            count = group_extent(group, images, group_size)[1].to(tl.float32)
            n = count * (source.statistics_rows * source.height * source.width)
            mean += count / batch * tl.load(table, mask=real, other=0.0)
            biased = tl.load(table + 2 * source.channels, mask=real, other=0.0)
            variance += count / batch * n / tl.maximum(n - 1, 1.0) * biased
            table += 3 * source.channels
        take_moment(mean, running_mean + channel, moments + channel, real, apply)
        take_moment(variance, running_var + channel, moments + CHANNELS + channel, real, apply)


@triton.jit(
    do_not_specialize=["images", "group_size", "batch", "splits", "parts", "accumulate", "apply"]
)
def update_kernel(
    source: Block,
    grad_output: Block,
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
    batch: Block,
    splits: Block,
    parts: Block,  # into how many runs of steps a group is cut
    accumulate: Block,
    apply: Block,
    scale: Block,
    REAL_IN: tl.constexpr,
    REAL_OUT: tl.constexpr,
    ROUND: tl.constexpr,
    BLOCK_ROWS: tl.constexpr,
    PRECISION: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_K: tl.constexpr,
) -> None:
    if tl.load(fault) != 0:  # written by earlier launches only, so every program agrees
        return
    DEPTH: tl.constexpr = 9 * source.channels
    COLUMNS: tl.constexpr = (grad_output.channels + BLOCK_N - 1) // BLOCK_N
    TILES: tl.constexpr = (DEPTH + BLOCK_M) // BLOCK_M * COLUMNS
    WIDTH: tl.constexpr = grad_output.width << grad_output.pool
    PIXELS: tl.constexpr = (grad_output.height << grad_output.pool) * WIDTH
    DTYPE: tl.constexpr = grad_output.h.dtype.element_ty
    BLOCK_PIXELS: tl.constexpr = BLOCK_K // BLOCK_ROWS
    STEPS: tl.constexpr = (PIXELS + BLOCK_PIXELS - 1) // BLOCK_PIXELS  # along some rows

    tile = tl.program_id(0) % TILES  # neighbours read the same rows, so they share them in L2
    split = tl.program_id(0) // TILES
    line = tile // COLUMNS * BLOCK_M + tl.arange(0, BLOCK_M)
    first_channel = tile % COLUMNS * BLOCK_N
    channel = first_channel + tl.arange(0, BLOCK_N)

    total = tl.zeros((BLOCK_M, BLOCK_N), tl.float32)
    for run in range(split, tl.cdiv(images, group_size) * parts, splits):
        group = run // parts
        first, count = group_extent(group, images, group_size)
        steps = tl.cdiv(count * grad_output.slots, BLOCK_ROWS) * STEPS
        begin = run % parts * tl.cdiv(steps, parts)
        end = tl.minimum(begin + tl.cdiv(steps, parts), steps)
        for sweep in range(begin // STEPS * STEPS, end, STEPS):
            place = sweep // STEPS * BLOCK_ROWS + tl.arange(0, BLOCK_K) // BLOCK_PIXELS
            valid = place < count * grad_output.slots
            image, slot = first + place // grad_output.slots, place % grad_output.slots
            row = live_row(grad_output, images, image, slot, valid)
            terms = grad_output_terms(
                grad_output, images, group_size, group, image, slot, row, valid, channel
            )
            for step in range(tl.maximum(begin - sweep, 0), tl.minimum(end - sweep, STEPS)):
                pixel = (step * BLOCK_PIXELS + tl.arange(0, BLOCK_K) % BLOCK_PIXELS).to(tl.uint32)
                y, x = (pixel // WIDTH).to(tl.int32), (pixel % WIDTH).to(tl.int32)
                inputs = load_input(
                    source, group, image * grad_output.rows + row, y, x, valid, line, True
                )
                grad_outputs = load_grad_output(
                    grad_output,
                    terms,
                    images,
                    image,
                    slot,
                    row,
                    y,
                    x,
                    valid,
                    first_channel,
                    BLOCK_N,
                    grad_output.pool,
                    False,
                )
                total = tl.dot(
                    tl.trans(inputs.to(DTYPE)),
                    narrow(grad_outputs, DTYPE),
                    total,
                    input_precision=PRECISION,
                )

    partials += tile.to(tl.int64) * splits * (BLOCK_M * BLOCK_N)
    within = tl.arange(0, BLOCK_M)[:, None] * BLOCK_N + tl.arange(0, BLOCK_N)[None, :]
    tl.store(partials + split * (BLOCK_M * BLOCK_N) + within, total)
    if tl.program_id(0) == 0:
        update_running_statistics(
            source,
            running_mean,
            running_var,
            moments,
            images,
            group_size,
            batch,
            accumulate,
            apply,
            REAL_IN,
        )

    if arrives_last(counters + tile, splits):
        # Sixteen lines at a time: Adam on a whole tile would not fit the registers.
        # The tensor comes first: Triton 3.8's interpreter cannot use `constexpr - tensor` here.
        lines = -(tile // COLUMNS * BLOCK_M) + DEPTH + 1
        for start in range(0, tl.minimum(BLOCK_M, lines), 16):
            some = start + tl.arange(0, 16)
            k = (tile // COLUMNS * BLOCK_M + some)[:, None]
            real = (channel < REAL_OUT)[None, :]
            pointers = partials + some[:, None] * BLOCK_N + tl.arange(0, BLOCK_N)[None, :]
            gradient = tl.zeros((16, BLOCK_N), tl.float32)
            for done in range(0, splits, ROUND):
                other = (done + tl.arange(0, ROUND))[:, None, None]
                theirs = pointers[None, :, :] + other * (BLOCK_M * BLOCK_N)
                gradient += tl.sum(load_partial(theirs, other < splits), axis=0)
            gradient *= scale
            index = (channel[None, :] * REAL_IN + k % source.channels) * 9 + k // source.channels
            state = k * grad_output.channels + channel[None, :]
            plane = DEPTH * grad_output.channels
            mask = (k < DEPTH) & (k % source.channels < REAL_IN) & real
            take_gradient(gradient, weight, index, state, plane, mask, accumulate, apply)
            if tile // COLUMNS * BLOCK_M + start == DEPTH // 16 * 16:
                of_bias = tl.sum(tl.where(k == DEPTH, gradient, 0.0), axis=0)
                has_bias = channel < REAL_OUT
                take_gradient(
                    of_bias,
                    bias,
                    channel,
                    channel,
                    grad_output.channels,
                    has_bias,
                    accumulate,
                    apply,
                )


def update(op: Update, builder: LaunchBuilder, tile: Tile) -> KernelLaunch:
    shape, micro_batch = op.shape, op.micro_batch
    lines = 9 * shape.in_padded + 1
    pixels = shape.out_height * shape.out_width * (4 if shape.pool else 1)
    summable = MOST_ROUNDS * ROUND_VALUES // builder.block_for(tile.n, shape.out_padded)
    most, usual = (
        min(
            summable,
            triton.cdiv(c.images * op.grad_output.live_rows(c) * pixels, LEAST_STEPS * tile.k),
        )
        for c in (micro_batch, builder.typical(micro_batch))
    )
    tile = builder.fit(tile, lines, shape.out_padded, ROWS_A_STEP * pixels, splits=usual)
    tiles = triton.cdiv(lines, tile.m) * triton.cdiv(shape.out_padded, tile.n)
    wanted = min(most, triton.cdiv(PROGRAMS_A_PROCESSOR * builder.target.processors, tiles))
    parts = min(triton.cdiv(wanted, micro_batch.groups), max(1, most // micro_batch.groups))
    runs = micro_batch.groups * parts
    splits = runs if parts > 1 else triton.cdiv(runs, max(runs // wanted, triton.cdiv(runs, most)))
    return builder.launch(
        update_kernel,
        op,
        tiles * splits,
        tile,
        source=input_args(op.input, shape, micro_batch),
        grad_output=grad_output_args(op.grad_output, shape, micro_batch),
        weight=parameter_args(op.weight, op.step_state),
        bias=parameter_args(op.bias, op.step_state),
        running_mean=op.running_mean,
        running_var=op.running_var,
        moments=op.moments,
        fault=op.step_state.fault,
        partials=builder.scratch("partials", tiles * splits * tile.m * tile.n),
        counters=builder.counters(tiles),
        images=micro_batch.images,
        group_size=micro_batch.group_size,
        batch=op.batch,
        splits=splits,
        parts=parts,
        accumulate=int(op.accumulate),
        apply=int(op.apply),
        scale=op.scale,
        REAL_IN=shape.in_channels,
        REAL_OUT=shape.out_channels,
        ROUND=max(1, ROUND_VALUES // tile.n),
        # An input in planes is read along its lines.
        BLOCK_ROWS=max(1, tile.k // 32) if shape.planar else ROWS_A_STEP,
    )
