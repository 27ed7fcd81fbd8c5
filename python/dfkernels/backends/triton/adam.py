"""Where a gradient ends: added to that of the batch's earlier chunks and, on the last, to Adam."""

import triton
import triton.language as tl

from .arguments import Block


@triton.jit
def take_gradient(
    gradient: Block,
    values: Block,
    state: Block,
    plane: Block,
    mask: Block,
    rate: Block,
    accumulate: Block,
    apply: Block,
) -> None:
    """``state`` points at the gathered gradient; Adam's two moments follow, ``plane`` apart."""
    if accumulate:
        gradient += tl.load(state, mask=mask, other=0.0)
    if apply:
        mean = tl.load(state + plane, mask=mask, other=0.0)
        square = tl.load(state + plane + plane, mask=mask, other=0.0)
        old = tl.load(values, mask=mask, other=0.0)
        mean += 0.1 * (gradient - mean)
        square += 0.001 * (gradient * gradient - square)
        change = tl.load(rate) * mean / (tl.sqrt_rn(square) * tl.load(rate + 1) + 1e-8)
        # The compiler may give one element to several threads. All must read it before one writes.
        tl.debug_barrier()
        tl.store(state + plane, mean, mask=mask)
        tl.store(state + plane + plane, square, mask=mask)
        tl.store(values, old - change, mask=mask)
        tl.store(state, old, mask=mask)  # kept, in case a higher layer's loss is not finite
    else:
        tl.debug_barrier()
        tl.store(state, gradient, mask=mask)
