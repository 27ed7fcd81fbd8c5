"""Computes the gradient at a lower layer's normalised output (dgrad), on live rows only.

Reads    h, the pool indices and any grad_inputs from above; the packed weights, or DF-R's fixed
         random projection
Writes   grad_input (images, live rows, H, W, C), and each group's sums for batch norm's backward
Never in memory: grad_output, or anything for a row that is not live

It is an implicit GEMM whose M axis runs over one group's (image, live row, pixel). In the first
layer it computes one channel only, the embedding's.
"""

from dataclasses import replace

import triton
import triton.language as tl

from ..operands import Feedback
from .arguments import Block, grad_output_args, input_args
from .launch import KernelLaunch, LaunchBuilder
from .loads import (
    grad_output_terms,
    group_extent,
    live_row,
    load_grad_energy,
    load_grad_output,
    load_input,
    narrow,
)
from .pack import sizes_of
from .reduction import arrives_last, load_partial
from .tiles import Tile


@triton.jit(
    do_not_specialize=["images", "group_size", "tiles", "size_count"],
    do_not_specialize_on_alignment=["sizes"],
)
def feedback_kernel(
    grad_output: Block,
    target: Block,  # the input at whose normalised form the gradient is taken
    weights: Block,  # (9, C_in, C_out), or with PROJECT (C_out, C_in)
    sizes: Block,  # for sign feedback: parts that add up to the mean |weight|
    size_count: Block,
    grad_input: Block,
    sums: Block,
    partials: Block,  # (groups, tiles, 2, CHANNELS)
    counters: Block,  # (groups, columns)
    images: Block,
    group_size: Block,
    tiles: Block,  # along M, in a group
    scale: Block,
    CHANNELS: tl.constexpr,  # of grad_input; they are the last of the target's
    PROJECT: tl.constexpr,
    POOLS: tl.constexpr,
    PRECISION: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_K: tl.constexpr,  # divides grad_output's channels, so a step stays within one tap
) -> None:
    PIXELS: tl.constexpr = target.height * target.width
    COLUMNS: tl.constexpr = (CHANNELS + BLOCK_N - 1) // BLOCK_N
    SKIPPED: tl.constexpr = target.channels - CHANNELS
    SCALE_IN_EPILOGUE: tl.constexpr = grad_output.upper_losses + grad_output.down == 0
    UNPOOL: tl.constexpr = 0 if PROJECT else grad_output.pool
    STEPS: tl.constexpr = grad_output.channels // BLOCK_K  # for each tap

    column = tl.program_id(0) % COLUMNS
    tile = tl.program_id(0) // COLUMNS % tiles
    group = tl.program_id(0) // COLUMNS // tiles
    first, count = group_extent(group, images, group_size)
    channel = column * BLOCK_N + tl.arange(0, BLOCK_N)
    real = channel < CHANNELS

    position = tile * BLOCK_M + tl.arange(0, BLOCK_M)
    valid = position < count * (grad_output.slots * PIXELS)
    image = first + position // (grad_output.slots * PIXELS)
    slot = position // PIXELS % grad_output.slots
    y = position % PIXELS // target.width
    x = position % target.width
    row = live_row(grad_output, images, image, slot, valid)

    total = tl.zeros((BLOCK_M, BLOCK_N), tl.float32)
    for step in range(STEPS * (1 if PROJECT else 9)):
        tap = step // STEPS
        first_k = (step - tap * STEPS) * BLOCK_K
        k = first_k + tl.arange(0, BLOCK_K)
        if PROJECT:
            from_y, from_x = y >> POOLS, x >> POOLS
            pointers = weights + k[:, None] * CHANNELS + channel[None, :]
        else:
            from_y, from_x = y + 1 - tap // 3, x + 1 - tap % 3
            pointers = (
                weights
                + (tap * target.channels + SKIPPED + channel[None, :]) * grad_output.channels
                + k[:, None]
            )
        terms = grad_output_terms(
            grad_output, images, group_size, group, image, slot, row, valid, k
        )
        left = load_grad_output(
            grad_output,
            terms,
            images,
            image,
            slot,
            row,
            from_y,
            from_x,
            valid,
            first_k,
            BLOCK_K,
            UNPOOL,
            SCALE_IN_EPILOGUE,
        )
        right = tl.load(pointers, mask=real[None, :], other=0.0)
        if sizes is not None:
            wide = right.to(tl.float32)
            right = tl.where(wide > 0, 1.0, tl.where(wide < 0, -1.0, 0.0)).to(right.dtype)
        total = tl.dot(narrow(left, right.dtype), right, total, input_precision=PRECISION)
    if SCALE_IN_EPILOGUE:
        total *= load_grad_energy(grad_output, images, image, slot, valid)[:, None]
    if sizes is not None:
        size = tl.zeros((128,), tl.float32)
        for start in range(0, size_count, 128):
            part = start + tl.arange(0, 128)
            size += tl.load(sizes + part, mask=part < size_count, other=0.0)
        total *= tl.sum(size, axis=0)

    stored = narrow(total * scale, grad_input.dtype.element_ty)
    offset = (first.to(tl.int64) * (grad_output.slots * PIXELS) + position) * CHANNELS
    tl.store(
        (grad_input + offset)[:, None] + channel[None, :],
        stored,
        mask=valid[:, None] & real[None, :],
    )

    sent = stored.to(tl.float32)
    centre_tap = 4 * target.channels + SKIPPED + channel
    normalised = load_input(target, group, image * grad_output.rows + row, y, x, valid, centre_tap)
    partials += group.to(tl.int64) * tiles * (2 * CHANNELS)
    mine = partials + tile.to(tl.int64) * (2 * CHANNELS) + channel
    tl.store(mine, tl.sum(sent, axis=0), mask=real)
    tl.store(mine + CHANNELS, tl.sum(sent * normalised, axis=0), mask=real)

    if arrives_last(counters + group * COLUMNS + column, tiles):
        for kind in tl.static_range(2):
            result = tl.zeros((BLOCK_N,), tl.float32)
            for start in range(0, tiles, 16):
                some = start + tl.arange(0, 16)
                lines = partials + (some.to(tl.int64) * 2 + kind) * CHANNELS
                mask = (some < tiles)[:, None] & real[None, :]
                result += tl.sum(load_partial(lines[:, None] + channel[None, :], mask), axis=0)
            tl.store(sums + (group.to(tl.int64) * 2 + kind) * CHANNELS + channel, result, mask=real)


