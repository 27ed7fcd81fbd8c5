"""Writes the normalised input of a product that has no folded weights.

Reads    x, or the first layer's pixels, labels and embedding; each group's statistics
Writes   a normalised copy of all rows or, for a wgrad, of the live ones. That of a planar input has
         whole patches, which make its convolution a product with one tap

Normalising inside a product would repeat the work for every tap and every block of outputs, and
take more instructions than the product does.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ....method.geometry import Geometry, pad_channels
from ...operands import Feedback, Forward, Update
from ..blocks.activation import activate
from ..blocks.rows import find_run, group_extent, live_row, load_statistics, place_of, row_at
from ..blocks.signature import Block, Padded, Read, Size, Written, kernel
from ..runtime.launch import Builder
from ..runtime.tiles import Filter, Map, filter_of, runs_of


class LiveRows(NamedTuple):
    slots: int  # of each image
    dense: bool
    hardest: Tensor | None


def live_rows_of(op: Forward | Feedback | Update) -> LiveRows:
    if isinstance(op, Forward) or op.grad_output.dense:
        return LiveRows(op.micro_batch.rows, True, None)
    return LiveRows(op.grad_output.live_rows(op.micro_batch), False, op.grad_output.hardest)


def operand_of(geometry: Geometry) -> tuple[Map, Filter]:
    """Returns the input as a product reads it, and the filter that the product applies."""
    if not geometry.planar:
        size = geometry.height, geometry.width, geometry.in_padded
        return Map(*size, *geometry.stride), filter_of(geometry)
    patch = geometry.taps * geometry.in_channels
    depth = pad_channels(patch, 64 if patch > 32 else 16)  # so that the loop takes long steps
    return Map(geometry.conv_height, geometry.conv_width, depth), Filter()


@triton.jit
def find_input(
    position: Block,  # along a group's (slot, image, pixel)
    valid: Block,
    hardest_ptr: Block,
    kept_ptr: Block,  # with SELECTED, (images, rows): which of x's rows each row is
    first: Block,
    count: Block,
    images: Block,
    rows: Block,
    x_rows: Block,
    pixels: Block,
    DENSE: tl.constexpr,
    SELECTED: tl.constexpr,
) -> Block:
    """Returns the positions in x of some positions in the live rows."""
    place = position // pixels
    image = first + place % count
    row = live_row(hardest_ptr, images, image, place // count, valid, DENSE)
    if SELECTED:
        row = tl.load(kept_ptr + image * rows + row, valid, other=0).to(tl.int32)
    return place_of(image, row, x_rows, first, count) * pixels + position % pixels


@kernel(unaligned=["hardest_ptr"])
def normalise_kernel(
    x_ptr: Read,
    statistics_ptr: Read,
    scale_ptr: Read,
    shift_ptr: Read,
    hardest_ptr: Read,
    kept_ptr: Read,
    out_ptr: Written,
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
    HAS_STATISTICS: tl.constexpr,
    AFFINE: tl.constexpr,  # a scale, a shift and the activation follow
    ACTIVATION: tl.constexpr,
    BLOCK_P: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    group, _run, begin, end, channel = find_run(
        images, group_size, slots * pixels, length, channels, BLOCK_C
    )
    first, count = group_extent(group, images, group_size)
    mean, gain = tl.zeros((1, BLOCK_C), tl.float32), tl.full((1, BLOCK_C), 1.0, tl.float32)
    real = (channel < channels)[None, :]
    if HAS_STATISTICS:
        mean, gain = load_statistics(statistics_ptr, group, channel, channels)
    if AFFINE:
        gain *= tl.load(scale_ptr + channel[None, :], real, other=0.0)
        shift = tl.load(shift_ptr + channel[None, :], real, other=0.0)
    out_ptr += first.to(tl.int64) * slots * pixels * channels + channel[None, :]
    for start in range(begin, end, BLOCK_P):
        position = start + tl.arange(0, BLOCK_P)
        sizes = first, count, images, rows, x_rows, pixels
        source = find_input(
            position, position < end, hardest_ptr, kept_ptr, *sizes, DENSE, SELECTED
        )
        mask = (position < end)[:, None] & real
        x = tl.load(x_ptr + source[:, None] * channels + channel[None, :], mask, other=0.0)
        y = (x.to(tl.float32) - mean) * gain
        if AFFINE:
            y = activate(y + shift, ACTIVATION)
        target = out_ptr + position.to(tl.int64)[:, None] * channels
        tl.store(target, y.to(out_ptr.dtype.element_ty), mask)


def normalise(op: Forward | Update, builder: Builder) -> Tensor:
    """Returns the input as ``operand_of`` describes it."""
    geometry, batch, source, live = op.geometry, op.micro_batch, op.input, live_rows_of(op)
    if geometry.planar:
        return patches(op, builder)
    if source.statistics is None and live.dense and source.selection is None:
        return source.x
    pixels, channels, chosen = (
        geometry.height * geometry.width,
        geometry.in_padded,
        source.selection,
    )
    size = batch.images * live.slots, pixels, channels
    out = builder.scratch(f"input of {type(op).__name__}", *size, dtype=builder.dtype)
    runs = runs_of(builder.target, batch, live.slots * pixels, channels)
    builder.launch(
        normalise_kernel,
        runs.programs,
        x_ptr=source.x,
        statistics_ptr=source.statistics,
        scale_ptr=source.scale,
        shift_ptr=source.shift,
        hardest_ptr=live.hardest,
        kept_ptr=chosen and chosen.kept,
        out_ptr=out,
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
        HAS_STATISTICS=source.statistics is not None,
        AFFINE=source.scale is not None,
        ACTIVATION=source.activation.name.lower(),
        BLOCK_P=runs.block_positions,
        BLOCK_C=runs.block_channels,
    )
    return out


@kernel(unaligned=["hardest_ptr"])
def patches_kernel(
    x_ptr: Read,  # (images, colours, H, W)
    labels_ptr: Read,
    embedding_ptr: Read,
    statistics_ptr: Read,
    hardest_ptr: Read,
    out_ptr: Written,  # (places, H', W', patch), where a patch is (channel, tap)
    images: Size,
    rows: Size,
    group_size: Size,
    slots: Size,
    classes: Size,
    places: Size,
    INPUT: tl.constexpr,
    OUTPUT: tl.constexpr,
    FILTER: tl.constexpr,
    EMBEDDED: tl.constexpr,  # the last channel is the label's
    APART: tl.constexpr,  # the places are the images alone, and then each group's labels alone
    DENSE: tl.constexpr,
    BLOCK_P: tl.constexpr,
    BLOCK_C: tl.constexpr,  # divides a patch
) -> None:
    C: tl.constexpr = INPUT.channels
    COLOURS: tl.constexpr = C - EMBEDDED
    AREA: tl.constexpr = INPUT.height * INPUT.width
    PIXELS: tl.constexpr = OUTPUT.height * OUTPUT.width
    COLUMNS: tl.constexpr = OUTPUT.channels // BLOCK_C
    position = (tl.program_id(0) // COLUMNS * BLOCK_P + tl.arange(0, BLOCK_P))[:, None]
    k = (tl.program_id(0) % COLUMNS * BLOCK_C + tl.arange(0, BLOCK_C))[None, :]
    place, pixel, channel = (
        position // PIXELS,
        position % PIXELS,
        k // (FILTER.down * FILTER.across),
    )
    y = pixel // OUTPUT.width * INPUT.step_down + k // FILTER.across % FILTER.down
    x = pixel % OUTPUT.width * INPUT.step_across + k % FILTER.across
    y, x = y - FILTER.padding_down, x - FILTER.padding_across
    mask = (place < places) & (channel < C)
    mask &= (y.to(tl.uint32) < INPUT.height) & (x.to(tl.uint32) < INPUT.width)

    if APART:
        image, label = place, (place - images) % classes
        group = tl.where(place < images, place // group_size, (place - images) // classes)
        mask &= (place < images) == (channel < COLOURS)
    else:
        image, slot = row_at(place, slots, images, group_size)
        group = image // group_size
        if EMBEDDED:
            row = live_row(hardest_ptr, images, image, slot, place < places, DENSE)
            label = tl.load(labels_ptr + image * rows + row, place < places, other=0)
    planes = x_ptr + (image.to(tl.int64) * COLOURS + channel) * AREA
    if EMBEDDED:
        planes = tl.where(channel < COLOURS, planes, embedding_ptr + label.to(tl.int64) * AREA)
    values = tl.load(planes + (y * INPUT.width + x), mask, other=0.0)
    table = statistics_ptr + group.to(tl.int64) * (3 * C) + channel
    values = (values - tl.load(table, mask, other=0.0)) * tl.load(table + C, mask, other=0.0)
    out_ptr += position.to(tl.int64) * OUTPUT.channels + k
    tl.store(out_ptr, values.to(out_ptr.dtype.element_ty), place < places)


def patches(op: Forward | Update, builder: Builder, apart: bool = False) -> Tensor:
    geometry, batch, source, live = op.geometry, op.micro_batch, op.input, live_rows_of(op)
    places = batch.images + batch.groups * source.classes if apart else batch.images * live.slots
    output, _ = operand_of(geometry)
    if (positions := places * output.height * output.width) >= 2**30:
        raise ValueError("the batch has too many pixels for the Triton kernels: use a smaller one")
    out = builder.scratch(f"input of {type(op).__name__}", places, *output[:3], dtype=builder.dtype)
    wide = min(64, output.channels)
    tall = builder.block(1024 // wide, positions, most=1024)
    builder.launch(
        patches_kernel,
        triton.cdiv(positions, tall) * (output.channels // wide),
        x_ptr=source.x,
        labels_ptr=source.labels,
        embedding_ptr=source.embedding,
        statistics_ptr=source.statistics,
        hardest_ptr=live.hardest,
        out_ptr=out,
        images=batch.images,
        rows=batch.rows,
        group_size=batch.group_size,
        slots=live.slots,
        classes=source.classes,
        places=places,
        INPUT=Map(geometry.height, geometry.width, geometry.in_channels, *geometry.stride),
        OUTPUT=output,
        FILTER=filter_of(geometry),
        EMBEDDED=source.embedding is not None,
        APART=apart,
        DENSE=live.dense,
        BLOCK_P=tall,
        BLOCK_C=wide,
    )
    return out
