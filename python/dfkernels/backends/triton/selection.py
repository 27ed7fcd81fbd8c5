"""Selects the rows that a cascade keeps, after the forward kernel at its cut.

Reads    the goodness (images, rows)
Writes   the kept rows (images, count), which the later launches read where they lie
"""

from typing import Final

import triton
import triton.language as tl

from ..operands import Forward, Selection
from .arguments import Block
from .launch import KernelLaunch, LaunchBuilder

BLOCK_IMAGES: Final = 16


@triton.jit
def load_goodness(pointers: Block, mask: Block) -> Block:
    """A NaN ranks first, so that every place is filled."""
    g = tl.load(pointers, mask=mask, other=0.0)
    return tl.where(g < float("inf"), g, float("inf"))


@triton.jit(
    do_not_specialize=["images", "rows", "count"], do_not_specialize_on_alignment=["goodness"]
)
def select_kernel(
    goodness: Block,
    kept: Block,
    images: Block,
    rows: Block,
    count: Block,
    BLOCK_IMAGES: tl.constexpr,
    BLOCK_ROWS: tl.constexpr,  # holds them all
) -> None:
    """Each negative takes the place of its rank."""
    image = (tl.program_id(0) * BLOCK_IMAGES + tl.arange(0, BLOCK_IMAGES)).to(tl.int64)[:, None]
    row = tl.arange(0, BLOCK_ROWS)[None, :]
    mask = (image < images) & (row < rows)
    g = load_goodness(goodness + image * rows + row, mask)
    rank = tl.full((BLOCK_IMAGES, BLOCK_ROWS), 1, tl.int32)
    for other in range(1, rows):
        rival = load_goodness(goodness + image * rows + other, image < images)
        rank += ((rival > g) | ((rival == g) & (row > other))).to(tl.int32)
    place = tl.where(row > 0, rank, 0)
    tl.store(kept + image * count + place, row.to(tl.int64), mask=mask & (place < count))


def select(op: Forward, selection: Selection, builder: LaunchBuilder) -> KernelLaunch:
    return builder.launch(
        select_kernel,
        op,
        triton.cdiv(op.micro_batch.images, BLOCK_IMAGES),
        None,
        goodness=op.epilogue.goodness,
        kept=selection.kept,
        count=selection.count,
        BLOCK_IMAGES=BLOCK_IMAGES,
        BLOCK_ROWS=max(16, triton.next_power_of_2(selection.rows)),
    )
