"""Adds up partial sums in a fixed order, and reports faults.

No program waits for another, or reads what another of its launch wrote. Each leaves its part of a
sum, and a later launch adds the parts. So results repeat bit for bit.
"""

import triton
import triton.language as tl

from .signature import Block


@triton.jit
def add_lines(
    first_line: Block, real: Block, count: Block, stride: Block, BLOCK: tl.constexpr
) -> Block:
    """Returns the sum of ``count`` lines that are ``stride`` apart."""
    total = tl.zeros((BLOCK, first_line.shape[0]), tl.float32)
    for start in range(0, count, BLOCK):
        line = start + tl.arange(0, BLOCK)[:, None]
        pointers = first_line[None, :] + line.to(tl.int64) * stride
        total += tl.load(pointers, (line < count) & real[None, :], other=0.0)
    return tl.sum(total, axis=0)


@triton.jit
def store_moments(
    moments_ptr: Block, channel: Block, channels: Block, count: Block, mean: Block, spread: Block
) -> None:
    """Leaves one part of a group's statistics: a count, a mean and the squared deviations from it.
    Unlike sums of squares, these keep their precision when the mean dwarfs the deviation."""
    tl.store(moments_ptr + channel, count, channel < channels)
    tl.store(moments_ptr + channels + channel, mean, channel < channels)
    tl.store(moments_ptr + 2 * channels + channel, spread, channel < channels)


@triton.jit
def report_fault(fault_ptr: Block, code: Block, found: Block) -> None:
    """Sets the fault flag if any of ``found`` is true, unless an earlier launch has set it."""
    if tl.max(found.to(tl.int32)) > 0:
        tl.atomic_cas(fault_ptr, 0, code, sem="relaxed", scope="gpu")
