"""How programs add up a result together, in a fixed order and without waiting for one another.

Each program stores its partial result and takes a ticket. Whoever takes the last ticket reads all
the partials, in the order of their indices. This is the only hand-over within a launch; everything
else passes between launches, which their stream orders.
"""

import triton
import triton.language as tl

from .arguments import Block


@triton.jit
def arrives_last(counter: Block, programs: Block) -> Block:
    """True for the last of ``programs`` callers, who may then read what the others stored.

    Memory ordering:
    1. The barrier orders the stores of all this program's threads before the atomic, which one
       thread performs.
    2. ``sem="acq_rel"`` at ``scope="gpu"`` releases those stores to the whole device, and acquires
       those of every program that took an earlier ticket.
    3. The second barrier orders the acquire before the loads of this program's other threads.

    The last program resets the counter. Nobody else touches it before the next launch.
    """
    tl.debug_barrier()
    last = tl.atomic_add(counter, 1, sem="acq_rel", scope="gpu") == programs - 1
    tl.debug_barrier()
    tl.store(counter, 0, mask=last)
    return last


@triton.jit
def load_partial(pointer: Block, mask: Block) -> Block:
    """Reads another program's partial from L2: L1 caches are not coherent with one another."""
    return tl.load(pointer, mask=mask, other=0.0, cache_modifier=".cg")
