"""Orders a row's pixels so that the forward kernel can sum their squares within a tile."""

from typing import Final, NamedTuple

import triton
import triton.language as tl

from ..operands import Forward
from .arguments import Block, constants

# The launch that finishes the energy does not know the forward kernel's tile, so this is fixed.
ENERGY_SEGMENT: Final = 16


class CellArgs(NamedTuple):
    """Describes the order: cell by cell, with each cell padded to the size of the largest and then
    to whole segments. Without anchors, a row is one cell."""

    height: tl.constexpr  # of h
    width: tl.constexpr
    down: tl.constexpr
    across: tl.constexpr
    segment: tl.constexpr  # pixels whose squares are summed together
    segments: tl.constexpr  # in a cell


def cell_args(op: Forward, longest: int = ENERGY_SEGMENT) -> CellArgs:
    """A segment is the longest power of two that pads a cell by at most a sixteenth. Every row is
    summed by the same segments, so that equal rows tie exactly."""
    height, width, anchors = op.geometry.out_height, op.geometry.out_width, op.epilogue.anchors
    down, across = (anchors.cells.down, anchors.cells.across) if anchors else (1, 1)
    pixels, segment = triton.cdiv(height, down) * triton.cdiv(width, across), longest
    while -pixels % segment > pixels // 16:
        segment //= 2
    return CellArgs(*constants(height, width, down, across, segment, triton.cdiv(pixels, segment)))


def segments_in_row(cells: CellArgs) -> int:
    return int(cells.down.value * cells.across.value * cells.segments.value)


@triton.jit
def cell_extent(cell: Block, height: Block, width: Block, down: Block, across: Block) -> Block:
    """Returns a cell's first line, how many it has, its first column, and how many."""
    above = cell // across * height + (down - 1)
    before = cell % across * width + (across - 1)
    top, left = above // down, before // across
    bottom, right = (above + height) // down, (before + width) // across
    return top, bottom - top, left, right - left


@triton.jit
def locate(position: Block, first: Block, count: Block, rows: Block, cells: Block) -> Block:
    """Maps positions along a group's (row, image, cell, pixel) to the row in the micro-batch, the
    pixel in that row, and a mask of the positions that exist."""
    CELL_SPAN: tl.constexpr = cells.segments * cells.segment
    SPAN: tl.constexpr = cells.down * cells.across * CELL_SPAN
    unit = position // SPAN
    pixel = position % CELL_SPAN
    valid = unit < count * rows
    if cells.down * cells.across == 1:
        valid &= pixel < cells.height * cells.width
    else:
        WIDEST: tl.constexpr = (cells.width + cells.across - 1) // cells.across
        top, lines, left, columns = cell_extent(
            position % SPAN // CELL_SPAN, cells.height, cells.width, cells.down, cells.across
        )
        valid &= (pixel // WIDEST < lines) & (pixel % WIDEST < columns)
        pixel = (top + pixel // WIDEST) * cells.width + left + pixel % WIDEST
    return (first + unit % count) * rows + unit // count, pixel, valid
