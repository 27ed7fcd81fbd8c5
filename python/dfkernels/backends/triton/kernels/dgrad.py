"""Computes the gradient at a lower layer's normalised output, on live rows only.

Reads    grad_output, and the transposed weights, their signs, or DF-R's fixed projection
Writes   grad_input, and then each group's sums for batch norm's gradient
Never in memory: anything for a row that is not live

It is the forward pass's loop. Under a stride, a tile's pixels are of one phase: being alike modulo
the stride, they meet the same taps. A projection is a filter whose taps share their weights, and
whose size and stride are the span of pixels that it copies to.
"""

import triton
import triton.language as tl
from torch import Tensor

from ...operands import Feedback
from ..blocks.activation import narrow
from ..blocks.product import convolve, lanes, locate_box
from ..blocks.rows import find_run, group_extent, load_statistics
from ..blocks.signature import Block, Padded, Read, Size, Written, kernel
from ..runtime import tiles
from ..runtime.launch import Builder, boxes_of, matrix_of
from ..runtime.tiles import Filter, Map, filter_of, runs_of
from . import statistics, weights
from .grad_output import Formed
from .normalise import find_input, live_rows_of


@triton.jit
def taps_of(phase: Block, TAPS: tl.constexpr, PADDING: tl.constexpr, STRIDE: tl.constexpr) -> Block:
    """Returns the first of the reversed taps that a phase meets, how many it meets, and where the
    first falls on the output for the phase's first pixel."""
    REACH: tl.constexpr = TAPS - 1 - PADDING
    first = (-phase + (REACH + STRIDE)) % STRIDE
    return first, (-first + (TAPS + STRIDE - 1)) // STRIDE, (phase + first - REACH) // STRIDE


@kernel()
def dgrad_kernel(
    grad_output: Read,
    weights: Read,
    size_ptr: Read,  # with SIGNS, the mean |weight|
    grad_input_ptr: Written,
    rows: Size,
    scale: Block,
    OUTPUT: tl.constexpr,
    INPUT: tl.constexpr,
    FILTER: tl.constexpr,
    TILE: tl.constexpr,
    PROJECTS: tl.constexpr,
    SIGNS: tl.constexpr,
    SATURATE: tl.constexpr,
) -> None:
    LANES: tl.constexpr = TILE.down * TILE.across * TILE.rows
    N: tl.constexpr = TILE.outputs
    SY: tl.constexpr = INPUT.step_down
    SX: tl.constexpr = INPUT.step_across
    COLUMNS: tl.constexpr = (INPUT.channels + TILE.outputs - 1) // TILE.outputs
    DOWN: tl.constexpr = (INPUT.height + SY * TILE.down - 1) // (SY * TILE.down) * SY
    ACROSS: tl.constexpr = (INPUT.width + SX * TILE.across - 1) // (SX * TILE.across) * SX
    first_output = tl.program_id(0) % COLUMNS * TILE.outputs
    x, y = tl.program_id(0) // COLUMNS % ACROSS, tl.program_id(0) // (COLUMNS * ACROSS) % DOWN
    first_row = tl.program_id(0) // (COLUMNS * ACROSS * DOWN) * TILE.rows
    top, left = y // SY * TILE.down, x // SX * TILE.across
    first_line, lines, above = taps_of(y % SY, FILTER.down, FILTER.padding_down, SY)
    first_tap, taps, before = taps_of(x % SX, FILTER.across, FILTER.padding_across, SX)
    total = convolve(
        grad_output,
        weights,
        tl.zeros((LANES, N), tl.float32),
        first_row=first_row,
        rows=rows,
        top=top + above,
        left=left + before,
        down=lines,
        across=taps,
        first_tap=0 if PROJECTS else first_line * FILTER.across + first_tap,
        first_output=first_output,
        outputs=INPUT.channels,
        MAP=OUTPUT,
        TILE=TILE,
        TAPS=1 if PROJECTS else FILTER.down * FILTER.across,
        LINE_STEP=SY * FILTER.across,
        TAP_STEP=SX,
        DEPTHWISE=FILTER.depthwise,
    )
    total *= scale * tl.load(size_ptr) if SIGNS else scale
    down, across, row = lanes(TILE.down, TILE.across, TILE.rows)
    y, x = (top + down) * SY + y % SY, (left + across) * SX + x % SX
    channel = first_output + tl.arange(0, TILE.outputs)
    offsets, mask = locate_box(
        first_row + row, rows, y, x, channel, INPUT.height, INPUT.width, INPUT.channels
    )
    tl.store(
        grad_input_ptr + offsets, narrow(total, grad_input_ptr.dtype.element_ty, SATURATE), mask
    )


