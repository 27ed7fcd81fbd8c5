"""Computes a layer's weight gradient over its live rows.

Reads    the normalised input and grad_output of the live rows
Writes   the gradient in splits, which the optimiser's kernel adds
Never in memory: a hidden layer's im2col matrix

A program takes one tap's block of outputs by inputs, over a share of the pixels at which that tap
falls inside the map. Each step of its loop takes many rows at one such pixel.
"""

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from ....method.geometry import Geometry
from ..blocks.product import load_box
from ..blocks.signature import Block, Read, Size, Written, kernel
from ..runtime.launch import Builder, boxes_of
from ..runtime.tiles import Map, operand_of, wgrad_tile


@triton.jit
def boxes_inside(
    at: Block, SIDE: constexpr, STRIDE: constexpr, OUT: constexpr, BOX: constexpr
) -> Block:
    """Follows one side of the output, for a tap that falls ``at`` from its first pixel. It returns
    the first pixel from which the tap is inside the input, and how many boxes cover all such."""
    first = (tl.maximum(-at, 0) + STRIDE - 1) // STRIDE
    end = tl.minimum(tl.maximum(-at + (SIDE + STRIDE - 1), 0) // STRIDE, OUT)
    return first, tl.cdiv(tl.maximum(end - first, 0), BOX)


@kernel()
def wgrad_kernel(
    inputs: Read,
    grad_output: Read,
    parts_ptr: Written,  # (splits, taps, INPUTS, outputs), as the optimiser's state is
    rows: Size,
    splits: Size,
    INPUT: constexpr,
    OUTPUT: constexpr,
    FILTER: constexpr,
    TILE: constexpr,
    INPUTS: constexpr,
    PATCH_TAPS: constexpr,  # that the input holds of each channel
) -> None:
    M: constexpr = TILE.outputs
    N: constexpr = TILE.inputs
    K: constexpr = OUTPUT.channels
    TAPS: constexpr = FILTER.down * FILTER.across
    LINES: constexpr = (K + M - 1) // M
    COLUMNS: constexpr = 1 if FILTER.depthwise else (INPUT.channels + N - 1) // N
    tile = tl.program_id(0) // COLUMNS  # neighbours read the same rows, and share them in L2
    first_output, tap, split = tile % LINES * M, tile // LINES % TAPS, tile // (LINES * TAPS)
    first_input = first_output if FILTER.depthwise else tl.program_id(0) % COLUMNS * N
    dy, dx = tap // FILTER.across - FILTER.padding_down, tap % FILTER.across - FILTER.padding_across
    top, down = boxes_inside(dy, INPUT.height, INPUT.step_down, OUTPUT.height, TILE.down)
    left, across = boxes_inside(dx, INPUT.width, INPUT.step_across, OUTPUT.width, TILE.across)
    steps = tl.cdiv(rows, TILE.rows) * down * across
    share, down, across = tl.cdiv(steps, splits), tl.maximum(down, 1), tl.maximum(across, 1)
    line, x = split * share // across, left + split * share % across * TILE.across
    row, y = line // down * TILE.rows, top + line % down * TILE.down
    bottom, right = top + down * TILE.down, left + across * TILE.across

    LANES: constexpr = TILE.down * TILE.across * TILE.rows
    total = tl.zeros((M, LANES if FILTER.depthwise else N), tl.float32)
    for _ in range(tl.minimum(share, steps - split * share)):
        corner = row, y * INPUT.step_down + dy, x * INPUT.step_across + dx, first_input
        under = load_box(inputs, corner, rows, INPUT, TILE, (N, 1))
        grad = load_box(grad_output, (row, y, x, first_output), rows, OUTPUT, TILE, (M, 0))
        if FILTER.depthwise:
            total += grad.to(tl.float32) * under.to(tl.float32).T
        else:
            total = tl.dot(grad, under, total, input_precision=TILE.precision)
        x += TILE.across
        x, y = tl.where(x == right, left, x), tl.where(x == right, y + TILE.down, y)
        y, row = tl.where(y == bottom, top, y), tl.where(y == bottom, row + TILE.rows, row)

    output = (first_output + tl.arange(0, M))[:, None]
    parts_ptr += (split.to(tl.int64) * TAPS + tap) * (PATCH_TAPS * INPUTS * K) + output
    if FILTER.depthwise:
        tl.store(parts_ptr, tl.sum(total, axis=1, keep_dims=True), output < K)
    else:
        k = (first_input + tl.arange(0, N))[None, :]
        mask = (output < K) & (k < PATCH_TAPS * INPUTS)
        tl.store(parts_ptr + (k % PATCH_TAPS * INPUTS + k // PATCH_TAPS) * K, total, mask)


def wgrad(geometry: Geometry, builder: Builder, x: Tensor, grad_output: Tensor) -> Tensor:
    """Returns the splits of the gradient."""
    source, taps = operand_of(geometry)
    output, rows = Map(*grad_output.shape[1:]), len(grad_output)
    tile, count, splits = wgrad_tile(builder, source, output, rows, taps)
    parts = builder.scratch("splits", splits, *geometry.packed)
    inputs = boxes_of(x, source, tile, tile.inputs)
    reads = inputs, boxes_of(grad_output, output, tile, tile.outputs)
    shapes = source, output, taps, tile, geometry.packed[1], geometry.taps if geometry.planar else 1
    builder.launch(wgrad_kernel, count * splits, reads, [parts], rows, splits, *shapes)
    return parts
