"""Accumulates a gradient over a batch's micro-batches and, after the last, steps the optimiser."""

import triton
import triton.language as tl

from .arguments import Block
from .draws import draw_noise


@triton.jit
def take_gradient(
    gradient: Block,
    learned: Block,
    value_index: Block,
    state_index: Block,
    plane: Block,
    mask: Block,
    accumulate: Block,
    apply: Block,
) -> None:
    """Adds a gradient to the state, and with ``apply`` steps Adam or Muon's momentum. The state
    holds the accumulated gradient and then Adam's two moments, ``plane`` elements apart."""
    if not learned.has_state:  # plain gradient descent
        values = learned.value + value_index
        old = tl.load(values, mask=mask, other=0.0)
        tl.debug_barrier()
        tl.store(values, old - learned.lr_scale * tl.load(learned.rate + 2) * gradient, mask=mask)
    else:
        state = learned.state + state_index
        take_with_state(gradient, learned, value_index, state, plane, mask, accumulate, apply)


@triton.jit
def take_with_state(
    gradient: Block,
    learned: Block,
    value_index: Block,
    state: Block,
    plane: Block,
    mask: Block,
    accumulate: Block,
    apply: Block,
) -> None:
    values = learned.value + value_index
    if accumulate:
        gradient += tl.load(state, mask=mask, other=0.0)
    if apply:
        if learned.noisy:
            gradient *= 1 + learned.noise * draw_noise(learned.key, learned.step, value_index)
        mean = tl.load(state + plane, mask=mask, other=0.0)
        old = tl.load(values, mask=mask, other=0.0)
        # The compiler may give one element to several threads, so a barrier follows the last read.
        if learned.has_direction:  # Muon
            mean = learned.momentum * mean + gradient
            tl.debug_barrier()
            tl.store(learned.direction + value_index, gradient + learned.momentum * mean, mask=mask)
        else:
            square = tl.load(state + plane + plane, mask=mask, other=0.0)
            mean += 0.1 * (gradient - mean)
            square += 0.001 * (gradient * gradient - square)
            step_size = learned.lr_scale * tl.load(learned.rate)
            change = step_size * mean / (tl.sqrt_rn(square) * tl.load(learned.rate + 1) + 1e-8)
            keep = 1 - learned.decay * tl.load(learned.rate + 2)
            tl.debug_barrier()
            tl.store(state + plane + plane, square, mask=mask)
            tl.store(values, keep * old - change, mask=mask)
        tl.store(state + plane, mean, mask=mask)
        tl.store(state, old, mask=mask)  # kept, in case a higher layer's loss is not finite
    else:
        tl.debug_barrier()
        tl.store(state, gradient, mask=mask)


@triton.jit
def take_moment(moment: Block, running: Block, gathered: Block, mask: Block, apply: Block) -> None:
    """Stores a batch statistic or, with ``apply``, moves the running one towards it."""
    old = tl.load(running, mask=mask, other=0.0)
    tl.debug_barrier()
    if apply:
        tl.store(running, old + 0.1 * (moment - old), mask=mask)
        moment = old
    tl.store(gathered, moment, mask=mask)
