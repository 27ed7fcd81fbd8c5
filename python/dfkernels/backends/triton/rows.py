"""Finds a group's images, and an image's live rows."""

import triton
import triton.language as tl

from .arguments import Block


@triton.jit
def group_extent(group: Block, images: Block, group_size: Block) -> Block:
    """Returns a group's first image, and how many it has."""
    first = group * group_size
    return first, tl.minimum(group_size, images - first)


@triton.jit
def live_row(
    hardest: Block, dense: Block, images: Block, image: Block, slot: Block, valid: Block
) -> Block:
    """Maps a slot to its image's row. Slot 0 is the positive, and then come the hardest negatives.

    Two slots may be the same row. Each then takes its own loss's term, and the sum is the same.
    With ``dense``, every row has the slot of its own number.
    """
    chosen = valid & (slot > 0) & (dense == 0)
    return tl.where(chosen, tl.load(hardest + (slot - 1) * images + image, mask=chosen), slot)


@triton.jit
def place_of(
    kept: Block, x_rows: Block, rows: Block, image: Block, row: Block, valid: Block
) -> Block:
    """Returns where an input of ``x_rows`` an image has a row, after any selection."""
    place = image * rows + row
    if kept is not None:
        place = image * x_rows + tl.load(kept + place, mask=valid, other=0).to(tl.int32)
    return place
