"""Prepares a micro-batch for the first layer.

Reads    pixels, true labels, the embedding
Writes   wrong labels if asked to draw them, each group's input statistics, and the fault flag if a
         label or a pixel is bad, since the host does not read tensors that are on a GPU
Never in memory: the rows, that is, images joined to embeddings
"""

import triton
import triton.language as tl
from triton.language import constexpr

from ... import operands
from ...operands import Prepare
from ..blocks.draws import draw_wrong_labels, hashed
from ..blocks.signature import Read, Size, Written, kernel
from ..blocks.sums import report_fault, store_moments
from ..runtime.launch import Builder, sizes_of
from . import batch_norm, statistics

BAD_LABEL = constexpr(operands.BAD_LABEL)


@kernel()
def labels_kernel(
    step_ptr: Read,
    labels_ptr: Written,  # (images, rows)
    fault_ptr: Written,
    images: Size,
    rows: Size,
    classes: Size,
    first_image: Size,
    key: Size,
    BLOCK_IMAGES: constexpr,
    BLOCK_ROWS: constexpr,  # holds them all
    DRAW: constexpr,
) -> None:
    image = tl.program_id(0) * BLOCK_IMAGES + tl.arange(0, BLOCK_IMAGES)
    row, valid = tl.arange(0, BLOCK_ROWS)[None, :], image < images
    pointers, mask = labels_ptr + image[:, None] * rows + row, valid[:, None] & (row < rows)
    true = tl.load(labels_ptr + image * rows, valid, other=0)
    if DRAW:
        stream = hashed(key, step_ptr, first_image + image)
        wrong = draw_wrong_labels(stream, true, classes, rows, BLOCK_ROWS)
        chosen = tl.where(row == 0, true[:, None], wrong.to(tl.int64))
    else:
        chosen = tl.load(pointers, mask, other=0)
    bad = mask & ((chosen < 0) | (chosen >= classes) | ((row > 0) & (chosen == true[:, None])))
    tl.debug_barrier()  # every thread has read the labels that are now overwritten
    tl.store(pointers, tl.where(bad, 0, chosen), mask)  # later kernels index by them
    report_fault(fault_ptr, BAD_LABEL, bad)


@kernel()
def measure_planes_kernel(
    x_ptr: Read,  # (images, colours, pixels)
    labels_ptr: Read,
    embedding_ptr: Read,
    moments_ptr: Written,  # (images, statistics_rows, 3, channels)
    rows: Size,
    statistics_rows: Size,
    pixels: Size,
    channels: Size,
    BLOCK_C: constexpr,
    BLOCK_P: constexpr,
    EMBEDDED: constexpr,  # the last channel is the label's
) -> None:
    columns, colours = tl.cdiv(channels, BLOCK_C), channels - 1 if EMBEDDED else channels
    part = (tl.program_id(0) // columns).to(tl.int64)
    channel = tl.program_id(0) % columns * BLOCK_C + tl.arange(0, BLOCK_C)
    planes = x_ptr + (part // statistics_rows * colours + channel) * pixels
    if EMBEDDED:
        label = tl.load(labels_ptr + part // statistics_rows * rows + part % statistics_rows)
        planes = tl.where(channel < colours, planes, embedding_ptr + label * pixels)
    mean = tl.zeros((BLOCK_C,), tl.float32)
    for _ in tl.static_range(2):  # the second pass is centred
        gaps = tl.zeros((BLOCK_C, BLOCK_P), tl.float32)
        squares = gaps
        for start in range(0, pixels, BLOCK_P):
            pixel = (start + tl.arange(0, BLOCK_P))[None, :]
            mask = (channel < channels)[:, None] & (pixel < pixels)
            gap = tl.where(mask, tl.load(planes[:, None] + pixel, mask) - mean[:, None], 0.0)
            gaps += gap
            squares += gap * gap
        rest = tl.sum(gaps, axis=1) / pixels
        mean += rest
    spread = tl.sum(squares, axis=1) - rest * rest * pixels
    store_moments(moments_ptr, part, channel, channels, pixels.to(tl.float32), mean, spread)


def prepare(op: Prepare, builder: Builder) -> None:
    source, state, channels = op.input, op.step_state, op.geometry.in_padded
    images, rows, group_size, statistics_rows = sizes_of(op.micro_batch)
    pixels, embedded = op.geometry.height * op.geometry.width, source.embedding is not None
    wide = max(16, triton.next_power_of_2(rows))
    tall, writes = max(1, 256 // wide), [source.labels, state.fault]
    rest = images, rows, source.classes, op.first_image, op.key, tall, wide, op.draw
    builder.launch(labels_kernel, triton.cdiv(images, tall), [state.step], writes, *rest)
    if op.geometry.planar:
        moments = builder.scratch("moments", images * statistics_rows, 3, channels)
        in_group, tall = group_size * statistics_rows, builder.block(4, channels)
        reads = source.x, source.labels, source.embedding
        sizes = rows, statistics_rows, pixels, channels, tall, builder.block(256, pixels), embedded
        programs = len(moments) * triton.cdiv(channels, tall)
        builder.launch(measure_planes_kernel, programs, reads, [moments], *sizes)
    else:
        moments, in_group = batch_norm.measure(builder, source.x, op.micro_batch, pixels)
    statistics.merge(
        builder, moments, in_group, source.statistics, state.fault, channels - embedded
    )
