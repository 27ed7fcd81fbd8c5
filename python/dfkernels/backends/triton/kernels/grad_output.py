"""Forms the gradient at a convolution's output, for the dgrad or the wgrad that follows.

    unpool([h > 0] (grad_energy h + inverse_std (grad_inputs - (S1 + S2 normalised h) / n)))

The last term is the gradient through batch norm's statistics, and reaches only the n values that
they were taken over. S1 is the sum of grad_inputs, and S2 that of grad_inputs * normalised h.

Reads    h, the pool indices, grad_energy, and the grad_inputs from above with their sums
Writes   grad_output of the live rows, in the precision of the products; and each program's sum of
         it, which is its part of the bias's gradient
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from ...operands import Feedback, Update
from ..blocks.activation import activation_backward, narrow
from ..blocks.rows import find_run, group_extent, live_row, load_line, load_statistics, place_of
from ..blocks.signature import Block, Channels, Read, Size, Written, kernel
from ..runtime.launch import Builder, sizes_of
from ..runtime.tiles import runs_of


class Terms(NamedTuple):
    """Names the terms of the gradient, as ``operands.GradOutput`` has them."""

    own: int  # 1 if the layer's own loss is a term
    by_cell: bool  # its grad_energy has a value for each cell and channel
    upper_losses: int
    normalised: bool  # their gradients are at the normalised h
    has_sums: bool  # and go through its statistics
    dense: bool
    dense_grad_inputs: bool
    all_negatives: bool
    relu: bool
    unpool: int  # 1 if each value of h goes to one of four pixels
    saturate: bool


@triton.jit
def reaches(term: Block, slot: Block, valid: Block, hardest: Block, TERMS: constexpr) -> Block:
    """Tells whether a slot is the positive, or the hardest negative of one term's loss."""
    if not TERMS.all_negatives:
        own = (
            tl.load(hardest[0] + hardest[1] + hardest[2] * term, valid) if TERMS.dense else term + 1
        )
        valid &= (slot == 0) | (slot == own)
    return valid


