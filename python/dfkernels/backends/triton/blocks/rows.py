"""Finds a row in memory, an image's live rows, and a program's share of a group.

Maps are stored as (places, H, W, C). A group's places are together, in the order (row, image), so
its positives come first and only its leading tiles take statistics. Tables with a value for each
row, such as the goodness and the labels, are (images, rows).
"""

import triton
import triton.language as tl
from triton.language import constexpr

from .signature import Block


@triton.jit
def group_extent(group: Block, images: Block, group_size: Block) -> Block:
    """Returns a group's first image, and how many it has."""
    first = group * group_size
    return first, tl.minimum(group_size, images - first)


@triton.jit
def place_of(image: Block, row: Block, rows: Block, first: Block, count: Block) -> Block:
    """Returns the place of an image's row, given the extent of its group."""
    return (first * rows + row * count + image - first).to(tl.int64)


@triton.jit
def live_row(
    hardest_ptr: Block, images: Block, image: Block, slot: Block, valid: Block, DENSE: constexpr
) -> Block:
    """Returns the row in one of an image's live slots. Slot 0 is the positive, and then comes each
    loss's hardest negative. Two slots may hold one row, and each then takes its own loss's term.
    If the gradient is dense, every row has the slot of its own number."""
    if not DENSE:
        slot = tl.load(hardest_ptr + (slot - 1) * images + image, valid & (slot > 0), other=0)
    return slot


@triton.jit
def find_run(
    images: Block,
    group_size: Block,
    positions: Block,
    runs: Block,
    channels: Block,
    BLOCK: constexpr,
) -> Block:
    """Gives a program that is bound by memory one of the runs into which each group is cut, and a
    block of channels. ``positions`` counts those of one image. It returns the group, the run's
    number among all, its two ends within the group, and the channels."""
    columns = tl.cdiv(channels, BLOCK.channels)
    length = tl.cdiv(group_size * positions, runs * BLOCK.positions) * BLOCK.positions
    run = tl.program_id(0) // columns
    begin = run % runs * length
    end = tl.minimum(begin + length, group_extent(run // runs, images, group_size)[1] * positions)
    channel = tl.program_id(0) % columns * BLOCK.channels + tl.arange(0, BLOCK.channels)
    return run // runs, run.to(tl.int64), begin, end, channel


@triton.jit
def load_line(table_ptr: Block, line: Block, channel: Block, channels: Block) -> Block:
    """Returns some channels of one line of a table, such as a group's mean, as (1, channels)."""
    pointers = table_ptr + tl.cast(line, tl.int64) * channels + channel
    return tl.load(pointers, channel < channels, other=0.0)[None, :]


@triton.jit
def load_statistics(statistics_ptr: Block, group: Block, channel: Block, channels: Block) -> Block:
    """Returns a group's mean and inverse deviation."""
    mean = load_line(statistics_ptr, 3 * group, channel, channels)
    return mean, load_line(statistics_ptr, 3 * group + 1, channel, channels)


@triton.jit
def find_block(columns: Block, LINES: constexpr, COLUMNS: constexpr) -> Block:
    """Returns this program's lines of a matrix as (LINES, 1), and its columns as (1, COLUMNS)."""
    blocks = tl.cdiv(columns, COLUMNS)
    line = tl.program_id(0) // blocks * LINES + tl.arange(0, LINES)
    return line[:, None], (tl.program_id(0) % blocks * COLUMNS + tl.arange(0, COLUMNS))[None, :]
