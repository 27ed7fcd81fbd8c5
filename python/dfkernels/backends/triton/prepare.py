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
from .arguments import Block, input_args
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


@triton.jit(do_not_specialize=["images", "group_size", "classes", "key", "first_image", "draw"])
def prepare_kernel(
    source: Block,
    step: Block,
    fault: Block,
    images: Block,
    group_size: Block,
    classes: Block,
    key: Block,
    first_image: Block,
    draw: Block,
    BLOCK_IMAGES: tl.constexpr,
    BLOCK_ROWS: tl.constexpr,
) -> None:
    PIXELS: tl.constexpr = source.height * source.width
    COLOURS: tl.constexpr = source.colours
    IMAGE_STEP: tl.constexpr = (COLOURS if source.planar else source.channels) * PIXELS
    CHANNEL_STEP: tl.constexpr = PIXELS if source.planar else 1
    PIXEL_STEP: tl.constexpr = 1 if source.planar else source.channels
    group = tl.program_id(0) // source.channels
    channel = tl.program_id(0) % source.channels
    first, count = group_extent(group, images, group_size)
    is_label = channel == COLOURS

    if channel == source.channels - 1:  # the only program that touches this group's labels
        row = tl.arange(0, BLOCK_ROWS)[None, :]
        for start in range(0, count, BLOCK_IMAGES):
            image = first + start + tl.arange(0, BLOCK_IMAGES)
            valid = image < first + count
            mask = valid[:, None] & (row < source.rows)
            pointers = source.labels + image[:, None] * source.rows + row
            true = tl.load(source.labels + image * source.rows, mask=valid, other=0)
            if draw:
                stream = hashed(key, step, first_image + image)
                wrong = draw_wrong_labels(stream, true, classes, source.rows, BLOCK_ROWS)
                labels = tl.where(row == 0, true[:, None], wrong.to(tl.int64))
            else:
                labels = tl.load(pointers, mask=mask, other=0)
            bad = mask & (
                (labels < 0) | (labels >= classes) | ((row > 0) & (labels == true[:, None]))
            )
            tl.debug_barrier()  # every thread has read the labels that are now overwritten
            tl.store(pointers, tl.where(bad, 0, labels), mask=mask)  # later kernels index by them
            if tl.max(bad.to(tl.int32)) > 0:
                report(fault, BAD_LABEL)
    tl.debug_barrier()

    # Every row repeats the image, which changes no moment. The second pass is centred.
    planes = tl.where(is_label, count * source.statistics_rows, count)
    n = planes.to(tl.float32) * PIXELS
    mean = 0.0
    variance = 0.0
    for _ in tl.static_range(2):
        gaps = tl.zeros((16, 256), tl.float32)
        squares = tl.zeros((16, 256), tl.float32)
        for start in range(0, planes, 16):
            plane = start + tl.arange(0, 16)
            origin = source.x + (first + plane).to(tl.int64) * IMAGE_STEP + channel * CHANNEL_STEP
            if source.embedding is not None:
                labelled = (
                    first + plane // source.statistics_rows
                ) * source.rows + plane % source.statistics_rows
                label = tl.load(
                    source.labels + labelled, mask=plane < tl.where(is_label, planes, 0), other=0
                )
                origin = tl.where(is_label, source.embedding + label * PIXELS, origin)
            for first_pixel in range(0, PIXELS, 256):
                pixel = first_pixel + tl.arange(0, 256)
                inside = (plane < planes)[:, None] & (pixel < PIXELS)[None, :]
                values = tl.load(
                    origin[:, None] + pixel[None, :] * PIXEL_STEP, mask=inside, other=0.0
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
    table = source.statistics + group.to(tl.int64) * (3 * source.channels) + channel
    tl.store(table, mean)
    tl.store(table + source.channels, 1 / tl.sqrt_rn(variance + 1e-5))
    tl.store(table + 2 * source.channels, variance)


def prepare(op: Prepare, builder: LaunchBuilder) -> KernelLaunch:
    micro_batch = op.micro_batch
    block_rows = max(16, triton.next_power_of_2(micro_batch.rows))
    return builder.launch(
        prepare_kernel,
        op,
        micro_batch.groups * op.geometry.in_padded,
        None,
        source=input_args(op.input, op.geometry, micro_batch),
        step=op.step_state.step,
        fault=op.step_state.fault,
        images=micro_batch.images,
        group_size=micro_batch.group_size,
        classes=op.input.classes,
        key=op.key,
        first_image=op.first_image,
        draw=int(op.draw),
        BLOCK_IMAGES=max(1, 256 // block_rows),
        BLOCK_ROWS=block_rows,
    )
