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
from triton.language import constexpr

from .signature import Block


@triton.jit
def find_tile(rows_in_group: Block, MAP: constexpr, TILE: constexpr) -> Block:
    """Returns this program's group, which of its tiles of rows and which block of channels it has,
    and its first pixel on the result. Neighbouring programs share their rows in the L2 cache."""
    SY: constexpr = MAP.step_down
    SX: constexpr = MAP.step_across
    COLUMNS: constexpr = (MAP.channels + TILE.outputs - 1) // TILE.outputs
    DOWN: constexpr = (MAP.height + SY * TILE.down - 1) // (SY * TILE.down) * SY
    ACROSS: constexpr = (MAP.width + SX * TILE.across - 1) // (SX * TILE.across) * SX
    box, tiles = tl.program_id(0) // COLUMNS, tl.cdiv(rows_in_group, TILE.rows)
    tile, y, x = box // (DOWN * ACROSS), box // ACROSS % DOWN, box % ACROSS
    y, x = y // SY * (SY * TILE.down) + y % SY, x // SX * (SX * TILE.across) + x % SX
    return tile // tiles, tile % tiles, tl.program_id(0) % COLUMNS, y, x


@triton.jit
def lanes(DOWN: constexpr, ACROSS: constexpr, ROWS: constexpr) -> Block:
    """Returns the line, the column and the row of each lane of a box."""
    lane = tl.arange(0, DOWN * ACROSS * ROWS)
    return lane // (ACROSS * ROWS), lane // ROWS % ACROSS, lane % ROWS


@triton.jit
def locate(row: Block, rows: Block, y: Block, x: Block, channel: Block, MAP: constexpr) -> Block:
    """Returns the offsets of some lanes' channels, and the mask of those that exist."""
    start = row.to(tl.int64) * (MAP.height * MAP.width * MAP.channels)
    start += (y * MAP.width + x) * MAP.channels
    valid = (row < rows) & (y < MAP.height) & (x < MAP.width)
    return start[:, None] + channel[None, :], valid[:, None] & (channel < MAP.channels)[None, :]


@triton.jit
def load_box(
    source: Block, corner: Block, rows: Block, MAP: constexpr, TILE: constexpr, SIDES: constexpr
) -> Block:
    """Returns the lanes by the channels that start at a corner of (row, y, x, channel). ``SIDES``
    counts the channels, and says on which axis they lie. A box of one pixel must be inside the map,
    and its channels may run on into the next pixel's."""
    first_row, y, x, first_channel = corner
    CHANNELS: constexpr = SIDES[0]
    AXIS: constexpr = SIDES[1]
    start = (y * MAP.width + x) * MAP.channels + first_channel
    if TILE.tma:
        if TILE.down * TILE.across == 1:
            box = source.load([first_row, start])
        else:
            box = source.load([y, x, first_row, first_channel])
            box = box.reshape(TILE.down * TILE.across * TILE.rows, CHANNELS)
        box = box if AXIS == 1 else box.T
    else:  # a transposition after the load would keep it out of the pipeline
        down, across, row = lanes(TILE.down, TILE.across, TILE.rows)
        down, across = down * MAP.step_down, across * MAP.step_across
        valid, channel = row < rows - first_row, tl.expand_dims(tl.arange(0, CHANNELS), 1 - AXIS)
        if TILE.down * TILE.across > 1:
            valid &= (y + down).to(tl.uint32) < MAP.height
            valid &= (x + across).to(tl.uint32) < MAP.width
        mask = tl.expand_dims(valid, AXIS)
        if MAP.channels % CHANNELS != 0:
            mask &= first_channel + channel < MAP.channels
        SIZE: constexpr = MAP.height * MAP.width * MAP.channels
        within = row.to(tl.int64) * SIZE + (down * MAP.width + across) * MAP.channels
        pointers = source + tl.expand_dims(within, AXIS) + channel
        start = first_row.to(tl.int64) * SIZE + tl.multiple_of(start, 16)
        box = tl.load(pointers + start, mask, other=0.0)
    return box


