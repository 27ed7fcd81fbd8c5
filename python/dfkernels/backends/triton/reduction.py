"""Lets programs add up a result in a fixed order, without waiting for one another.

This is the "last block" reduction, which split-K uses. Each program stores its partial result and
increments a counter, and the last to do so adds all the partials in the order of their indices.
Programs of one launch communicate in no other way.
"""

import triton
import triton.language as tl

from .arguments import Block


@triton.jit
def arrives_last(counter: Block, programs: Block) -> Block:
    """Returns true in the last of ``programs`` callers, which may then read what the others stored.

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


@triton.jit
def sum_lines(first_line: Block, real: Block, count: Block, stride: Block) -> Block:
    """Adds ``count`` lines of partials that are ``stride`` apart, in a fixed order."""
    total = tl.zeros((16, first_line.shape[0]), tl.float32)
    for start in range(0, count, 16):
        line = start + tl.arange(0, 16)
        pointers = first_line[None, :] + line.to(tl.int64)[:, None] * stride
        total += load_partial(pointers, (line < count)[:, None] & real[None, :])
    return tl.sum(total, axis=0)
