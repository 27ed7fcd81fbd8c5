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

from ...operands import Update
from ..blocks.product import load_box
from ..blocks.signature import Block, Read, Size, Written, kernel
from ..runtime import tiles
from ..runtime.launch import Builder, boxes_of
from .grad_output import Formed
from .normalise import operand_of


@triton.jit
def boxes_inside(
    shift: Block,
    SIDE: tl.constexpr,
    STRIDE: tl.constexpr,
    OUT_SIDE: tl.constexpr,
    BOX: tl.constexpr,
) -> Block:
    """Returns the first output pixel along one side at which a tap is inside the input, and how
    many boxes cover all such pixels."""
    first = (tl.maximum(-shift, 0) + STRIDE - 1) // STRIDE
    end = tl.minimum(tl.maximum(-shift + (SIDE + STRIDE - 1), 0) // STRIDE, OUT_SIDE)
    return first, tl.cdiv(tl.maximum(end - first, 0), BOX)


@kernel()
def wgrad_kernel(
    x: Read,
    grad_output: Read,
    parts_ptr: Written,  # (splits, taps, inputs, outputs), as the optimiser's state is
    rows: Size,
    splits: Size,
    INPUT: tl.constexpr,
    OUTPUT: tl.constexpr,
    FILTER: tl.constexpr,
    TILE: tl.constexpr,
    INPUTS: tl.constexpr,  # of each tap in the result
    PATCH_TAPS: tl.constexpr,  # that x holds of each channel
) -> None:
    K: tl.constexpr = OUTPUT.channels
    TAPS: tl.constexpr = FILTER.down * FILTER.across
    LINES: tl.constexpr = (K + TILE.outputs - 1) // TILE.outputs
    COLUMNS: tl.constexpr = (
        1 if FILTER.depthwise else (INPUT.channels + TILE.inputs - 1) // TILE.inputs
    )
    program = tl.program_id(0) // COLUMNS  # neighbours read the same rows, and share them in L2
    first_output, tap, split = (
        program % LINES * TILE.outputs,
        program // LINES % TAPS,
        program // (LINES * TAPS),
    )
    first_input = first_output if FILTER.depthwise else tl.program_id(0) % COLUMNS * TILE.inputs
    dy, dx = tap // FILTER.across - FILTER.padding_down, tap % FILTER.across - FILTER.padding_across
    top, down = boxes_inside(dy, INPUT.height, INPUT.step_down, OUTPUT.height, TILE.down)
    left, across = boxes_inside(dx, INPUT.width, INPUT.step_across, OUTPUT.width, TILE.across)
    steps = tl.cdiv(rows, TILE.rows) * down * across
    share = tl.cdiv(steps, splits)
    line, column = split * share // tl.maximum(across, 1), split * share % tl.maximum(across, 1)
    row = line // tl.maximum(down, 1) * TILE.rows
    y, x0 = top + line % tl.maximum(down, 1) * TILE.down, left + column * TILE.across
    bottom, right = top + down * TILE.down, left + across * TILE.across

    M: tl.constexpr = TILE.outputs
    N: tl.constexpr = TILE.down * TILE.across * TILE.rows if FILTER.depthwise else TILE.inputs
    total = tl.zeros((M, N), tl.float32)
    for _ in range(tl.minimum(share, steps - split * share)):
        under_y, under_x = y * INPUT.step_down + dy, x0 * INPUT.step_across + dx
        under = load_box(x, row, rows, under_y, under_x, first_input, INPUT, TILE, TILE.inputs)
        grad = load_box(grad_output, row, rows, y, x0, first_output, OUTPUT, TILE, M, 0)
        if FILTER.depthwise:
            total += grad.to(tl.float32) * under.to(tl.float32).T
        else:
            total = tl.dot(grad, under, total, input_precision=TILE.precision)
        x0 += TILE.across
        x0, y = tl.where(x0 == right, left, x0), tl.where(x0 == right, y + TILE.down, y)
        y, row = tl.where(y == bottom, top, y), tl.where(y == bottom, row + TILE.rows, row)

    output = (first_output + tl.arange(0, TILE.outputs))[:, None]
    parts_ptr += (split.to(tl.int64) * TAPS + tap) * (PATCH_TAPS * INPUTS * K) + output
    if FILTER.depthwise:
        tl.store(parts_ptr, tl.sum(total, axis=1, keep_dims=True), output < K)
    else:
        k = (first_input + tl.arange(0, TILE.inputs))[None, :]
        mask = (output < K) & (k < PATCH_TAPS * INPUTS)
        tl.store(parts_ptr + (k % PATCH_TAPS * INPUTS + k // PATCH_TAPS) * K, total, mask)


def wgrad(op: Update, builder: Builder, x: Tensor, formed: Formed) -> Tensor:
    """Returns the splits of the gradient."""
    geometry, (source, taps) = op.geometry, operand_of(op.geometry)
    output, rows = formed.stored, len(formed.grad_output)
    tile, count, splits = tiles.wgrad_tile(
        builder.target, builder.precision, source, output, rows, taps
    )
    parts = builder.scratch("splits", splits, *geometry.packed)
    builder.launch(
        wgrad_kernel,
        count * splits,
        x=boxes_of(x, source, tile, tile.inputs),
        grad_output=boxes_of(formed.grad_output, output, tile, tile.outputs),
        parts_ptr=parts,
        rows=rows,
        splits=splits,
        INPUT=source,
        OUTPUT=output,
        FILTER=taps,
        TILE=tile,
        INPUTS=geometry.packed[1],
        PATCH_TAPS=geometry.taps if geometry.planar else 1,
    )
    return parts
