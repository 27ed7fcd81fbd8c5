"""Finds a forward program's tile, and finishes it: pool, ReLU, and the parts of the sums."""

from typing import NamedTuple

import triton
import triton.language as tl

from .activation import activate
from .product import lanes, locate_box
from .rows import group_extent
from .signature import Block
from .sums import store_moments


class Finish(NamedTuple):
    """Names what follows a convolution."""

    pool_down: int = 1  # these two are the pool's sides
    pool_across: int = 1
    relu: bool = False
    keeps_pool_indices: bool = False
    takes_goodness: bool = False
    takes_statistics: bool = False


@triton.jit
def find_tile(
    images: Block,
    rows: Block,
    group_size: Block,
    OUTPUT: tl.constexpr,
    TILE: tl.constexpr,
) -> Block:
    """Returns this program's group, which of the group's tiles of rows it has, which box and which
    block of channels, and the box's first pixel. Neighbours share their rows in the L2 cache."""
    COLUMNS: tl.constexpr = (OUTPUT.channels + TILE.outputs - 1) // TILE.outputs
    ACROSS: tl.constexpr = (OUTPUT.width + TILE.across - 1) // TILE.across
    BOXES: tl.constexpr = (OUTPUT.height + TILE.down - 1) // TILE.down * ACROSS
    tiles = tl.cdiv(tl.minimum(group_size, images) * rows, TILE.rows)
    box, tile = tl.program_id(0) // COLUMNS % BOXES, tl.program_id(0) // (COLUMNS * BOXES)
    y, x = box // ACROSS * TILE.down, box % ACROSS * TILE.across
    return tile // tiles, tile % tiles, box, tl.program_id(0) % COLUMNS, y, x


@triton.jit
def larger_of_pairs(z: Block, APART: tl.constexpr) -> Block:
    """Returns the maxima of lanes that are ``APART``, and where the second is the larger."""
    first, second = pairs(z, APART)
    return tl.maximum(first, second, tl.PropagateNan.ALL), second > first


@triton.jit
def pairs(z: Block, APART: tl.constexpr) -> Block:
    HALF: tl.constexpr = z.shape[0] // 2
    first, second = tl.split(z.reshape(HALF // APART, 2, APART, z.shape[1]).permute(0, 2, 3, 1))
    return first.reshape(HALF, z.shape[1]), second.reshape(HALF, z.shape[1])


@triton.jit
def finish(
    z: Block,  # (lanes, TILE.outputs)
    h_ptr: Block,
    pool_indices_ptr: Block,
    squares_ptr: Block,  # (pixels, blocks of channels, places)
    moments_ptr: Block,  # (groups, tiles that have statistics, boxes, 3, C_out)
    images: Block,
    rows: Block,
    group_size: Block,
    statistics_rows: Block,
    OUTPUT: tl.constexpr,  # the map before the pool, less what that drops
    TILE: tl.constexpr,
    FINISH: tl.constexpr,
) -> None:
    DOWN: tl.constexpr = TILE.down // FINISH.pool_down
    ACROSS: tl.constexpr = TILE.across // FINISH.pool_across
    HEIGHT: tl.constexpr = OUTPUT.height // FINISH.pool_down
    WIDTH: tl.constexpr = OUTPUT.width // FINISH.pool_across
    K: tl.constexpr = OUTPUT.channels
    group, tile, box, column, y, x = find_tile(images, rows, group_size, OUTPUT, TILE)
    first, count = group_extent(group, images, group_size)
    channel = column * TILE.outputs + tl.arange(0, TILE.outputs)
    down, across, row = lanes(DOWN, ACROSS, TILE.rows)
    y, x, row = (
        y // FINISH.pool_down + down,
        x // FINISH.pool_across + across,
        tile * TILE.rows + row,
    )
    place, end = first * rows + row, (first + count) * rows
    offsets, mask = locate_box(place, end, y, x, channel, HEIGHT, WIDTH, K)

    if FINISH.pool_across == 2:  # a tie goes to the first in reading order, as in PyTorch
        z, right = larger_of_pairs(z, TILE.rows)
        index = right.to(tl.uint8)
        if FINISH.pool_down == 2:
            z, lower = larger_of_pairs(z, ACROSS * TILE.rows)
            of_upper, of_lower = pairs(index, ACROSS * TILE.rows)
            index = tl.where(lower, of_lower + 2, of_upper)
        if FINISH.keeps_pool_indices:
            tl.store(pool_indices_ptr + offsets, index, mask)
    stored = activate(z, "relu" if FINISH.relu else "none").to(h_ptr.dtype.element_ty)
    tl.store(h_ptr + offsets, stored, mask)
    inside = (y < HEIGHT) & (x < WIDTH)

    if FINISH.takes_goodness:
        squares = stored.to(tl.float32) * stored.to(tl.float32)  # of what the next layer reads
        if K % TILE.outputs != 0:
            squares = tl.where((channel < K)[None, :], squares, 0.0)
        part = (y * WIDTH + x) * ((K + TILE.outputs - 1) // TILE.outputs) + column
        squares_ptr += part.to(tl.int64) * (images * rows) + place
        tl.store(squares_ptr, tl.sum(squares, axis=1), inside & (place < end))

    if FINISH.takes_statistics:
        tiles = tl.cdiv(tl.minimum(group_size, images) * statistics_rows, TILE.rows)
        if tile < tiles:
            BOXES: tl.constexpr = (HEIGHT + DOWN - 1) // DOWN * ((WIDTH + ACROSS - 1) // ACROSS)
            counted = inside & (row < count * statistics_rows)
            h = stored.to(tl.float32)
            if TILE.down * TILE.across == 1 and TILE.outputs > 64:
                # A thread holds two rows of many channels, whose sums down the rows would spill.
                # Loaded again, it holds many rows of a few.
                tl.debug_barrier()
                h = tl.load(h_ptr + offsets, mask, other=0.0).to(tl.float32)
            n = tl.sum(counted.to(tl.float32), axis=0)
            mean = tl.sum(tl.where(counted[:, None], h, 0.0), axis=0) / tl.maximum(n, 1.0)
            gaps = tl.where(counted[:, None], h - mean[None, :], 0.0)
            moments_ptr += ((group * tiles + tile).to(tl.int64) * BOXES + box) * (3 * K)
            store_moments(moments_ptr, channel, K, n, mean, tl.sum(gaps * gaps, axis=0))
