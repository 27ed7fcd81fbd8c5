"""Holds the main loop of the implicit GEMM that the forward and feedback kernels share.

Its left operand is ready for the matrix units, so the loop only copies and multiplies: each tile
goes from global to shared memory by an asynchronous copy, whose mask supplies the zero padding.
"""

import triton
import triton.language as tl

from .arguments import Block


@triton.jit
def implicit_gemm(
    operand: Block,  # (rows, HEIGHT, WIDTH, DEPTH)
    row: Block,
    y: Block,
    x: Block,
    valid: Block,
    weights: Block,  # a (BLOCK_K, BLOCK_N) block of pointers into the first tap
    real: Block,  # which of its columns exist
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
    DEPTH: tl.constexpr,  # a multiple of BLOCK_K, so a step stays within one tap
    WEIGHT_DEPTH: tl.constexpr,  # how much of it has weights
    SIDE: tl.constexpr,  # of the filter, up to 5
    TAP_STRIDE: tl.constexpr,  # these two are of the weights
    K_STRIDE: tl.constexpr,
    SIGNS: tl.constexpr,  # each weight counts as its sign
    PRECISION: tl.constexpr,
) -> Block:
    """Returns the (positions, BLOCK_N) convolution at the pixels (row, y, x), in float32."""
    BLOCK_K: tl.constexpr = weights.shape[0]
    STEPS: tl.constexpr = DEPTH // BLOCK_K
    top, left = y - SIDE // 2, x - SIDE // 2
    inside = tl.zeros(y.shape, tl.int32)  # bit t is set if tap t falls inside the map
    for t in tl.static_range(SIDE * SIDE):
        fits = ((top + t // SIDE).to(tl.uint32) < HEIGHT) & (
            (left + t % SIDE).to(tl.uint32) < WIDTH
        )
        inside |= (valid & fits).to(tl.int32) << t
    k = tl.arange(0, BLOCK_K)
    corner = row.to(tl.int64) * (HEIGHT * WIDTH * DEPTH) + (top * WIDTH + left) * DEPTH
    pointers = (operand + corner)[:, None] + k[None, :]

    total = tl.zeros((y.shape[0], weights.shape[1]), tl.float32)
    for step in range(SIDE * SIDE * STEPS):
        tap = step // STEPS
        first_k = (step - tap * STEPS) * BLOCK_K
        # The taps of one line of the filter read neighbouring pixels, so they follow each other.
        shift = step * BLOCK_K + step // (SIDE * STEPS) * ((WIDTH - SIDE) * DEPTH)
        values = tl.load(pointers + shift, mask=(inside >> tap & 1)[:, None] != 0, other=0.0)
        mask = real[None, :]
        if WEIGHT_DEPTH < DEPTH:
            mask &= (first_k + k < WEIGHT_DEPTH)[:, None]
        factors = tl.load(weights + (tap * TAP_STRIDE + first_k * K_STRIDE), mask=mask, other=0.0)
        if SIGNS:
            wide = factors.to(tl.float32)
            factors = tl.where(wide > 0, 1.0, tl.where(wide < 0, -1.0, 0.0)).to(factors.dtype)
        total = tl.dot(values, factors, total, input_precision=PRECISION)
    return total
