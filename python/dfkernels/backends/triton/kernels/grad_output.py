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

from ...operands import Feedback, Update
from ..blocks.activation import activation_backward, narrow
from ..blocks.rows import find_run, group_extent, live_row, load_statistics, place_of
from ..blocks.signature import Block, Padded, Read, Size, Written, kernel
from ..runtime.launch import Builder
from ..runtime.tiles import Map, runs_of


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
def reaches(
    hardest_ptr: Block,
    images: Block,
    image: Block,
    slot: Block,
    valid: Block,
    TERM: tl.constexpr,
    TERMS: tl.constexpr,
) -> Block:
    """Tells whether a slot is the positive or the hardest negative of one loss."""
    if not TERMS.all_negatives:
        own = tl.load(hardest_ptr + images * TERM + image, valid) if TERMS.dense else TERM + 1
        valid &= (slot == 0) | (slot == own)
    return valid


@kernel(unaligned=["hardest_ptr"])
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
    length: Size,
    channels: Padded,
    TERMS: tl.constexpr,
    BLOCK_P: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    UNPOOL: tl.constexpr = TERMS.unpool
    UPPER_LOSSES: tl.constexpr = TERMS.upper_losses
    # The pixels include any line or column that the pool dropped, whose gradient is zero.
    span = out_width + UNPOOL >> UNPOOL
    pixels = (out_height + UNPOOL >> UNPOOL) * span
    group, run, begin, end, channel = find_run(
        images, group_size, slots * pixels, length, channels, BLOCK_C
    )
    first, count = group_extent(group, images, group_size)
    c, real = channel[None, :], (channel < channels)[None, :]
    if TERMS.normalised:
        mean, gain = load_statistics(statistics_ptr, group, channel, channels)
    if TERMS.has_sums:
        lift, tilt = tl.zeros((1, BLOCK_C), tl.float32), tl.zeros((1, BLOCK_C), tl.float32)
        n = count.to(tl.float32) * (statistics_rows * height * width)
        for loss in tl.static_range(UPPER_LOSSES):
            entry = (tl.cdiv(images, group_size) * loss + group).to(tl.int64) * (2 * channels) + c
            lift += tl.load(sums_ptr + entry, real, other=0.0) / n
            tilt += tl.load(sums_ptr + entry + channels, real, other=0.0) * gain / n

    size, total = height * width * channels, tl.zeros((BLOCK_P, BLOCK_C), tl.float32)
    for start in range(begin, end, BLOCK_P):
        position = (start + tl.arange(0, BLOCK_P))[:, None]
        place, y, x = position // pixels, position % pixels // span, position % pixels % span
        image, slot, valid = first + place % count, place // count, position < end
        inside, within = valid & (y < height) & (x < width), (y * width + x) * channels + c
        row = live_row(hardest_ptr, images, image, slot, valid, TERMS.dense)
        offsets = place_of(image, row, rows, first, count) * size + within
        grad = tl.zeros((BLOCK_P, BLOCK_C), tl.float32)
        h = grad
        if TERMS.relu:
            h = tl.load(h_ptr + offsets, inside & real, other=0.0).to(tl.float32)

        for upper in tl.static_range(UPPER_LOSSES):
            if TERMS.dense_grad_inputs:
                sent, live = (
                    place_of(image, row, rows, first, count) + images * rows * upper,
                    inside,
                )
            else:
                sent = place_of(image, tl.minimum(slot, 1), 2, first, count) + images * 2 * upper
                live = reaches(hardest_ptr, images, image, slot, inside, TERMS.own + upper, TERMS)
            grad += tl.load(grad_inputs_ptr + sent * size + within, live & real, 0.0).to(tl.float32)
        if TERMS.has_sums:
            grad -= tl.where(row < statistics_rows, lift + tilt * (h - mean), 0.0)
        if TERMS.normalised:
            grad *= gain
        if TERMS.by_cell:
            cell = (image.to(tl.int64) * down + y * down // height) * across + x * across // width
            grad += h * tl.load(grad_energy_ptr + cell * channels + c, inside & real, other=0.0)
        elif TERMS.own:
            own = reaches(hardest_ptr, images, image, slot, inside, 0, TERMS)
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


class Formed(NamedTuple):
    grad_output: Tensor  # (places of the live rows, H, W, C_out)
    stored: Map
    bias_parts: Tensor  # (runs, C_out)


def forms_the_same(dgrad: Feedback, wgrad: Update) -> bool:
    """Tells whether a wgrad can take the gradient that the dgrad before it has left in scratch.
    The dgrad's gradient has one term, so the wgrad must be of that layer and have no other."""
    first, second = dgrad.grad_output, wgrad.grad_output
    unpooled = dgrad.projection is None or not dgrad.geometry.pool
    return first.h is second.h and second.terms == 1 and unpooled and first.dense == second.dense


def form(op: Feedback | Update, builder: Builder, is_there: bool = False) -> Formed:
    """DF-R's projection takes the gradient before unpooling."""
    geometry, batch, terms = op.geometry, op.micro_batch, op.grad_output
    unpool = geometry.pool and (isinstance(op, Update) or op.projection is None)
    size = (geometry.conv_height, geometry.conv_width) if unpool else geometry.stored[:2]
    slots, channels = terms.live_rows(batch), geometry.out_padded
    pixels = triton.cdiv(size[0], 1 + unpool) * triton.cdiv(size[1], 1 + unpool)
    runs = runs_of(builder.target, batch, slots * pixels, channels)
    formed = Formed(
        builder.scratch("grad_output", batch.images * slots, *size, channels, dtype=builder.dtype),
        Map(size[0], size[1], channels),
        builder.scratch("bias parts", batch.groups * runs.in_group, channels),
    )
    if is_there:
        return formed
    builder.launch(
        grad_output_kernel,
        runs.programs,
        h_ptr=terms.h,
        pool_indices_ptr=terms.pool_indices if unpool else None,
        hardest_ptr=terms.hardest,
        grad_energy_ptr=terms.grad_energy,
        grad_inputs_ptr=terms.grad_inputs,
        statistics_ptr=terms.statistics,
        sums_ptr=terms.sums,
        out_ptr=formed.grad_output,
        bias_parts_ptr=formed.bias_parts,
        images=batch.images,
        rows=batch.rows,
        group_size=batch.group_size,
        statistics_rows=batch.statistics_rows,
        slots=slots,
        height=geometry.out_height,
        width=geometry.out_width,
        out_height=size[0],
        out_width=size[1],
        down=terms.cells.down if terms.cells else 0,
        across=terms.cells.across if terms.cells else 0,
        length=runs.length,
        channels=channels,
        TERMS=Terms(
            own=int(terms.grad_energy is not None),
            by_cell=terms.cells is not None,
            upper_losses=terms.upper_losses,
            normalised=terms.statistics is not None,
            has_sums=terms.sums is not None,
            dense=terms.dense,
            dense_grad_inputs=terms.dense_grad_inputs,
            all_negatives=terms.hardest is None,
            relu=terms.h is not None,
            unpool=int(unpool),
            saturate=terms.saturate,
        ),
        BLOCK_P=runs.block_positions,
        BLOCK_C=runs.block_channels,
    )
    return formed
