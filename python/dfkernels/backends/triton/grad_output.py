"""Forms the gradient at a convolution's output once, for the dgrad or wgrad that follows.

    unpool([h > 0] (grad_energy h + inverse_std (grad_inputs - (S1 + S2 normalised h) / n)))

The last term is the gradient through batch norm's statistics, and reaches only the n values that
they were taken over. S1 is the sum of grad_inputs, and S2 that of grad_inputs * normalised h.

Reads    h, the pool indices, grad_energy, and the grad_inputs from above with their sums
Writes   grad_output of the live rows, in scratch memory and in the type of the matrix units; and
         each program's sum of it, which is its part of the bias's gradient

Sizes are run-time arguments, so layers share this kernel. It is bound by memory, which leaves room
for the update of any anchors beside it.
"""

from typing import Final, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..operands import Feedback, Update
from .activation import activation_backward
from .anchors import ANCHOR_SIZES, anchor_args, anchors_kernel
from .arguments import Block
from .launch import KernelLaunch, LaunchBuilder
from .rows import group_extent, live_row

BLOCK_PIXELS, BLOCK_CHANNELS = 16, 64  # which give a thread one 16-byte load
STEPS: Final = 16  # live rows in a program, which share its addresses, factors and sum


class Formed(NamedTuple):
    grad_output: Tensor  # (images, live rows, H, W, C_out)
    bias_parts: Tensor  # (programs for each block of channels, C_out)


@triton.jit
def narrow(values: Block, DTYPE: tl.constexpr, SATURATE: tl.constexpr) -> Block:
    """Casts a gradient for storage or a matrix unit. Float16 may saturate, and not overflow."""
    if SATURATE and DTYPE.is_fp16():
        values = tl.minimum(tl.maximum(values, -65504.0), 65504.0)
    return values.to(DTYPE)


@triton.jit
def is_live_in(
    term: Block,
    hardest: Block,
    dense: Block,
    all_negatives: Block,
    images: Block,
    image: Block,
    slot: Block,
    valid: Block,
) -> Block:
    """Tells whether a slot is the positive or the hardest negative of one loss."""
    by_row = valid & (dense != 0) & (all_negatives == 0)
    chosen = tl.where(by_row, tl.load(hardest + term * images + image, mask=by_row), term + 1)
    return valid & ((slot == 0) | (slot == chosen) | (all_negatives != 0))