@triton.jit
def taps_inside(
    at: Block, TAPS: constexpr, GAP: constexpr, SIDE: constexpr, SPAN: constexpr
) -> Block:
    """Follows one side of a filter whose first tap falls ``at`` on a map with a pixel in every
    ``GAP`` places. It returns the first tap that meets the map from any pixel of a box whose last
    is ``SPAN`` further on, where that tap falls for the first, and how many taps do."""
    first = (at * (GAP - 1) % GAP + GAP) % GAP
    pixel, count = (at + first) // GAP, (-first + (TAPS + GAP - 1)) // GAP
    skipped = tl.maximum(-pixel - SPAN, 0)
    count = tl.maximum(tl.minimum(count, -pixel + SIDE) - skipped, 0)
    return first + skipped * GAP, pixel + skipped, count


@triton.jit
def convolve(
    source: Block,
    weights: Block,  # (outputs, taps, MAP.channels), or if depthwise (outputs, taps)
    biases: Block,  # (lanes, TILE.outputs), from which the sums start
    corner: Block,  # the tile's first row, pixel and output, as in `load_box`
    rows: Block,
    outputs: Block,
    MAP: constexpr,
    FILTER: constexpr,
    TILE: constexpr,
) -> Block:
    """Returns a tile of the convolution as (lanes, TILE.outputs), in float32."""
    C: constexpr = MAP.channels
    N: constexpr = TILE.outputs
    STEP: constexpr = C if FILTER.depthwise else TILE.inputs
    DEPTH: constexpr = 1 if FILTER.depthwise else C
    PITCH: constexpr = 0 if FILTER.shared else DEPTH  # from one tap's weights to the next's
    ONE_PIXEL: constexpr = TILE.down * TILE.across == 1
    # Hopper takes a reshaped left operand through registers, so a box goes on the right.
    SWAPPED: constexpr = TILE.tma and not ONE_PIXEL
    row, y, x, first_output = corner
    y, x = y * MAP.step_down - FILTER.padding_down, x * MAP.step_across - FILTER.padding_across
    BELOW: constexpr = (TILE.down - 1) * MAP.step_down
    BESIDE: constexpr = (TILE.across - 1) * MAP.step_across
    line, y, lines = taps_inside(y, FILTER.down, FILTER.gap_down, MAP.height, BELOW)
    first_tap, x, taps = taps_inside(x, FILTER.across, FILTER.gap_across, MAP.width, BESIDE)
    line_start, along = (line * FILTER.across + first_tap) * PITCH, 0
    if not TILE.tma:
        output = tl.minimum(first_output + tl.arange(0, N), outputs - 1).to(tl.int64)
        weights += output[:, None] * ((FILTER.down * FILTER.across - 1) * PITCH + DEPTH)

    # Added after the loop, a loaded bias would draw the epilogue out of the product's layout.
    total = biases.T if SWAPPED else biases
    for _ in range(lines * taps * (C // STEP)):
        # At one pixel, a line of the filter is one run of memory in both operands.
        tap = 0 if ONE_PIXEL and FILTER.gap_across * PITCH == C else along // C
        channel = along - tap * C
        start = line_start + tap * (FILTER.gap_across * PITCH) + channel
        if FILTER.depthwise:
            box = load_box(source, (row, y, x + tap, first_output), rows, MAP, TILE, (N, 1))
            total += box.to(tl.float32) * tl.load(weights + start).to(tl.float32).T
        else:
            box = load_box(source, (row, y, x + tap, channel), rows, MAP, TILE, (STEP, 1))
            if TILE.tma:
                factors = weights.load([first_output, start])
            else:
                factors = tl.load(weights + tl.arange(0, STEP)[None, :] + tl.multiple_of(start, 16))
            if SWAPPED:
                total = tl.dot(factors, box.T, total, input_precision=TILE.precision)
            else:
                total = tl.dot(box, factors.T, total, input_precision=TILE.precision)
        ends = along + STEP == taps * C
        along = tl.where(ends, 0, along + STEP)
        y += ends.to(tl.int32)
        line_start += tl.where(ends, FILTER.gap_down * FILTER.across * PITCH, 0)
    return total.T if SWAPPED else total
