"""Prepares a micro-batch for the first layer.

Reads    pixels, true labels, the embedding
Writes   wrong labels (if asked to draw them), each group's input statistics, and the fault flag
         if a label or a pixel is bad, since the host does not read tensors that are on a GPU
Never in memory: the rows, that is, images concatenated with embeddings
"""

import triton
import triton.language as tl

from .. import operands
from ..operands import Prepare
from .arguments import Block
from .draws import draw_wrong_labels, hashed
from .launch import KernelLaunch, LaunchBuilder
from .rows import group_extent

BAD_LABEL = tl.constexpr(operands.BAD_LABEL)
BAD_PIXEL = tl.constexpr(operands.BAD_PIXEL)


@triton.jit
def report(fault: Block, code: Block) -> None:
    """Sets the fault flag, unless an earlier step left a layer's fault in it."""
    if tl.load(fault) <= 0:
        tl.atomic_min(fault, code, sem="relaxed", scope="gpu")


@triton.jit(
    do_not_specialize=[
        "images",
        "group_size",
        "classes",
        "key",
        "first_image",
        "draw",
        "pixels",
        "channels",
    ]
)
def prepare_kernel(
    x: Block,
    statistics: Block,
    labels: Block,
    embedding: Block,
    step: Block,
    fault: Block,
    images: Block,
    group_size: Block,
    rows: Block,
    statistics_rows: Block,
    classes: Block,
    key: Block,
    first_image: Block,
    draw: Block,
    pixels: Block,
    channels: Block,  # padded
    PLANAR: tl.constexpr,
    BLOCK_IMAGES: tl.constexpr,
    BLOCK_ROWS: tl.constexpr,
) -> None:
    colours = channels if embedding is None else channels - 1
    image_step = colours.to(tl.int64) * pixels
    channel_step = pixels if PLANAR else 1
    pixel_step = 1 if PLANAR else channels
    group = tl.program_id(0) // channels
    channel = tl.program_id(0) % channels
    first, count = group_extent(group, images, group_size)
    is_label = channel == colours

    if channel == channels - 1:  # the only program that touches this group's labels
        row = tl.arange(0, BLOCK_ROWS)[None, :]
        for start in range(0, count, BLOCK_IMAGES):
            image = first + start + tl.arange(0, BLOCK_IMAGES)
            valid = image < first + count
            mask = valid[:, None] & (row < rows)
            pointers = labels + image[:, None] * rows + row
            true = tl.load(labels + image * rows, mask=valid, other=0)
            if draw:
                stream = hashed(key, step, first_image + image)
                wrong = draw_wrong_labels(stream, true, classes, rows, BLOCK_ROWS)
                chosen = tl.where(row == 0, true[:, None], wrong.to(tl.int64))
            else:
                chosen = tl.load(pointers, mask=mask, other=0)
            bad = mask & (
                (chosen < 0) | (chosen >= classes) | ((row > 0) & (chosen == true[:, None]))
            )
            tl.debug_barrier()  # every thread has read the labels that are now overwritten
            tl.store(pointers, tl.where(bad, 0, chosen), mask=mask)  # later kernels index by them
            if tl.max(bad.to(tl.int32)) > 0:
                report(fault, BAD_LABEL)
    tl.debug_barrier()

    # Every row repeats the image, which changes no moment. The second pass is centred.
    planes = tl.where(is_label, count * statistics_rows, count)
    n = planes.to(tl.float32) * pixels
    mean = 0.0
    variance = 0.0
    for _ in tl.static_range(2):
        gaps = tl.zeros((16, 256), tl.float32)
        squares = tl.zeros((16, 256), tl.float32)
        for start in range(0, planes, 16):
            plane = start + tl.arange(0, 16)
            origin = (
                x + (first + plane).to(tl.int64) * image_step + channel.to(tl.int64) * channel_step
            )
            if embedding is not None:
                labelled = (first + plane // statistics_rows) * rows + plane % statistics_rows
                label = tl.load(
                    labels + labelled, mask=plane < tl.where(is_label, planes, 0), other=0
                )
                origin = tl.where(is_label, embedding + label * pixels, origin)
            for first_pixel in range(0, pixels, 256):
                pixel = first_pixel + tl.arange(0, 256)
                inside = (plane < planes)[:, None] & (pixel < pixels)[None, :]
                values = tl.load(
                    origin[:, None] + pixel[None, :] * pixel_step, mask=inside, other=0.0
                )
                gap = tl.where(inside, values.to(tl.float32) - mean, 0.0)
                gaps += gap
                squares += gap * gap
        rest = tl.sum(gaps) / n
        mean += rest
        variance = tl.sum(squares) / n - rest * rest
    if (not is_label) & (not variance < float("inf")):
        report(fault, BAD_PIXEL)
    variance = tl.maximum(variance, 0.0)
    table = statistics + group.to(tl.int64) * (3 * channels) + channel
    tl.store(table, mean)
    tl.store(table + channels, 1 / tl.sqrt_rn(variance + 1e-5))
    tl.store(table + 2 * channels, variance)


def prepare(op: Prepare, builder: LaunchBuilder) -> KernelLaunch:
    micro_batch = op.micro_batch
    block_rows = max(16, triton.next_power_of_2(micro_batch.rows))
    return builder.launch(
        prepare_kernel,
        op,
        micro_batch.groups * op.geometry.in_padded,
        None,
        x=op.input.x,
        statistics=op.input.statistics,
        labels=op.input.labels,
        embedding=op.input.embedding,
        classes=op.input.classes,
        step=op.step_state.step,
        fault=op.step_state.fault,
        key=op.key,
        first_image=op.first_image,
        draw=int(op.draw),
        PLANAR=op.geometry.planar,
        pixels=op.geometry.height * op.geometry.width,
        channels=op.geometry.in_padded,
        BLOCK_IMAGES=max(1, 256 // block_rows),
        BLOCK_ROWS=block_rows,
    )
