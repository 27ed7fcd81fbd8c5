"""Writes the normalised patches of a planar input, whose convolution is then a product of one tap.

Reads    the pixels, the labels, the embedding, and each group's statistics
Writes   the patches of the live rows; or those of each image alone, and of each group's labels
"""

import triton.language as tl
from torch import Tensor
from triton import cdiv
from triton.language import constexpr

from ...operands import Forward, Update
from ..blocks.rows import find_block, group_extent, live_row
from ..blocks.signature import Read, Size, Written, kernel
from ..runtime.launch import Builder, live_rows_of, sizes_of
from ..runtime.tiles import Filter, Map, operand_of


@kernel("hardest_ptr")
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
    INPUT: constexpr,
    OUTPUT: constexpr,
    FILTER: constexpr,
    BLOCK_P: constexpr,
    BLOCK_C: constexpr,  # divides a patch
    EMBEDDED: constexpr,  # the last channel is the label's
    APART: constexpr,  # the places are the images alone, and then each group's labels alone
    DENSE: constexpr,
) -> None:
    C: constexpr = INPUT.channels
    COLOURS: constexpr = C - 1 if EMBEDDED else C
    AREA: constexpr = INPUT.height * INPUT.width
    position, k = find_block(OUTPUT.channels, BLOCK_P, BLOCK_C)
    place, channel = position // (OUTPUT.height * OUTPUT.width), k // (FILTER.down * FILTER.across)
    y = position // OUTPUT.width % OUTPUT.height * INPUT.step_down - FILTER.padding_down
    x = position % OUTPUT.width * INPUT.step_across - FILTER.padding_across
    y, x, valid = y + k // FILTER.across % FILTER.down, x + k % FILTER.across, place < places
    mask = valid & (y.to(tl.uint32) < INPUT.height) & (x.to(tl.uint32) < INPUT.width)
    mask &= channel < C
    if APART:
        image, label = place, (place - images) % classes
        group = tl.where(place < images, place // group_size, (place - images) // classes)
        mask &= (place < images) == (channel < COLOURS)
    else:
        group = tl.minimum(place, places - 1) // (group_size * slots)
        first, count = group_extent(group, images, group_size)
        image, slot = first + (place - first * slots) % count, (place - first * slots) // count
        if EMBEDDED:
            row = live_row(hardest_ptr, images, image, slot, valid, DENSE)
            label = tl.load(labels_ptr + image * rows + row, valid, other=0)
    planes = x_ptr + (image.to(tl.int64) * COLOURS + channel) * AREA
    if EMBEDDED:
        planes = tl.where(channel < COLOURS, planes, embedding_ptr + label.to(tl.int64) * AREA)
    values = tl.load(planes + (y * INPUT.width + x), mask, other=0.0)
    table = statistics_ptr + group.to(tl.int64) * (3 * C) + channel
    values = (values - tl.load(table, mask, other=0.0)) * tl.load(table + C, mask, other=0.0)
    out_ptr += position.to(tl.int64) * OUTPUT.channels + k
    tl.store(out_ptr, values.to(out_ptr.dtype.element_ty), valid)


def patches(op: Forward | Update, builder: Builder, apart: bool = False) -> Tensor:
    shape, batch, source, (slots, hardest) = op.geometry, op.micro_batch, op.input, live_rows_of(op)
    places = batch.images + batch.groups * source.classes if apart else batch.images * slots
    output, _ = operand_of(shape)
    out = builder.operand(f"input of {type(op).__name__}", places, *output[:3])
    positions, wide = places * output.height * output.width, min(64, output.channels)
    tall = builder.block(1024 // wide, positions, most=1024)
    planes = Map(shape.height, shape.width, shape.in_channels, *shape.stride)
    builder.launch(
        patches_kernel,
        cdiv(positions, tall) * (output.channels // wide),
        [source.x, source.labels, source.embedding, source.statistics, hardest],
        [out],
        *(*sizes_of(batch)[:3], slots, source.classes, places),
        *(planes, output, Filter(*shape.kernel, *shape.padding), tall, wide),
        EMBEDDED=source.embedding is not None,
        APART=apart,
        DENSE=hardest is None,
    )
    return out