def feedback(op: Feedback, builder: LaunchBuilder, tile: Tile) -> KernelLaunch:
    shape, target, micro_batch = op.shape, op.target, op.micro_batch
    channels = op.sums.shape[-1]
    pixels, typical = target.height * target.width, builder.typical(micro_batch)
    span = op.grad_output.live_rows(micro_batch) * pixels
    positions = typical.images * op.grad_output.live_rows(typical) * pixels
    tile = builder.fit(tile, positions, channels, shape.out_padded)
    tile = replace(tile, k=min(tile.k, shape.out_padded & -shape.out_padded))
    tiles = triton.cdiv(min(micro_batch.group_size, micro_batch.images) * span, tile.m)
    columns = triton.cdiv(channels, tile.n)
    sizes = sizes_of(shape.index, builder) if op.signs else None
    return builder.launch(
        feedback_kernel,
        op,
        micro_batch.groups * tiles * columns,
        tile,
        grad_output=grad_output_args(op.grad_output, shape, micro_batch),
        target=input_args(op.input, target, micro_batch),
        weights=builder.packed[shape.index] if op.projection is None else op.projection,
        sizes=sizes,
        size_count=0 if sizes is None else len(sizes),
        grad_input=op.grad_input,
        sums=op.sums,
        partials=builder.scratch("partials", micro_batch.groups * tiles * 2 * channels),
        counters=builder.counters(micro_batch.groups * columns),
        images=micro_batch.images,
        group_size=micro_batch.group_size,
        tiles=tiles,
        scale=op.scale,
        CHANNELS=channels,
        PROJECT=op.projection is not None,
        POOLS=op.pools,
    )
