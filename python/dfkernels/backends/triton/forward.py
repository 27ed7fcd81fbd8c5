"""Computes one layer's convolution, and everything that follows it up to the loss.

Reads    the layer below as it is stored, and each group's folded weights; or a normalised copy of
         the input, and the packed weights
Writes   h, the pool indices, the next layer's statistics, the goodness, and each image's loss,
         hardest negative and grad_energy. With anchors it writes partial energies in place of
         the last four, and the score kernel finishes them
Never in memory: the pre-activation, a hidden layer's im2col matrix

It is an implicit GEMM with the pool, ReLU, goodness, statistics and loss in its epilogue. The M
axis runs over one group's (row, image, cell, pixel). Positive rows come first, so that only the
leading tiles take statistics. A tile holds all the inputs of its pools, and one thread holds those
of each pool.
"""

from dataclasses import replace

import triton
import triton.language as tl
from torch import Tensor

from ..operands import Forward
from .activation import activate
from .arguments import Block, filter_args, loss_args
from .cells import cell_args, locate, segments_in_row
from .gemm import implicit_gemm
from .launch import KernelLaunch, LaunchBuilder
from .loss import finish_loss, report_fault
from .normalise import layout_of
from .reduction import arrives_last, load_partial, sum_lines
from .rows import group_extent, place_of
from .tiles import Tile


@triton.jit
def pool(corners: Block) -> Block:
    """Returns the maximum over the first and the third of five axes, and which corner has it. A tie
    goes to the first in reading order, as in PyTorch."""
    LINES: tl.constexpr = corners.shape[0]
    largest = tl.max(tl.max(corners, axis=2), axis=0)
    number = 2 * tl.arange(0, LINES)[:, None, None, None, None] + tl.arange(0, 2)[:, None, None]
    winners = tl.where(corners == largest[None, :, None, :, :], number, 2 * LINES - 1)
    return largest, tl.min(tl.min(winners, axis=2), axis=0)


@triton.jit
def finish_goodness(
    squares: Block, goodness: Block, rows: Block, PARTS: tl.constexpr, SIZE: tl.constexpr
) -> None:
    for start in range(0, rows, 128):
        row = start + tl.arange(0, 128)
        total = tl.zeros((128,), tl.float32)
        for first in range(0, PARTS, 16):
            part = first + tl.arange(0, 16)
            mask = (row < rows)[:, None] & (part < PARTS)[None, :]
            pointers = squares + row.to(tl.int64)[:, None] * PARTS + part[None, :]
            total += tl.sum(load_partial(pointers, mask), axis=1)
        tl.store(goodness + row, total / SIZE, mask=row < rows)


@triton.jit
def finish_statistics(
    moments: Block, statistics: Block, tiles: Block, CHANNELS: tl.constexpr
) -> None:
    """Merges the tiles' (count, mean, squared deviations), which unlike sums of squares keep their
    precision when the mean dwarfs the spread."""
    for start in range(0, CHANNELS, 64):
        channel = start + tl.arange(0, 64)
        real = channel < CHANNELS
        count = tl.zeros((64,), tl.float32)
        mean = tl.zeros((64,), tl.float32)
        deviations = tl.zeros((64,), tl.float32)
        for first in range(0, tiles, 16):
            tile = first + tl.arange(0, 16)
            mask = (tile < tiles)[:, None] & real[None, :]
            pointers = moments + tile.to(tl.int64)[:, None] * (3 * CHANNELS) + channel[None, :]
            counts = load_partial(pointers, mask)
            means = load_partial(pointers + CHANNELS, mask)
            merged = tl.maximum(count + tl.sum(counts, axis=0), 1.0)
            shift = tl.sum(counts * (means - mean[None, :]), axis=0) / merged
            mean += shift
            gaps = means - mean[None, :]
            spread = load_partial(pointers + 2 * CHANNELS, mask) + counts * gaps * gaps
            deviations += count * shift * shift + tl.sum(spread, axis=0)
            count = merged
        tl.store(statistics + channel, mean, mask=real)
        tl.store(
            statistics + CHANNELS + channel, 1 / tl.sqrt_rn(deviations / count + 1e-5), mask=real
        )
        tl.store(statistics + 2 * CHANNELS + channel, deviations / count, mask=real)


