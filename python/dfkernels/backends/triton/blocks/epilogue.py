"""Finishes a tile of the forward pass: the pool, ReLU, and the parts of the sums."""

from typing import NamedTuple

import triton
import triton.language as tl
from triton.language import constexpr

from .activation import activate
from .product import find_tile, lanes, locate
from .rows import group_extent
from .signature import Block
from .sums import store_moments


class Finish(NamedTuple):
    """Describes h, and names what follows the convolution."""

    height: int
    width: int
    channels: int
    pool_down: int  # these two are the pool's sides
    pool_across: int
    relu: bool
    keeps_pool_indices: bool
    takes_goodness: bool
    takes_statistics: bool


@triton.jit
def pairs(z: Block, APART: constexpr) -> Block:
    """Splits lanes into the first and the second of each two that are so far apart."""
    HALF: constexpr = z.shape[0] // 2
    first, second = tl.split(z.reshape(HALF // APART, 2, APART, z.shape[1]).permute(0, 2, 3, 1))
    return first.reshape(HALF, z.shape[1]), second.reshape(HALF, z.shape[1])


@triton.jit
def finish(
    z: Block, results: Block, sizes: Block, OUTPUT: constexpr, TILE: constexpr, FINISH: constexpr
) -> None:
    """The squares are (pixels, blocks of channels, images, rows). The moments are (groups, tiles
    that have statistics, boxes, 3, channels)."""
    h_ptr, pool_indices_ptr, squares_ptr, moments_ptr = results
    images, rows, group_size, statistics_rows = sizes
    DOWN: constexpr = TILE.down // FINISH.pool_down
    ACROSS: constexpr = TILE.across // FINISH.pool_across
    K: constexpr = FINISH.channels
    group, tile, column, top, left = find_tile(group_size * rows, OUTPUT, TILE)
    first, count = group_extent(group, images, group_size)
    y, x, place = lanes(DOWN, ACROSS, TILE.rows)
    y, x = y + top // FINISH.pool_down, x + left // FINISH.pool_across
    place, channel = place + tile * TILE.rows, column * TILE.outputs + tl.arange(0, TILE.outputs)
    offsets, mask = locate(first * rows + place, (first + count) * rows, y, x, channel, FINISH)
    inside = (y < FINISH.height) & (x < FINISH.width)

    if FINISH.pool_across == 2:  # a tie goes to the first in reading order, as in PyTorch
        z, right = pairs(z, TILE.rows)
        z, index = tl.maximum(z, right, tl.PropagateNan.ALL), (right > z).to(tl.uint8)
        if FINISH.pool_down == 2:
            z, lower = pairs(z, ACROSS * TILE.rows)
            of_upper, of_lower = pairs(index, ACROSS * TILE.rows)
            index = tl.where(lower > z, of_lower + 2, of_upper)
            z = tl.maximum(z, lower, tl.PropagateNan.ALL)
        if FINISH.keeps_pool_indices:
            tl.store(pool_indices_ptr + offsets, index, mask)
    stored = activate(z, "relu" if FINISH.relu else "none").to(h_ptr.dtype.element_ty)
    tl.store(h_ptr + offsets, stored, mask)
    h = stored.to(tl.float32)  # the goodness and the statistics are of what the next layer reads

    if FINISH.takes_goodness:
        squares = h * h if K % TILE.outputs == 0 else tl.where((channel < K)[None, :], h * h, 0.0)
        part = (y * FINISH.width + x) * ((K + TILE.outputs - 1) // TILE.outputs) + column
        squares_ptr += (part.to(tl.int64) * images + first + place % count) * rows + place // count
        tl.store(squares_ptr, tl.sum(squares, axis=1), inside & (place < count * rows))

    if FINISH.takes_statistics:
        tiles = tl.cdiv(group_size * statistics_rows, TILE.rows)
        if tile < tiles:
            if TILE.down * TILE.across == 1 and TILE.outputs > 64:
                # A thread holds two rows of many channels, whose sums down the rows would spill.
                # Loaded again, it holds many rows of a few.
                tl.debug_barrier()
                h = tl.load(h_ptr + offsets, mask, other=0.0).to(tl.float32)
            counted = inside & (place < count * statistics_rows)
            n = tl.sum(counted.to(tl.float32), axis=0)
            mean = tl.sum(tl.where(counted[:, None], h, 0.0), axis=0) / tl.maximum(n, 1.0)
            gaps = tl.where(counted[:, None], h - mean[None, :], 0.0)
            line = (group * tiles + tile) * ((FINISH.height + DOWN - 1) // DOWN) + top // TILE.down
            box = line.to(tl.int64) * ((FINISH.width + ACROSS - 1) // ACROSS) + left // TILE.across
            store_moments(moments_ptr, box, channel, K, n, mean, tl.sum(gaps * gaps, axis=0))
