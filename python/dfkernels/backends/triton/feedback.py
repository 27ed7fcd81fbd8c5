"""Computes the gradient at a lower layer's normalised output (dgrad), on live rows only.

Reads    grad_output; the packed weights, or DF-R's fixed random projection; the lower layer's h
Writes   grad_input (images, live rows, H, W, C), and each group's sums for batch norm's backward
Never in memory: anything for a row that is not live

It is an implicit GEMM whose M axis runs over one group's (image, live row, pixel). Under a
stride, a tile's pixels are of one phase: alike modulo the stride, they meet the same taps.
For a planar input it computes one channel only, the embedding's.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..operands import Feedback
from .arguments import Block, filter_args, selection_args
from .gemm import implicit_gemm
from .grad_output import narrow
from .launch import KernelLaunch, LaunchBuilder
from .normalise import normalised, one_tap
from .reduction import arrives_last, sum_lines
from .rows import group_extent, live_row, place_of
from .tiles import Tile


@triton.jit(
    do_not_specialize=[
        "images",
        "group_size",
        "rows",
        "x_rows",
        "slots",
        "dense",
        "tiles",
        "size_count",
    ],
    do_not_specialize_on_alignment=["sizes", "hardest"],
)
def feedback_kernel(
    grad_output: Block,  # (images, slots, taps.conv_height, taps.conv_width, DEPTH)
    weights: Block,  # (taps, IN_CHANNELS, DEPTH), or with PROJECT (DEPTH, CHANNELS)
    sizes: Block,  # for sign feedback: parts that add up to the mean |weight|
    size_count: Block,
    x: Block,  # the input at whose normalised form the gradient is taken, or the embedding
    labels: Block,  # with the embedding only
    kept: Block,
    x_rows: Block,
    statistics: Block,
    hardest: Block,
    grad_input: Block,
    sums: Block,
    partials: Block,  # (groups, tiles, 2, CHANNELS)
    counters: Block,  # (groups, columns)
    images: Block,
    group_size: Block,
    rows: Block,
    slots: Block,  # live rows an image
    dense: Block,
    tiles: Block,  # along M, in a group
    scale: Block,
    taps: Block,  # with PROJECT, one tap on the upper layer's output
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
    IN_CHANNELS: tl.constexpr,
    CHANNELS: tl.constexpr,  # of grad_input; they are the last of the input's
    DEPTH: tl.constexpr,
    SATURATE: tl.constexpr,
    PROJECT: tl.constexpr,
    SPAN_DOWN: tl.constexpr,  # these two are of the projection
    SPAN_ACROSS: tl.constexpr,
    PRECISION: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_K: tl.constexpr,
) -> None:
    PIXELS: tl.constexpr = HEIGHT * WIDTH
    COLUMNS: tl.constexpr = (CHANNELS + BLOCK_N - 1) // BLOCK_N
    SKIPPED: tl.constexpr = IN_CHANNELS - CHANNELS
    DOWN: tl.constexpr = taps.stride_down
    ACROSS: tl.constexpr = taps.stride_across

    column = tl.program_id(0) % COLUMNS
    tile = tl.program_id(0) // COLUMNS % tiles
    group = tl.program_id(0) // COLUMNS // tiles
    first, count = group_extent(group, images, group_size)
    channel = column * BLOCK_N + tl.arange(0, BLOCK_N)
    real = channel < CHANNELS
    PHASES: tl.constexpr = DOWN * ACROSS
    COARSE_WIDTH: tl.constexpr = (WIDTH + ACROSS - 1) // ACROSS
    COARSE: tl.constexpr = (HEIGHT + DOWN - 1) // DOWN * COARSE_WIDTH  # pixels in a phase
    position = tile // PHASES * BLOCK_M + tl.arange(0, BLOCK_M)
    place, pixel = first * slots + position // COARSE, position % COARSE
    valid = position < count * slots * COARSE
    top, left = pixel // COARSE_WIDTH, pixel % COARSE_WIDTH
    phase_down, phase_across = tile % PHASES // ACROSS, tile % ACROSS
    if PHASES > 1:
        y, across = top * DOWN + phase_down, left * ACROSS + phase_across
        pixel, valid = y * WIDTH + across, valid & (y < HEIGHT) & (across < WIDTH)

    # A phase meets every tap that is a stride apart. They are read backwards, from the last.
    TAPS_DOWN: tl.constexpr = (taps.down + DOWN - 1) // DOWN
    TAPS_ACROSS: tl.constexpr = (taps.across + ACROSS - 1) // ACROSS
    TAP_SIZE: tl.constexpr = DEPTH if taps.depthwise else IN_CHANNELS * DEPTH
    last_down = (phase_down + taps.padding_down) % DOWN + (TAPS_DOWN - 1) * DOWN
    last_across = (phase_across + taps.padding_across) % ACROSS + (TAPS_ACROSS - 1) * ACROSS
    k = tl.arange(0, BLOCK_K)[:, None]
    if PROJECT:
        top, left = top // SPAN_DOWN, left // SPAN_ACROSS
        weights += k * CHANNELS + channel[None, :]
    else:
        top += (phase_down + taps.padding_down) // DOWN - (TAPS_DOWN - 1)
        left += (phase_across + taps.padding_across) // ACROSS - (TAPS_ACROSS - 1)
        weights += (last_down * taps.across + last_across) * TAP_SIZE
        if taps.depthwise:
            weights += channel[None, :]
        else:
            weights += (SKIPPED + channel[None, :]) * DEPTH + k
    total = implicit_gemm(
        grad_output,
        None,
        None,
        None,
        place,
        top,
        left,
        valid,
        weights,
        real,
        channel if taps.depthwise else None,
        (last_down >= taps.down).to(tl.int32) if PHASES > 1 else None,
        (last_across >= taps.across).to(tl.int32) if PHASES > 1 else None,
        HEIGHT=taps.conv_height,
        WIDTH=taps.conv_width,
        DEPTH=DEPTH,
        WEIGHT_DEPTH=DEPTH,
        DOWN=TAPS_DOWN,
        ACROSS=TAPS_ACROSS,
        LINE_STRIDE=-DOWN * taps.across * TAP_SIZE,
        TAP_STRIDE=-ACROSS * TAP_SIZE,
        K_STRIDE=CHANNELS if PROJECT else 1,
        SIGNS=sizes is not None,
        PRECISION=PRECISION,
    )
    if sizes is not None:
        size = tl.zeros((128,), tl.float32)
        for start in range(0, size_count, 128):
            part = start + tl.arange(0, 128)
            size += tl.load(sizes + part, mask=part < size_count, other=0.0)
        total *= tl.sum(size, axis=0)

    mask = valid[:, None] & real[None, :]
    stored = narrow(total * scale, grad_input.dtype.element_ty, SATURATE)
    offset = (place.to(tl.int64) * PIXELS + pixel) * CHANNELS
    tl.store((grad_input + offset)[:, None] + channel[None, :], stored, mask=mask)

    if sums is not None:
        image = place // slots
        row = live_row(hardest, dense, images, image, place % slots, valid)
        row = place_of(kept, x_rows, rows, image, row, valid)
        if labels is not None:
            row = tl.load(labels + row, mask=valid, other=0)
        start = (row.to(tl.int64) * PIXELS + pixel) * CHANNELS
        values = tl.load((x + start)[:, None] + channel[None, :], mask=mask, other=0.0)
        table = statistics + group.to(tl.int64) * (3 * IN_CHANNELS) + SKIPPED + channel
        sent = stored.to(tl.float32)
        weighted = sent * normalised(values, table[None, :], IN_CHANNELS, real[None, :])
        partials += group.to(tl.int64) * tiles * (2 * CHANNELS)
        mine = partials + tile.to(tl.int64) * (2 * CHANNELS) + channel
        tl.store(mine, tl.sum(sent, axis=0), mask=real)
        tl.store(mine + CHANNELS, tl.sum(weighted, axis=0), mask=real)

        if arrives_last(counters + group * COLUMNS + column, tiles):
            for kind in tl.static_range(2):
                result = sum_lines(partials + kind * CHANNELS + channel, real, tiles, 2 * CHANNELS)
                tl.store(
                    sums + (group.to(tl.int64) * 2 + kind) * CHANNELS + channel, result, mask=real
                )


def feedback(
    op: Feedback,
    builder: LaunchBuilder,
    tile: Tile,
    grad_output: Tensor,
    packed: Tensor | None = None,
    sizes: Tensor | None = None,
) -> KernelLaunch:
    geometry, target, micro_batch = op.geometry, op.target, op.micro_batch
    channels, slots = op.grad_input.shape[-1], op.grad_output.live_rows(micro_batch)
    taps = (
        geometry
        if op.projection is None
        else one_tap(geometry, geometry.out_height, geometry.out_width)
    )
    phases, typical = taps.stride_height * taps.stride_width, builder.typical(micro_batch)
    pixels = triton.cdiv(target.height, taps.stride_height) * triton.cdiv(
        target.width, taps.stride_width
    )
    positions = typical.images * op.grad_output.live_rows(typical) * pixels
    tile = builder.fit(builder.suit(tile, taps), positions, channels, geometry.out_padded, phases)
    in_group = min(micro_batch.group_size, micro_batch.images) * slots * pixels
    tiles = phases * triton.cdiv(in_group, tile.m)
    columns = triton.cdiv(channels, tile.n)
    return builder.launch(
        feedback_kernel,
        op,
        micro_batch.groups * tiles * columns,
        tile,
        grad_output=grad_output,
        weights=packed if op.projection is None else op.projection,
        sizes=sizes,
        size_count=0 if sizes is None else len(sizes),
        x=op.input.embedding if target.planar else op.input.x,
        labels=op.input.labels if target.planar else None,
        **selection_args(op.input),
        statistics=op.input.statistics,
        hardest=builder.or_unused(op.grad_output.hardest, "int32"),
        grad_input=op.grad_input,
        sums=op.sums,
        partials=builder.scratch("partials", micro_batch.groups * tiles * 2 * channels),
        counters=builder.counters(micro_batch.groups * columns),
        slots=slots,
        dense=int(op.grad_output.dense),
        tiles=tiles,
        scale=op.scale,
        HEIGHT=target.height,
        WIDTH=target.width,
        IN_CHANNELS=target.in_padded,
        CHANNELS=channels,
        DEPTH=geometry.out_padded,
        taps=filter_args(taps),
        SATURATE=op.grad_output.saturate,
        PROJECT=op.projection is not None,
        SPAN_DOWN=op.span_down,
        SPAN_ACROSS=op.span_across,
    )
