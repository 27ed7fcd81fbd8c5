"""Adds up partial sums in a fixed order, and reports faults.

No program waits for another, or reads what another of its launch wrote. Each leaves its part of a
sum, and a later launch adds the parts. So results repeat bit for bit.
"""

import triton
import triton.language as tl
from triton.language import constexpr

from .signature import Block


@triton.jit
def add_up(first: Block, mask: Block, parts: Block, stride: Block, BLOCK: constexpr) -> Block:
    """Returns the sum of ``parts`` matrices, ``stride`` apart, given pointers into the first."""
    total = tl.zeros((BLOCK, first.shape[0], first.shape[1]), tl.float32)
    for start in range(0, parts, BLOCK):
        part = (start + tl.arange(0, BLOCK))[:, None, None]
        pointers = first[None, :, :] + part.to(tl.int64) * stride
        total += tl.load(pointers, mask[None, :, :] & (part < parts), other=0.0)
    return tl.sum(total, axis=0)


@triton.jit
def store_moments(
    moments_ptr: Block, part: Block, c: Block, channels: Block, n: Block, mean: Block, spread: Block
) -> None:
    """Leaves one part of a group's statistics: a count, a mean and the squared deviations from it.
    Unlike sums of squares, these keep their precision when the mean dwarfs the deviation."""
    moments_ptr += part * (3 * channels) + c
    tl.store(moments_ptr, n, c < channels)
    tl.store(moments_ptr + channels, mean, c < channels)
    tl.store(moments_ptr + 2 * channels, spread, c < channels)


@triton.jit
def report_fault(fault_ptr: Block, code: Block, found: Block) -> None:
    """Sets the fault flag if any of ``found`` is true, unless an earlier launch has set it."""
    if tl.max(found.to(tl.int32)) > 0:
        tl.atomic_cas(fault_ptr, 0, code, sem="relaxed", scope="gpu")
