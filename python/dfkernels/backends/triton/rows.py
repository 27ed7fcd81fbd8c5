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