@triton.jit(
    do_not_specialize=[
        *("images", "group_size", "rows", "statistics_rows", "slots", "tiles", "runs", "own"),
        *("upper_losses", "normed_losses", "dense", "dense_grad_inputs", "all_negatives"),
        *("unpool", "anchor_programs", *ANCHOR_SIZES),
        *("height", "width", "out_height", "out_width", "down", "across"),
    ],
    do_not_specialize_on_alignment=["hardest"],
)
def grad_output_kernel(
    h: Block,
    pool_indices: Block,
    hardest: Block,
    grad_energy: Block,
    grad_inputs: Block,
    sums: Block,
    statistics: Block,
    out: Block,
    bias_parts: Block,
    images: Block,
    group_size: Block,
    rows: Block,
    statistics_rows: Block,
    slots: Block,  # live rows an image
    tiles: Block,  # programs along a row's pixels
    runs: Block,  # programs along a group's live rows
    own: Block,  # 1 if the layer's own loss is a term
    upper_losses: Block,
    normed_losses: Block,  # all of those if their gradients go through batch norm, or else 0
    dense: Block,
    dense_grad_inputs: Block,
    all_negatives: Block,
    height: Block,  # of h
    width: Block,
    out_height: Block,
    out_width: Block,
    down: Block,  # the cells of grad_energy, with ONE_ROW
    across: Block,
    channels: Block,
    anchor_programs: Block,  # so many first programs update the anchors, by the next twelve
    fault: Block,
    energy: Block,
    grad_goodness: Block,
    anchors: Block,
    offsets: Block,
    batch: Block,
    accumulate: Block,
    apply: Block,
    features: Block,
    stride: Block,
    classes: Block,
    scale: Block,
    unpool: Block,  # 1 if each value of h goes to one of four pixels
    ONE_ROW: tl.constexpr,  # for each image
    ACTIVATION: tl.constexpr,
    SATURATE: tl.constexpr,
    MOST_UPPER: tl.constexpr,  # at least 1, so that a window of 2 needs one kernel
    STEPS: tl.constexpr,
    BLOCK_ROWS: tl.constexpr,  # 1 on a GPU
    BLOCK_P: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    if anchors is not None and tl.program_id(0) < anchor_programs:
        sizes = images, batch, accumulate, apply, features, stride, classes
        anchors_kernel(fault, energy, grad_goodness, anchors, offsets, *sizes, scale)
        return
    program = tl.program_id(0) - anchor_programs
    columns = tl.cdiv(channels, BLOCK_C)
    channel = program % columns * BLOCK_C + tl.arange(0, BLOCK_C)
    real = channel < channels
    part = program // columns
    group = part // tiles // runs
    first, count = group_extent(group, images, group_size)

    table = statistics + group.to(tl.int64) * (3 * channels) + channel
    mean = tl.load(table, mask=real & (normed_losses > 0), other=0.0)[None, :]
    gain = tl.load(table + channels, mask=real & (normed_losses > 0), other=1.0)[None, :]
    plain, weighted = tl.zeros((BLOCK_C,), tl.float32), tl.zeros((BLOCK_C,), tl.float32)
    for loss in range(normed_losses * tl.minimum(statistics_rows, 1)):
        entry = (loss * tl.cdiv(images, group_size) + group).to(tl.int64) * (2 * channels)
        plain += tl.load(sums + entry + channel, mask=real, other=0.0)
        weighted += tl.load(sums + entry + channels + channel, mask=real, other=0.0)
    n = count.to(tl.float32) * (tl.maximum(statistics_rows, 1) * height * width)
    lift, tilt = plain[None, :] / n, weighted[None, :] * gain / n

    # The pixels include a line or a column that the pool dropped, whose gradient is zero.
    span_x = out_width + unpool >> unpool
    lane = tl.arange(0, BLOCK_ROWS * BLOCK_P)
    pixel = part % tiles * BLOCK_P + lane % BLOCK_P
    y, x = pixel // span_x, pixel % span_x
    row_size, within = height * width * channels, (y * width + x) * channels
    out_pixel = (y << unpool) * out_width + (x << unpool)
    if ONE_ROW:
        cell = (y * down // height * across + x * across // width) * channels
    begin = part // tiles % runs * (STEPS * BLOCK_ROWS)

    total = tl.zeros((BLOCK_ROWS * BLOCK_P, BLOCK_C), tl.float32)
    for step in range(begin, tl.minimum(begin + STEPS * BLOCK_ROWS, count * slots), BLOCK_ROWS):
        place = step + lane // BLOCK_P
        image, slot = (
            (first + place, place * 0) if ONE_ROW else (first + place // slots, place % slots)
        )
        valid = place < count * slots
        inside = valid & (y < height) & (x < width)
        mask = inside[:, None] & real[None, :]
        row = slot if ONE_ROW else live_row(hardest, dense, images, image, slot, valid)
        offset = ((image * rows + row).to(tl.int64) * row_size + within)[:, None] + channel[None, :]
        values = tl.load(h + offset, mask=mask, other=0.0).to(tl.float32)

        if ONE_ROW:
            start = image.to(tl.int64) * (down * across * channels) + cell
            factors = (grad_energy + start)[:, None] + channel[None, :]
            grad_h = values * tl.load(factors, mask=mask & (own != 0), other=0.0)
        else:
            live = is_live_in(
                0, hardest, dense, all_negatives, images, image, slot, valid & (own != 0)
            )
            factor = tl.load(grad_energy + image * rows + row, mask=live, other=0.0)
            grad_h = values * factor[:, None]
        received = -lift - tilt * (values - mean)
        if not ONE_ROW:
            received = tl.where((row < statistics_rows)[:, None], received, 0.0)
        for upper in tl.static_range(MOST_UPPER):
            live, index = inside, (upper * images + image).to(tl.int64)
            if not ONE_ROW:
                live = is_live_in(
                    own + upper, hardest, dense, all_negatives, images, image, slot, inside
                )
                live |= inside & (dense_grad_inputs != 0)
                sparse = index * 2 + tl.minimum(slot, 1)
                index = tl.where(dense_grad_inputs != 0, index * rows + row, sparse)
            live &= upper < upper_losses
            pointers = (grad_inputs + index * row_size + within)[:, None] + channel[None, :]
            received += tl.load(pointers, mask=live[:, None] & real[None, :], other=0.0).to(
                tl.float32
            )
        grad_z = activation_backward(grad_h + gain * received, values, ACTIVATION)
        stored = narrow(grad_z, out.dtype.element_ty, SATURATE)
        total += stored.to(tl.float32)  # as rounded, so that a wgrad can take a mean out exactly
        target = (first * slots + place).to(tl.int64) * (out_height * out_width) + out_pixel
        corner = (out + target * channels)[:, None] + channel[None, :]
        if unpool:
            argmax = tl.load(pool_indices + offset, mask=mask, other=0)
            for i in tl.static_range(4):
                exists = valid & (2 * y + i // 2 < out_height) & (2 * x + i % 2 < out_width)
                pointers_out = corner + (i // 2 * out_width + i % 2) * channels
                tl.store(
                    pointers_out,
                    tl.where(argmax == i, stored, 0.0),
                    mask=exists[:, None] & real[None, :],
                )
        else:
            tl.store(corner, stored, mask=mask)
    tl.store(bias_parts + part.to(tl.int64) * channels + channel, tl.sum(total, axis=0), mask=real)


def forms_the_same(dgrad: Feedback, wgrad: Update) -> bool:
    """Tells whether a wgrad can take the gradient that the dgrad before it has left in scratch.
    The dgrad's gradient has one term, so the wgrad must be of that layer and have no other."""
    first, second = dgrad.grad_output, wgrad.grad_output
    unpooled = dgrad.projection is None or not dgrad.geometry.pool
    return first.h is second.h and second.terms == 1 and unpooled and first.dense == second.dense


def form_grad_output(op: Feedback | Update, builder: LaunchBuilder) -> tuple[KernelLaunch, Formed]:
    """Returns the launch and its results. DF-R's projection takes the gradient before unpooling."""
    geometry, micro_batch, terms = op.geometry, op.micro_batch, op.grad_output
    unpool = geometry.pool and (isinstance(op, Update) or op.projection is None)
    size = (geometry.conv_height, geometry.conv_width) if unpool else geometry.stored[:2]
    slots, channels = terms.live_rows(micro_batch), geometry.out_padded
    places = min(micro_batch.group_size, micro_batch.images) * slots
    pixels = triton.cdiv(size[0], 1 + unpool) * triton.cdiv(size[1], 1 + unpool)
    block = builder.elementwise_block(BLOCK_PIXELS, pixels)
    block_rows = min(16, triton.next_power_of_2(places)) if builder.interpreted else 1
    tiles, runs = triton.cdiv(pixels, block), triton.cdiv(places, STEPS * block_rows)
    parts = micro_batch.groups * runs * tiles
    formed = Formed(
        builder.operand("grad_output", (micro_batch.images, slots, *size, channels)),
        builder.scratch("bias parts", parts * channels).view(parts, channels),
    )
    anchor_programs, of_anchors = anchor_args(op, builder)
    launch = builder.launch(
        grad_output_kernel,
        op,
        anchor_programs + parts * triton.cdiv(channels, BLOCK_CHANNELS),
        None,
        anchor_programs=anchor_programs,
        **of_anchors,
        h=terms.grad_inputs if terms.h is None else terms.h,  # any values do, if none counts
        pool_indices=builder.or_unused(terms.pool_indices, "uint8"),
        hardest=builder.or_unused(terms.hardest, "int32"),
        grad_energy=builder.or_unused(terms.grad_energy),
        grad_inputs=terms.h if terms.grad_inputs is None else terms.grad_inputs,
        sums=builder.or_unused(terms.sums),
        statistics=builder.or_unused(terms.statistics),
        out=formed.grad_output,
        bias_parts=formed.bias_parts,
        slots=slots,
        tiles=tiles,
        runs=runs,
        own=int(terms.grad_energy is not None),
        upper_losses=terms.upper_losses,
        normed_losses=0 if terms.statistics is None else terms.upper_losses,
        dense=int(terms.dense),
        dense_grad_inputs=int(terms.dense_grad_inputs),
        all_negatives=int(terms.hardest is None),
        # With one row an image this kernel is a fifth of a step, which pays for a second variant.
        unpool=tl.constexpr(int(unpool)) if micro_batch.rows == 1 else int(unpool),
        height=geometry.out_height,
        width=geometry.out_width,
        out_height=size[0],
        out_width=size[1],
        down=terms.cells.down if terms.cells else 0,
        across=terms.cells.across if terms.cells else 0,
        channels=channels,
        ONE_ROW=micro_batch.rows == 1,
        ACTIVATION="none" if terms.h is None else "relu",
        SATURATE=terms.saturate,
        MOST_UPPER=max(1, terms.upper_losses),
        STEPS=STEPS,
        BLOCK_ROWS=block_rows,
        BLOCK_P=block,
        BLOCK_C=BLOCK_CHANNELS,
    )
    return launch, formed
