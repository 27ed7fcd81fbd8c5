"""Finds a row in memory, an image's live rows, and a program's share of a group.

Maps are stored as (places, H, W, C). A group's places are together, in the order (row, image), so
its positives come first and only its leading tiles take statistics. Tables with a value for each
row, such as the goodness and the labels, are (images, rows).
"""

import triton
import triton.language as tl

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
def row_at(place: Block, rows: Block, images: Block, group_size: Block) -> Block:
    """Returns the image at a place, and which of its rows that is."""
    first, count = group_extent(
        tl.minimum(place // rows, images - 1) // group_size, images, group_size
    )
    return first + (place - first * rows) % count, (place - first * rows) // count


@triton.jit
def live_row(
    hardest_ptr: Block, images: Block, image: Block, slot: Block, valid: Block, DENSE: tl.constexpr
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
    positions: Block,  # of each image
    length: Block,
    channels: Block,
    BLOCK_C: tl.constexpr,
) -> Block:
    """Gives a program of a kernel that is bound by memory a run of one group's positions, and a
    block of channels. It returns the group, the run's number among all, its two ends within the
    group, and the channels. ``runtime.tiles.Runs`` counts these programs."""
    columns = tl.cdiv(channels, BLOCK_C)
    runs = tl.cdiv(tl.minimum(group_size, images) * positions, length)
    run = tl.program_id(0) // columns
    begin = run % runs * length
    end = tl.minimum(begin + length, group_extent(run // runs, images, group_size)[1] * positions)
    channel = tl.program_id(0) % columns * BLOCK_C + tl.arange(0, BLOCK_C)
    return run // runs, run.to(tl.int64), begin, end, channel


@triton.jit
def load_statistics(statistics_ptr: Block, group: Block, channel: Block, channels: Block) -> Block:
    """Returns a group's mean and inverse deviation, each as one line."""
    table = statistics_ptr + group.to(tl.int64) * (3 * channels) + channel
    mean = tl.load(table, channel < channels, other=0.0)
    return mean[None, :], tl.load(table + channels, channel < channels, other=0.0)[None, :]