@triton.jit(
    do_not_specialize=[
        "images",
        "group_size",
        "statistics_rows",
        "tiles",
        "moment_tiles",
        "fault_code",
        "x_rows",
    ],
    do_not_specialize_on_alignment=["goodness", "loss", "hardest", "hardest_of_all"],
)
def forward_kernel(
    source: Block,
    weights: Block,
    offsets: Block,  # these five are for folded weights, and the last two follow a selection
    means: Block,
    gains: Block,
    x_kept: Block,
    x_rows: Block,
    bias: Block,
    h: Block,
    pool_indices: Block,
    goodness: Block,
    statistics: Block,
    loss: Block,
    hardest: Block,
    kept: Block,  # these two if the rows came through a selection
    hardest_of_all: Block,
    grad_energy: Block,
    fault: Block,
    squares: Block,  # partials: (images, rows, segments, columns)
    moments: Block,  # partials: (groups, moment_tiles, 3, C_out)
    energies: Block,  # partials: (images, cells, segments, C_out)
    counters: Block,  # (groups,)
    images: Block,
    group_size: Block,
    rows: Block,
    statistics_rows: Block,
    tiles: Block,  # along M, in a group
    moment_tiles: Block,
    fault_code: Block,
    objective: Block,
    cells: Block,
    taps: Block,  # these three are a `Layout`
    DEPTH: tl.constexpr,
    WEIGHT_DEPTH: tl.constexpr,
    REAL_CHANNELS: tl.constexpr,
    CHANNELS: tl.constexpr,
    POOL: tl.constexpr,
    POOL_DOWN: tl.constexpr,
    ACTIVATION: tl.constexpr,
    PRECISION: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_K: tl.constexpr,
) -> None:
    WIDTH: tl.constexpr = cells.width
    PIXELS: tl.constexpr = cells.height * WIDTH
    SEGMENT: tl.constexpr = cells.segment
    SEGMENTS: tl.constexpr = cells.down * cells.across * cells.segments  # in a row
    CORNERS: tl.constexpr = 1 << (POOL + POOL_DOWN)
    BLOCK_P: tl.constexpr = BLOCK_M // CORNERS  # output pixels in a tile
    COLUMNS: tl.constexpr = (CHANNELS + BLOCK_N - 1) // BLOCK_N

    column = tl.program_id(0) % COLUMNS
    tile = tl.program_id(0) // COLUMNS % tiles
    group = tl.program_id(0) // COLUMNS // tiles
    first, count = group_extent(group, images, group_size)
    channel = column * BLOCK_N + tl.arange(0, BLOCK_N)
    real = channel < CHANNELS

    # A thread of a matrix unit holds the sums that lie eight lines apart, and half a tile apart.
    RUN: tl.constexpr = min(8, BLOCK_P)
    lane = tl.arange(0, BLOCK_M)
    place = lane % (BLOCK_P << POOL)
    place = place // (RUN << POOL) * RUN + place % RUN
    row, pixel, valid = locate(tile * BLOCK_P + place, first, count, rows, cells)
    y = (pixel // WIDTH << POOL_DOWN) + lane // (BLOCK_P << POOL)
    x = (pixel % WIDTH << POOL) + (lane // RUN & POOL)
    TAP_SIZE: tl.constexpr = CHANNELS if taps.depthwise else WEIGHT_DEPTH * CHANNELS
    TAPS: tl.constexpr = taps.down * taps.across
    start = None
    if means is not None:
        offsets += group.to(tl.int64) * (TAPS * CHANNELS)
        start = sum_lines(offsets + channel, real, TAPS, CHANNELS)
        if gains is None:
            weights += group.to(tl.int64) * (TAPS * TAP_SIZE)
        if x_kept is not None:
            row = place_of(x_kept, x_rows, rows, row // rows, row % rows, valid)
    if taps.depthwise:
        weights += channel[None, :]
    else:
        weights += tl.arange(0, BLOCK_K)[:, None] * CHANNELS + channel[None, :]
    z = implicit_gemm(
        source,
        None if means is None else means + group.to(tl.int64) * DEPTH,
        None if gains is None else gains + group.to(tl.int64) * DEPTH,
        start,
        row,
        y * taps.stride_down - taps.padding_down,
        x * taps.stride_across - taps.padding_across,
        valid,
        weights,
        real,
        channel if taps.depthwise else None,
        None,
        None,
        HEIGHT=taps.height,
        WIDTH=taps.width,
        DEPTH=DEPTH,
        WEIGHT_DEPTH=WEIGHT_DEPTH,
        DOWN=taps.down,
        ACROSS=taps.across,
        LINE_STRIDE=taps.across * TAP_SIZE,
        TAP_STRIDE=TAP_SIZE,
        K_STRIDE=CHANNELS,
        SIGNS=False,
        PRECISION=PRECISION,
    )

    row, pixel, valid = locate(tile * BLOCK_P + tl.arange(0, BLOCK_P), first, count, rows, cells)
    offset = (row.to(tl.int64) * (PIXELS * CHANNELS) + pixel * CHANNELS)[:, None] + channel[None, :]
    mask = valid[:, None] & real[None, :]
    if POOL:
        z, winners = pool(tl.reshape(z, (1 << POOL_DOWN, BLOCK_P // RUN, 2, RUN, BLOCK_N)))
        z, winners = tl.reshape(z, mask.shape), tl.reshape(winners, mask.shape)
        if pool_indices is not None:
            tl.store(pool_indices + offset, winners.to(tl.uint8), mask=mask)
    if bias is not None:
        z += tl.load(bias + channel, mask=channel < REAL_CHANNELS, other=0.0)[None, :]
    stored = tl.where(mask, activate(z, ACTIVATION), 0.0).to(h.dtype.element_ty)
    tl.store(h + offset, stored, mask=mask)
    out = stored.to(tl.float32)  # goodness and statistics are those of what the next layer reads

    if statistics is not None:
        moments += group.to(tl.int64) * moment_tiles * (3 * CHANNELS)
        if tile < moment_tiles:
            counted = (valid & (row % rows < statistics_rows))[:, None]
            n = tl.sum(counted.to(tl.float32), axis=0)
            mean = tl.sum(tl.where(counted, out, 0.0), axis=0) / tl.maximum(n, 1.0)
            gaps = tl.where(counted, out - mean[None, :], 0.0)
            pointers = moments + tile.to(tl.int64) * (3 * CHANNELS) + channel
            tl.store(pointers, n, mask=real)
            tl.store(pointers + CHANNELS, mean, mask=real)
            tl.store(pointers + 2 * CHANNELS, tl.sum(gaps * gaps, axis=0), mask=real)

    heads = tile * (BLOCK_P // SEGMENT) + tl.arange(0, BLOCK_P // SEGMENT)
    if squares is not None:
        by_segment = tl.reshape(tl.sum(out * out, axis=1), (BLOCK_P // SEGMENT, SEGMENT))
        head_row, head_pixel, head_valid = locate(heads * SEGMENT, first, count, rows, cells)
        part = (head_row.to(tl.int64) * SEGMENTS + head_pixel // SEGMENT) * COLUMNS + column
        tl.store(squares + part, tl.sum(by_segment, axis=1), mask=head_valid)
    if energies is not None:
        energy = tl.sum(tl.reshape(out * out, (BLOCK_P // SEGMENT, SEGMENT, BLOCK_N)), axis=1)
        lines = energies + (first.to(tl.int64) * SEGMENTS + heads) * CHANNELS
        kept = (heads < count * SEGMENTS)[:, None] & real[None, :]
        tl.store(lines[:, None] + channel[None, :], energy, mask=kept)

    if arrives_last(counters + group, tiles * COLUMNS):
        if squares is not None:
            PARTS: tl.constexpr = SEGMENTS * COLUMNS
            scores = goodness + first * rows
            parts = squares + first.to(tl.int64) * (rows * PARTS)
            finish_goodness(parts, scores, count * rows, PARTS, PIXELS * REAL_CHANNELS)
        if statistics is not None:
            table = statistics + group.to(tl.int64) * (3 * CHANNELS)
            finish_statistics(moments, table, moment_tiles, CHANNELS)
        if loss is not None:
            tl.debug_barrier()  # other threads of this program wrote the goodness
            finite = finish_loss(
                scores,
                loss + first,
                hardest + first,
                None if kept is None else kept + first * rows,
                None if kept is None else hardest_of_all + first,
                grad_energy + first * rows,
                count,
                objective,
                rows,
            )
            if not finite:
                report_fault(fault, fault_code)


def forward(
    op: Forward,
    builder: LaunchBuilder,
    tile: Tile,
    source: Tensor,
    packed: Tensor,
    offsets: Tensor | None = None,
    means: Tensor | None = None,
    gains: Tensor | None = None,
    energies: Tensor | None = None,
) -> KernelLaunch:
    geometry, micro_batch, epilogue = op.geometry, op.micro_batch, op.epilogue
    pixels, corners = (
        geometry.out_height * geometry.out_width,
        1 << (geometry.pool + geometry.pool_down),
    )
    typical = builder.typical(micro_batch)
    positions = typical.images * typical.rows * pixels * corners
    layout = layout_of(geometry)
    tile = builder.fit(builder.suit(tile, geometry), positions, geometry.out_padded, layout.depth)
    if energies is None:
        cells = cell_args(op, tile.m // corners)
    else:
        cells = cell_args(op)
        tile = replace(tile, m=max(tile.m, cells.segment.value * corners))
    block, segments = tile.m // corners, segments_in_row(cells)
    span = min(micro_batch.group_size, micro_batch.images) * segments * cells.segment.value
    tiles = triton.cdiv(micro_batch.rows * span, block)
    moment_tiles = triton.cdiv(micro_batch.statistics_rows * span, block)
    columns = triton.cdiv(geometry.out_padded, tile.n)
    by_row = epilogue.goodness is not None and epilogue.anchors is None
    loss = epilogue.loss if by_row else None
    chosen = None if means is None else op.input.selection
    squares = micro_batch.images * micro_batch.rows * segments * columns
    moments = micro_batch.groups * moment_tiles * 3 * geometry.out_padded
    return builder.launch(
        forward_kernel,
        op,
        micro_batch.groups * tiles * columns,
        tile,
        source=source,
        weights=packed,
        offsets=offsets,
        means=means,
        gains=gains,
        x_kept=chosen and chosen.kept,
        x_rows=chosen.rows if chosen else 0,
        bias=epilogue.bias,
        h=op.h,
        pool_indices=epilogue.pool_indices,
        goodness=epilogue.goodness if by_row else None,
        statistics=epilogue.statistics,
        hardest=loss and loss.hardest,
        kept=loss.selection.kept if loss and loss.selection else None,
        hardest_of_all=loss and loss.hardest_of_all,
        **loss_args(loss),
        squares=builder.scratch("squares", squares) if by_row else None,
        energies=energies,
        moments=None if epilogue.statistics is None else builder.scratch("partials", moments),
        counters=builder.counters(micro_batch.groups),
        tiles=tiles,
        moment_tiles=moment_tiles,
        cells=cells,
        taps=filter_args(layout.geometry),
        DEPTH=layout.depth,
        WEIGHT_DEPTH=layout.weight_depth,
        REAL_CHANNELS=geometry.out_channels,
        CHANNELS=geometry.out_padded,
        POOL=int(geometry.pool),
        POOL_DOWN=int(geometry.pool_down),
        ACTIVATION="relu" if epilogue.relu else "none",
    )
