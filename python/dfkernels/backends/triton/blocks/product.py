"""Holds the main loop of the forward pass and of the dgrad.

A tile is many rows at one pixel. The convolution is then a plain matrix product, which needs no
mask and skips the taps in the padding. A pooled layer, or a group with too few rows, widens the
tile to a box of pixels, and the padding within a box loads as zeros. A tile's lanes are in the
order (line, column, row).

With ``TILE.tma`` the operands are descriptors, which the copy engine reads. Otherwise they are
pointers: a descriptor from the host hides its strides from the compiler, and a GPU without TMA
then loads 16 bits at a time.
"""

import triton
import triton.language as tl

from .signature import Block


@triton.jit
def lanes(DOWN: tl.constexpr, ACROSS: tl.constexpr, ROWS: tl.constexpr) -> Block:
    """Returns the line, the column and the row of each lane of a box."""
    lane = tl.arange(0, DOWN * ACROSS * ROWS)
    return lane // (ACROSS * ROWS), lane // ROWS % ACROSS, lane % ROWS


@triton.jit
def load_box(
    source: Block,
    first_row: Block,
    rows: Block,
    y: Block,
    x: Block,
    first_channel: Block,
    MAP: tl.constexpr,
    TILE: tl.constexpr,
    CHANNELS: tl.constexpr,
    AXIS: tl.constexpr = 1,  # of the channels in the result
) -> Block:
    """Returns a block of lanes by channels, whose first pixel is (y, x). A box of one pixel must be
    inside the map, and its channels may run on into the next pixel's."""
    ONE_PIXEL: tl.constexpr = TILE.down * TILE.across == 1
    start = (y * MAP.width + x) * MAP.channels + first_channel
    if TILE.tma:
        if ONE_PIXEL:
            box = source.load([first_row, start])
        else:
            box = source.load([y, x, first_row, first_channel])
            box = box.reshape(TILE.down * TILE.across * TILE.rows, CHANNELS)
        box = box if AXIS == 1 else box.T
    else:  # a transposition after the load would keep it out of the pipeline
        down, across, row = lanes(TILE.down, TILE.across, TILE.rows)
        down, across = down * MAP.step_down, across * MAP.step_across
        valid, channel = row < rows - first_row, tl.expand_dims(tl.arange(0, CHANNELS), 1 - AXIS)
        if not ONE_PIXEL:
            valid &= (y + down).to(tl.uint32) < MAP.height
            valid &= (x + across).to(tl.uint32) < MAP.width
        mask = tl.expand_dims(valid, AXIS)
        if MAP.channels % CHANNELS != 0:
            mask &= first_channel + channel < MAP.channels
        SIZE: tl.constexpr = MAP.height * MAP.width * MAP.channels
        within = row.to(tl.int64) * SIZE + (down * MAP.width + across) * MAP.channels
        pointers = source + tl.expand_dims(within, AXIS) + channel
        start = first_row.to(tl.int64) * SIZE + tl.multiple_of(start, 16)
        box = tl.load(pointers + start, mask, other=0.0)
    return box


@triton.jit
def locate_box(
    row: Block,
    rows: Block,
    y: Block,
    x: Block,
    channel: Block,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> Block:
    """Returns the offsets and the mask for storing lanes, given each one's row and pixel."""
    start = row.to(tl.int64) * (HEIGHT * WIDTH * CHANNELS) + (y * WIDTH + x) * CHANNELS
    valid = (row < rows) & (y < HEIGHT) & (x < WIDTH)
    return start[:, None] + channel[None, :], valid[:, None] & (channel < CHANNELS)[None, :]


@triton.jit
def convolve(
    source: Block,
    weights: Block,  # (outputs, TAPS, MAP.channels), or if depthwise (outputs, TAPS)
    biases: Block,  # (lanes, TILE.outputs), from which the sums start
    first_row: Block,
    rows: Block,
    top: Block,  # these two are where the first tap of the tile's first pixel falls
    left: Block,
    down: Block,  # these two count the taps
    across: Block,
    first_tap: Block,
    first_output: Block,
    outputs: Block,
    MAP: tl.constexpr,
    TILE: tl.constexpr,
    TAPS: tl.constexpr,
    LINE_STEP: tl.constexpr,  # these two lead from one tap's weights to the next's
    TAP_STEP: tl.constexpr,
    DEPTHWISE: tl.constexpr,
) -> Block:
    """Returns a tile of the convolution as (lanes, TILE.outputs), in float32."""
    C: tl.constexpr = MAP.channels
    N: tl.constexpr = TILE.outputs
    STEP: tl.constexpr = C if DEPTHWISE else TILE.inputs
    DEPTH: tl.constexpr = 1 if DEPTHWISE else C  # of a tap's weights
    ONE_PIXEL: tl.constexpr = TILE.down * TILE.across == 1
    # Hopper takes a reshaped left operand through registers, so a box goes on the right.
    SWAPPED: tl.constexpr = TILE.tma and not ONE_PIXEL

    above = tl.maximum(-top - (TILE.down - 1) * MAP.step_down, 0)  # taps that meet only padding
    before = tl.maximum(-left - (TILE.across - 1) * MAP.step_across, 0)
    lines = tl.maximum(tl.minimum(down, -top + MAP.height) - above, 0)
    run = tl.maximum(tl.minimum(across, -left + MAP.width) - before, 0) * C
    y, x, along = top + above, left + before, 0
    line_start = (first_tap + above * LINE_STEP + before * TAP_STEP) * DEPTH
    if not TILE.tma:
        output = tl.minimum(first_output + tl.arange(0, N), outputs - 1)
        weights += output.to(tl.int64)[:, None] * (TAPS * DEPTH)

    # Added after the loop, a loaded bias would draw the epilogue out of the product's layout.
    total = biases.T if SWAPPED else biases
    for _ in range(lines * (run // STEP)):
        # At one pixel, a line of the filter is one run of memory in both operands.
        tap = 0 if ONE_PIXEL and TAP_STEP == 1 and not DEPTHWISE else along // C
        channel = along - tap * C
        start = line_start + tap * (TAP_STEP * DEPTH) + channel
        if DEPTHWISE:
            box = load_box(source, first_row, rows, y, x + tap, first_output, MAP, TILE, N)
            total += box.to(tl.float32) * tl.load(weights + start).to(tl.float32).T
        else:
            box = load_box(source, first_row, rows, y, x + tap, channel, MAP, TILE, STEP)
            if TILE.tma:
                factors = weights.load([first_output, start])
            else:
                factors = tl.load(weights + tl.arange(0, STEP)[None, :] + tl.multiple_of(start, 16))
            if SWAPPED:
                total = tl.dot(factors, box.T, total, input_precision=TILE.precision)
            else:
                total = tl.dot(box, factors.T, total, input_precision=TILE.precision)
        ends = along + STEP == run
        along = tl.where(ends, 0, along + STEP)
        y += ends.to(tl.int32)
        line_start += tl.where(ends, LINE_STEP * DEPTH, 0)
    return total.T if SWAPPED else total
