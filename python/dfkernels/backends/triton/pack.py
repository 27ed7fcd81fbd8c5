"""Begins a step, in one launch for all layers.

Reads    every layer's float32 weight (C_out, C_in, 3, 3), through a table of their addresses
Writes   packed weights (9, C_in, C_out), padded and in the kernels' precision; partial sums of the
         weights' mean magnitude, for sign feedback; the step count and the learning rate
"""

from collections.abc import Sequence
from itertools import product

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...method.architecture import LayerShape
from ..operands import StepState
from .arguments import Block
from .launch import KernelLaunch, LaunchBuilder

BLOCK = 64


@triton.jit
def tick(step: Block, settings: Block, rate: Block) -> None:
    """Advances the step count and the rates. It works in float64, because in float32 1 - 0.999^step
    loses half of its digits in the first steps."""
    taken = tl.load(step)
    total = tl.load(settings + 1)
    progress = tl.where(total > 0, tl.minimum(taken / tl.maximum(total, 1.0), 1.0), 0.0)
    # This is (1 + cos(pi p)) / 2 as a squared sine, which float32 gives accurately to the very end.
    sine = tl.sin((1.5707963267948966 * (1 - progress)).to(tl.float32))
    now = (taken + 1).to(tl.float64)
    warmth = tl.minimum(now / tl.maximum(tl.load(settings + 2), 1.0), 1.0)
    peak = tl.load(settings)
    lr = tl.where(tl.load(settings + 3) > 0, peak * (1 - progress), peak * sine * sine) * warmth
    first = 1 - tl.exp(now * -0.10536051565782628)  # ln 0.9
    second = 1 - tl.exp(now * -0.0010005003335835344)  # ln 0.999
    tl.debug_barrier()  # every thread has read the step
    tl.store(step, taken + 1)
    tl.store(rate, (lr / first).to(tl.float32))
    tl.store(rate + 1, 1 / tl.sqrt_rn(second.to(tl.float32)))
    tl.store(rate + 2, lr.to(tl.float32))


@triton.jit(do_not_specialize=["advance"])
def pack_kernel(
    table: Block,  # a line for each program, as `block_table` writes it
    packed: Block,
    sizes: Block,
    step: Block,
    settings: Block,
    rate: Block,
    fault: Block,
    advance: Block,
    BLOCK: tl.constexpr,
) -> None:
    entry = table + 8 * tl.program_id(0)
    weight = tl.load(entry).to(tl.pointer_type(tl.float32))
    target = packed + tl.multiple_of(tl.load(entry + 1), 16)
    real_in = tl.load(entry + 2).to(tl.int32)
    real_out = tl.load(entry + 3).to(tl.int32)
    padded_in = tl.load(entry + 4).to(tl.int32)
    padded_out = 16 * tl.load(entry + 5).to(tl.int32)
    # k is channel * 9 + tap
    k = (tl.load(entry + 6).to(tl.int32) * BLOCK + tl.arange(0, BLOCK))[:, None]
    out = (tl.load(entry + 7).to(tl.int32) * BLOCK + tl.arange(0, BLOCK))[None, :]
    values = tl.load(
        weight + out * 9 * real_in + k, mask=(k < 9 * real_in) & (out < real_out), other=0.0
    )
    pointers = target + (k % 9 * padded_in + k // 9) * padded_out + out
    tl.store(
        pointers, values.to(packed.dtype.element_ty), mask=(k < 9 * padded_in) & (out < padded_out)
    )
    tl.store(sizes + tl.program_id(0), tl.sum(tl.abs(values)) / (9 * real_in * real_out))
    if (advance != 0) & (tl.program_id(0) == 0) & (tl.load(fault) == 0):
        tick(step, settings, rate)


def block_table(
    shapes: Sequence[LayerShape], weights: Sequence[Tensor], builder: LaunchBuilder
) -> Tensor:
    lines = []
    for shape, weight, packed in zip(shapes, weights, builder.packed.values(), strict=True):
        places = weight.data_ptr(), packed.storage_offset() - builder.all_packed.storage_offset()
        sizes = shape.in_channels, shape.out_channels, shape.in_padded, shape.out_padded // 16
        lines += [(*places, *sizes, *block) for block in _blocks(shape)]
    return torch.tensor(lines, dtype=torch.int64, device=builder.device)


def sizes_of(index: int, builder: LaunchBuilder) -> Tensor:
    """Returns the partial sums that add up to the mean magnitude of one layer's weights."""
    counts = [len(_blocks(shape)) for shape in builder.shapes]
    return builder.scratch("sizes", sum(counts)).split(counts)[index - builder.shapes[0].index]


def _blocks(shape: LayerShape) -> list[tuple[int, int]]:
    sides = 9 * shape.in_padded, shape.out_padded
    down, across = (range(triton.cdiv(side, BLOCK)) for side in sides)
    return list(product(down, across))


def pack(table: Tensor, step_state: StepState | None, builder: LaunchBuilder) -> KernelLaunch:
    types = {"step": "int64", "settings": "float64", "rate": "float32", "fault": "int32"}
    timing = {
        k: builder.or_unused(getattr(step_state, k, None), dtype) for k, dtype in types.items()
    }
    return builder.launch(
        pack_kernel,
        step_state,
        len(table),
        None,
        table=table,
        packed=builder.all_packed,
        sizes=builder.scratch("sizes", len(table)),
        advance=int(step_state is not None),
        BLOCK=BLOCK,
        **timing,
    )