def dgrad(op: Feedback, builder: Builder, formed: Formed) -> None:
    """Computes as many of the input's last channels as ``grad_input`` has."""
    geometry, target, channels = op.geometry, op.target, op.grad_input.shape[-1]
    output, rows = formed.stored, len(formed.grad_output)
    if op.weight is None:
        assert op.projection is not None
        stride, weight = (op.span_down, op.span_across), op.projection.T[:, :, None]
        taps = Filter(*stride)
    else:
        stride, taps = geometry.stride, filter_of(geometry)
        weight = op.weight.view(geometry.out_channels, -1, geometry.taps)
        weight = weight if taps.depthwise else weight.transpose(0, 1)[target.in_padded - channels :]
    depth = 1 if taps.depthwise else output.channels
    packed, sizes = weights.pack(builder, "dgrad weights", weight, channels, depth, True, op.signs)
    size = None
    if sizes is not None:
        statistics.add_parts(builder, sizes.view(1, -1, 1), size := builder.scratch("size", 1))

    phase = Map(
        triton.cdiv(target.height, stride[0]), triton.cdiv(target.width, stride[1]), channels
    )
    phases = stride[0] * stride[1]
    tile = tiles.convolution_tile(
        builder.target, builder.precision, output, phase, rows, phases, depthwise=taps.depthwise
    )
    blocks = triton.cdiv(rows, tile.rows) * triton.cdiv(channels, tile.outputs)
    builder.launch(
        dgrad_kernel,
        blocks * phases * tile.boxes(phase),
        grad_output=boxes_of(formed.grad_output, output, tile, tile.inputs),
        weights=matrix_of(packed, tile),
        size_ptr=size,
        grad_input_ptr=op.grad_input,
        rows=rows,
        scale=float(op.scale),
        OUTPUT=output,
        INPUT=Map(target.height, target.width, channels, *stride),
        FILTER=taps,
        TILE=tile,
        PROJECTS=op.weight is None,
        SIGNS=op.signs,
        SATURATE=op.grad_output.saturate,
    )
    if op.sums is not None:
        _sum_for_batch_norm(op, builder, op.sums)


@kernel(unaligned=["hardest_ptr"])
def norm_sums_kernel(
    grad_input_ptr: Read,
    x_ptr: Read,
    statistics_ptr: Read,
    hardest_ptr: Read,
    kept_ptr: Read,
    parts_ptr: Written,  # (runs, 2, channels): of grad_input, and of that times the normalised x
    images: Size,
    rows: Size,
    group_size: Size,
    x_rows: Size,
    slots: Size,
    pixels: Size,
    length: Size,
    channels: Padded,
    DENSE: tl.constexpr,
    SELECTED: tl.constexpr,
    BLOCK_P: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    group, run, begin, end, channel = find_run(
        images, group_size, slots * pixels, length, channels, BLOCK_C
    )
    first, count = group_extent(group, images, group_size)
    mean, gain = load_statistics(statistics_ptr, group, channel, channels)
    grad_input_ptr += first.to(tl.int64) * slots * pixels * channels + channel[None, :]
    plain = tl.zeros((BLOCK_P, BLOCK_C), tl.float32)
    weighted = plain
    for start in range(begin, end, BLOCK_P):
        position = start + tl.arange(0, BLOCK_P)
        sizes = first, count, images, rows, x_rows, pixels
        source = find_input(
            position, position < end, hardest_ptr, kept_ptr, *sizes, DENSE, SELECTED
        )
        mask = (position < end)[:, None] & (channel < channels)[None, :]
        x = tl.load(x_ptr + source[:, None] * channels + channel[None, :], mask, other=0.0)
        grad = tl.load(grad_input_ptr + position.to(tl.int64)[:, None] * channels, mask, other=0.0)
        plain += grad.to(tl.float32)
        weighted += grad.to(tl.float32) * (x.to(tl.float32) - mean)
    parts_ptr += run * (2 * channels) + channel
    tl.store(parts_ptr, tl.sum(plain, axis=0), channel < channels)
    tl.store(parts_ptr + channels, tl.sum(weighted * gain, axis=0), channel < channels)


def _sum_for_batch_norm(op: Feedback, builder: Builder, sums: Tensor) -> None:
    batch, live, chosen = op.micro_batch, live_rows_of(op), op.input.selection
    pixels, channels = op.target.height * op.target.width, op.target.in_padded
    runs = runs_of(builder.target, batch, live.slots * pixels, channels)
    parts = builder.scratch("norm sums", batch.groups, runs.in_group, 2, channels)
    builder.launch(
        norm_sums_kernel,
        runs.programs,
        grad_input_ptr=op.grad_input,
        x_ptr=op.input.x,
        statistics_ptr=op.input.statistics,
        hardest_ptr=live.hardest,
        kept_ptr=chosen and chosen.kept,
        parts_ptr=parts,
        images=batch.images,
        rows=batch.rows,
        group_size=batch.group_size,
        x_rows=chosen.rows if chosen else batch.rows,
        slots=live.slots,
        pixels=pixels,
        length=runs.length,
        channels=channels,
        DENSE=live.dense,
        SELECTED=chosen is not None,
        BLOCK_P=runs.block_positions,
        BLOCK_C=runs.block_channels,
    )
    statistics.add_parts(builder, parts, sums)
