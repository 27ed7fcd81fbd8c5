"""Computes the embedding's gradient.

Reads    the first layer's grad_input for the embedding's channel, the labels and the statistics
Writes   the gradient of each label's map

A program gathers one label's rows in a fixed order, since atomic adds would not repeat. Rows of one
label have the same input, so batch norm's gradient can be taken after that sum.
"""

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from ...operands import Feedback, Update
from ..blocks.rows import group_extent, live_row
from ..blocks.signature import Block, Read, Size, Written, kernel
from ..blocks.sums import add_up
from ..runtime.launch import Builder, live_rows_of, sizes_of
from .dgrad import dgrad


@triton.jit
def normalise(values: Block, statistics_ptr: Block, group: Block, channels: Block) -> Block:
    """Returns some of the embedding as a group sees it, and the group's inverse deviation."""
    table = statistics_ptr + tl.cast(group, tl.int64) * (3 * channels) + channels - 1
    return (values - tl.load(table)) * tl.load(table + channels), tl.load(table + channels)


@kernel("hardest_ptr")
def sum_by_label_kernel(
    grad_input_ptr: Read,  # (places of the live rows, pixels)
    labels_ptr: Read,
    hardest_ptr: Read,
    embedding_ptr: Read,
    statistics_ptr: Read,
    by_label_ptr: Written,  # (groups, classes, pixels)
    parts_ptr: Written,  # (programs, 2): its sum, and that of it times the normalised embedding
    images: Size,
    rows: Size,
    group_size: Size,
    slots: Size,
    classes: Size,
    pixels: Size,
    channels: Size,
    BLOCK_P: constexpr,
    DENSE: constexpr,
) -> None:
    line = tl.program_id(0) // tl.cdiv(pixels, BLOCK_P)
    pixel = tl.program_id(0) % tl.cdiv(pixels, BLOCK_P) * BLOCK_P + tl.arange(0, BLOCK_P)
    group, label, real = line // classes, line % classes, pixel < pixels
    first, count = group_extent(group, images, group_size)
    total = tl.zeros((16, BLOCK_P), tl.float32)
    for start in range(0, count * slots, 16):
        place = (start + tl.arange(0, 16))[:, None]
        image, valid = first + place % count, place < count * slots
        row = live_row(hardest_ptr, images, image, place // count, valid, DENSE)
        mine = tl.load(labels_ptr + image * rows + row, valid, other=-1) == label
        pointers = grad_input_ptr + (first * slots + place).to(tl.int64) * pixels + pixel[None, :]
        total += tl.load(pointers, mine & real[None, :], other=0.0)
    received = tl.sum(total, axis=0)
    tl.store(by_label_ptr + line.to(tl.int64) * pixels + pixel, received, real)
    values = tl.load(embedding_ptr + label.to(tl.int64) * pixels + pixel, real, other=0.0)
    normalised, _gain = normalise(values, statistics_ptr, group, channels)
    tl.store(parts_ptr + 2 * tl.program_id(0), tl.sum(received, axis=0))
    tl.store(parts_ptr + 2 * tl.program_id(0) + 1, tl.sum(received * normalised, axis=0))


@kernel()
def grad_embedding_kernel(
    by_label_ptr: Read,
    parts_ptr: Read,
    labels_ptr: Read,
    embedding_ptr: Read,
    statistics_ptr: Read,
    grad_ptr: Written,  # (classes, pixels)
    images: Size,
    rows: Size,
    group_size: Size,
    statistics_rows: Size,
    classes: Size,
    pixels: Size,
    channels: Size,
    BLOCK_P: constexpr,
) -> None:
    label = tl.program_id(0) // tl.cdiv(pixels, BLOCK_P)
    pixel = tl.program_id(0) % tl.cdiv(pixels, BLOCK_P) * BLOCK_P + tl.arange(0, BLOCK_P)
    index, real = label.to(tl.int64) * pixels + pixel, pixel < pixels
    parts, pair = classes * tl.cdiv(pixels, BLOCK_P), tl.arange(0, 2)[None, :]
    values, total = tl.load(embedding_ptr + index, real, 0.0), tl.zeros((BLOCK_P,), tl.float32)
    for group in range(tl.cdiv(images, group_size)):
        first, count = group_extent(group, images, group_size)
        counted = 0  # this label's rows among those that the statistics were taken over
        for start in range(0, count * statistics_rows, 128):
            place = start + tl.arange(0, 128)
            entries = labels_ptr + (first + place % count) * rows + place // count
            found = tl.load(entries, place < count * statistics_rows, other=-1) == label
            counted += tl.sum(found.to(tl.int32), axis=0)
        share = counted / (count.to(tl.float32) * (tl.maximum(statistics_rows, 1) * pixels))
        lift, tilt = tl.split(add_up(parts_ptr + group * parts * 2 + pair, pair < 2, parts, 2, 128))
        normalised, gain = normalise(values, statistics_ptr, group, channels)
        received = tl.load(by_label_ptr + index, real, other=0.0)
        total += gain * (received - share * (lift + tilt * normalised))
        by_label_ptr += classes * pixels
    tl.store(grad_ptr + index, total, real)


def gradient(op: Update, builder: Builder, weight: Tensor, grad_output: Tensor) -> Tensor:
    shape, batch, source, (slots, hardest) = op.geometry, op.micro_batch, op.input, live_rows_of(op)
    pixels, classes = shape.height * shape.width, source.classes
    sent = builder.scratch("grad_input of the labels", batch.images * slots, pixels, 1)
    dgrad(Feedback(shape, shape, batch, op.grad_output, source, sent, weight), builder, grad_output)
    block = builder.block(128, pixels)
    programs = classes * triton.cdiv(pixels, block)
    rest = classes, pixels, shape.in_channels, block
    by_label = builder.scratch("by label", batch.groups, classes, pixels)
    parts = builder.scratch("sums by label", batch.groups * programs, 2)
    reads = sent, source.labels, hardest, source.embedding, source.statistics
    sizes = *sizes_of(batch)[:3], slots, *rest, hardest is None
    builder.launch(sum_by_label_kernel, len(parts), reads, [by_label, parts], *sizes)
    total = builder.scratch("gradient of the embedding", classes, pixels)
    reads = by_label, parts, source.labels, source.embedding, source.statistics
    builder.launch(grad_embedding_kernel, programs, reads, [total], *sizes_of(batch), *rest)
    return total
