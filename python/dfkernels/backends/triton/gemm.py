"""Holds the main loop of the implicit GEMM that the forward and feedback kernels share.

Its left operand is ready for the matrix units, so the loop only copies and multiplies: each tile
goes from global to shared memory by an asynchronous copy. Its mask supplies the zero padding, or
else it reads a line of means there (see ``fold``). A depthwise filter walks the same taps, and
multiplies element by element.
"""

import triton
import triton.language as tl

from .arguments import Block


@triton.jit
def implicit_gemm(
    operand: Block,  # (rows, HEIGHT, WIDTH, DEPTH)
    padding: Block,  # (DEPTH,), or None for zeros
    gains: Block,  # (DEPTH,), by which the weights are multiplied, or None
    start: Block,  # (BLOCK_N,), from which the sums start, or None for zeros
    row: Block,
    top: Block,  # these two are of the first tap
    left: Block,
    valid: Block,
    weights: Block,  # a (BLOCK_K, BLOCK_N) block of pointers into the first tap
    real: Block,  # which of its columns exist
    channel: Block,  # of each column, if the filter is depthwise. BLOCK_K is then 1
    first_down: Block,  # the taps before these two have no weights, if there are such
    first_across: Block,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
    DEPTH: tl.constexpr,  # a multiple of BLOCK_K, so a step stays within one tap
    WEIGHT_DEPTH: tl.constexpr,  # how much of it has weights
    DOWN: tl.constexpr,  # these two count the taps
    ACROSS: tl.constexpr,
    LINE_STRIDE: tl.constexpr,  # these three are of the weights
    TAP_STRIDE: tl.constexpr,
    K_STRIDE: tl.constexpr,
    SIGNS: tl.constexpr,  # each weight counts as its sign
    PRECISION: tl.constexpr,
) -> Block:
    """Returns the (positions, BLOCK_N) convolution, in float32."""
    BLOCK_K: tl.constexpr = weights.shape[0] if channel is None else DEPTH
    STEPS: tl.constexpr = DEPTH // BLOCK_K
    TAPS: tl.constexpr = DOWN * ACROSS
    inside = tl.zeros(top.shape, tl.int32)  # bit t is set if tap t falls inside the map
    for t in tl.static_range(TAPS if TAPS < 32 else 0):
        fits = ((top + t // ACROSS).to(tl.uint32) < HEIGHT) & (
            (left + (t - t // ACROSS * ACROSS)).to(tl.uint32) < WIDTH
        )
        inside |= (valid & fits).to(tl.int32) << t
    if channel is None:  # noqa: SIM108 (Triton would compile both sides)
        k = tl.arange(0, BLOCK_K)
    else:
        k = channel
    corner = row.to(tl.int64) * (HEIGHT * WIDTH * DEPTH) + (top * WIDTH + left) * DEPTH
    pointers = (operand + corner)[:, None] + k[None, :]

    total = tl.zeros((top.shape[0], weights.shape[1]), tl.float32)
    if start is not None:
        total += start[None, :]
    for step in range(TAPS * STEPS):
        tap = step // STEPS
        down = step // (ACROSS * STEPS)
        across = tap - down * ACROSS
        first_k = (step - tap * STEPS) * BLOCK_K
        if TAPS < 32:
            exists = (inside >> tap & 1)[:, None] != 0
        else:
            fits = ((top + down).to(tl.uint32) < HEIGHT) & ((left + across).to(tl.uint32) < WIDTH)
            exists = (valid & fits)[:, None]
        # The taps of one line of the filter read neighbouring pixels, so they follow each other.
        shift = step * BLOCK_K + down * ((WIDTH - ACROSS) * DEPTH)
        mask = real[None, :]
        if padding is None:
            exists = exists if channel is None else exists & mask
            values = tl.load(pointers + shift, mask=exists, other=0.0)
        else:
            sources = tl.where(exists, pointers + shift, (padding + k)[None, :] + first_k)
            values = tl.load(sources) if channel is None else tl.load(sources, mask=mask, other=0.0)
        if WEIGHT_DEPTH < DEPTH:
            mask &= (first_k + k < WEIGHT_DEPTH)[:, None]
        if first_down is not None:
            mask &= (down >= first_down) & (across >= first_across)
        offset = tap * TAP_STRIDE + down * (LINE_STRIDE - ACROSS * TAP_STRIDE) + first_k * K_STRIDE
        factors = tl.load(weights + offset, mask=mask, other=0.0)
        if gains is not None:
            factors *= tl.load(gains + first_k + k)[:, None]
        if SIGNS:
            wide = factors.to(tl.float32)
            factors = tl.where(wide > 0, 1.0, tl.where(wide < 0, -1.0, 0.0)).to(factors.dtype)
        if channel is None:
            total = tl.dot(values, factors, total, input_precision=PRECISION)
        else:
            total += values.to(tl.float32) * factors.to(tl.float32)
    return total