@kernel("hardest_ptr")
def grad_output_kernel(
    h_ptr: Read,
    pool_indices_ptr: Read,
    hardest_ptr: Read,
    grad_energy_ptr: Read,
    grad_inputs_ptr: Read,
    statistics_ptr: Read,
    sums_ptr: Read,
    out_ptr: Written,
    bias_parts_ptr: Written,
    images: Size,
    rows: Size,
    group_size: Size,
    statistics_rows: Size,
    slots: Size,
    height: Size,  # these two are those of h, and the next two of the result
    width: Size,
    out_height: Size,
    out_width: Size,
    down: Size,  # these two count the cells
    across: Size,
    runs: Size,
    channels: Channels,
    BLOCK: constexpr,
    TERMS: constexpr,
) -> None:
    UNPOOL: constexpr = TERMS.unpool
    UPPER_LOSSES: constexpr = TERMS.upper_losses
    # The pixels include any line or column that the pool dropped, whose gradient is zero.
    span = out_width + UNPOOL >> UNPOOL
    pixels = (out_height + UNPOOL >> UNPOOL) * span
    group, run, begin, end, channel = find_run(
        images, group_size, slots * pixels, runs, channels, BLOCK
    )
    first, count = group_extent(group, images, group_size)
    c, real, size = channel[None, :], (channel < channels)[None, :], height * width * channels
    if TERMS.normalised:
        mean, gain = load_statistics(statistics_ptr, group, channel, channels)
    if TERMS.has_sums:
        lift, tilt, n = 0.0, 0.0, count.to(tl.float32) * (statistics_rows * height * width)
        for loss in tl.static_range(UPPER_LOSSES):
            line = 2 * (tl.cdiv(images, group_size) * loss + group)
            lift += load_line(sums_ptr, line, channel, channels) / n
            tilt += load_line(sums_ptr, line + 1, channel, channels) * gain / n
        lift -= tilt * mean  # so that the loop need not hold the means

    total = tl.full([BLOCK.positions, BLOCK.channels], 0.0, tl.float32)
    for start in range(begin, end, BLOCK.positions):
        position = (start + tl.arange(0, BLOCK.positions))[:, None]
        place, y, x = position // pixels, position % pixels // span, position % pixels % span
        image, slot, valid = first + place % count, place // count, position < end
        inside, within = valid & (y < height) & (x < width), (y * width + x) * channels + c
        row = live_row(hardest_ptr, images, image, slot, valid, TERMS.dense)
        offsets = place_of(image, row, rows, first, count) * size + within
        h, grad = tl.zeros_like(total), tl.zeros_like(total)
        if TERMS.relu:
            h = tl.load(h_ptr + offsets, inside & real, other=0.0).to(tl.float32)

        for upper in tl.static_range(UPPER_LOSSES):
            sent, live = offsets + (images * rows * upper).to(tl.int64) * size, inside
            if not TERMS.dense_grad_inputs:
                pair = place_of(image, tl.minimum(slot, 1), 2, first, count) + images * 2 * upper
                live = reaches(TERMS.own + upper, slot, inside, (hardest_ptr, image, images), TERMS)
                sent = pair * size + within
            grad += tl.load(grad_inputs_ptr + sent, live & real, other=0.0).to(tl.float32)
        if TERMS.has_sums:
            grad -= tl.where(row < statistics_rows, lift + tilt * h, 0.0)
        if TERMS.normalised:
            grad *= gain
        if TERMS.by_cell:
            cell = (image.to(tl.int64) * down + y * down // height) * across + x * across // width
            grad += h * tl.load(grad_energy_ptr + cell * channels + c, inside & real, other=0.0)
        elif TERMS.own:
            own = reaches(0, slot, inside, (hardest_ptr, image, images), TERMS)
            grad += h * tl.load(grad_energy_ptr + image * rows + row, own, other=0.0)
        grad = activation_backward(grad, h, "relu" if TERMS.relu else "none")
        total += grad

        stored = narrow(grad, out_ptr.dtype.element_ty, TERMS.saturate)
        y, x = y << UNPOOL, x << UNPOOL
        pixel = ((first * slots + place).to(tl.int64) * out_height + y) * out_width + x
        corner = out_ptr + pixel * channels + c
        if UNPOOL:
            index = tl.load(pool_indices_ptr + offsets, inside & real, other=0)
            for i in tl.static_range(4):
                mask = valid & (y + i // 2 < out_height) & (x + i % 2 < out_width) & real
                target = corner + (out_width * (i // 2) + i % 2) * channels
                tl.store(target, tl.where(index == i, stored, 0.0), mask)
        else:
            tl.store(corner, stored, valid & real)
    tl.store(bias_parts_ptr + run * channels + channel, tl.sum(total, axis=0), channel < channels)


def forms_the_same(dgrad: Feedback, wgrad: Update) -> bool:
    """Tells whether a wgrad can take the gradient that the dgrad before it has left in scratch.
    The dgrad's gradient has one term, so the wgrad must be of that layer and have no other."""
    first, second = dgrad.grad_output, wgrad.grad_output
    unpooled = dgrad.projection is None or not dgrad.geometry.pool
    return first.h is second.h and second.terms == 1 and unpooled and first.dense == second.dense


def form(op: Feedback | Update, builder: Builder, is_there: bool = False) -> tuple[Tensor, Tensor]:
    """Returns grad_output as (places of the live rows, H, W, C_out), and the parts of its sum.
    DF-R's projection takes the gradient before unpooling."""
    shape, batch, given = op.geometry, op.micro_batch, op.grad_output
    unpool = shape.pool and (isinstance(op, Update) or op.projection is None)
    size = (shape.conv_height, shape.conv_width) if unpool else shape.stored[:2]
    slots, channels = given.live_rows(batch), shape.out_padded
    pixels = triton.cdiv(size[0], 1 + unpool) * triton.cdiv(size[1], 1 + unpool)
    programs, runs, block = runs_of(builder, batch, slots * pixels, channels)
    out = builder.operand("grad_output", batch.images * slots, *size, channels)
    writes = out, builder.scratch("bias parts", batch.groups * runs, channels)
    terms = Terms(
        own=int(given.grad_energy is not None),
        by_cell=given.cells is not None,
        upper_losses=given.upper_losses,
        normalised=given.statistics is not None,
        has_sums=given.sums is not None,
        dense=given.dense,
        dense_grad_inputs=given.dense_grad_inputs,
        all_negatives=given.hardest is None,
        relu=given.h is not None,
        unpool=int(unpool),
        saturate=given.saturate,
    )
    own = given.h, given.pool_indices if unpool else None, given.hardest, given.grad_energy
    reads = *own, given.grad_inputs, given.statistics, given.sums
    cells = (given.cells.down, given.cells.across) if given.cells else (0, 0)
    sizes = *sizes_of(batch), slots, *shape.stored[:2], *size, *cells, runs, channels
    if not is_there:
        builder.launch(grad_output_kernel, programs, reads, writes, *sizes, block, terms)
    return writes
