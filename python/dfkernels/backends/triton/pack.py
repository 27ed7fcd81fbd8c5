"""Begins a step, in one launch for all layers.

Reads    every layer's float32 weight (C_out, C_in, taps), through a table of their addresses
Writes   packed weights (taps, C_in, C_out), padded and in the kernels' precision; partial sums of
         the weights' mean magnitude, for sign feedback; the step count and the learning rate
"""

import math
from itertools import product

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..operands import Convolutions, StepState
from .arguments import Block
from .launch import KernelLaunch, LaunchBuilder

BLOCK = 64
ENTRY = tl.constexpr(9)  # values in a line of the table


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
    table: Block,  # a line for each program, as `PackedWeights` writes it
    only: Block,  # the weight, if there is just one. The table then holds no address
    packed: Block,
    sizes: Block,
    step: Block,
    settings: Block,
    rate: Block,
    fault: Block,
    advance: Block,
    BLOCK: tl.constexpr,
) -> None:
    entry = table + ENTRY * tl.program_id(0)
    weight = tl.load(entry).to(tl.pointer_type(tl.float32)) if only is None else only
    target = packed + tl.multiple_of(tl.load(entry + 1), 16)
    taps = tl.load(entry + 2).to(tl.int32)
    real_in = tl.load(entry + 3).to(tl.int32)
    real_out = tl.load(entry + 4).to(tl.int32)
    padded_in = tl.load(entry + 5).to(tl.int32)
    padded_out = 16 * tl.load(entry + 6).to(tl.int32)
    # k is channel * taps + tap
    k = (tl.load(entry + 7).to(tl.int32) * BLOCK + tl.arange(0, BLOCK))[:, None]
    out = (tl.load(entry + 8).to(tl.int32) * BLOCK + tl.arange(0, BLOCK))[None, :]
    length = taps * real_in
    values = tl.load(weight + out * length + k, mask=(k < length) & (out < real_out), other=0.0)
    pointers = target + (k % taps * padded_in + k // taps) * padded_out + out
    mask = (k < taps * padded_in) & (out < padded_out)
    tl.store(pointers, values.to(packed.dtype.element_ty), mask=mask)
    tl.store(sizes + tl.program_id(0), tl.sum(tl.abs(values)) / (length * real_out))
    if (advance != 0) & (tl.program_id(0) == 0) & (tl.load(fault) == 0):
        tick(step, settings, rate)


class PackedWeights(dict[Tensor, Tensor]):
    """Maps each weight to its packed copy. ``sizes`` maps it to partial sums that add up to its
    mean magnitude."""

    def __init__(self, convolutions: Convolutions, builder: LaunchBuilder) -> None:
        geometries = {weight: geometry for geometry, weight in convolutions}  # layers may share one
        counts = [math.prod(geometry.packed) for geometry in geometries.values()]
        self.builder, self.sizes, lines = builder, dict[Tensor, Tensor](), list[tuple[int, ...]]()
        self.memory = torch.empty(sum(counts), dtype=builder.dtype, device=builder.device)
        self.update(zip(geometries, self.memory.split_with_sizes(counts), strict=True))
        self.alive = [weight.detach() for weight in geometries]  # the table holds their addresses
        spans = []
        for weight, each in geometries.items():
            places = weight.data_ptr(), int(self[weight].storage_offset())
            sizes = each.filter_channels, each.out_channels, each.packed[1], each.out_padded // 16
            sides = each.taps * each.packed[1], each.out_padded
            blocks = list(product(*(range(triton.cdiv(side, BLOCK)) for side in sides)))
            lines += [(*places, each.taps, *sizes, *block) for block in blocks]
            spans.append(len(blocks))
        self.table = torch.tensor(lines, dtype=torch.int64, device=builder.device)
        self.all_sizes = builder.scratch("sizes", len(lines))
        self.sizes.update(zip(geometries, self.all_sizes.split_with_sizes(spans), strict=True))

    def pack(self, step_state: StepState | None) -> KernelLaunch:
        types = {"step": "int64", "settings": "float64", "rate": "float32", "fault": "int32"}
        timing = {
            name: self.builder.or_unused(getattr(step_state, name, None), dtype)
            for name, dtype in types.items()
        }
        return self.builder.launch(
            pack_kernel,
            step_state,
            len(self.table),
            None,
            table=self.table,
            only=self.alive[0] if len(self.alive) == 1 else None,
            packed=self.memory,
            sizes=self.all_sizes,
            advance=int(step_state is not None),
            BLOCK=BLOCK,
            **timing,
        )
