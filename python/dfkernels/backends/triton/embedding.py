"""Computes the embedding's gradient, and steps Adam in place.

Reads    the first layer's grad_input for the embedding's channel, and its sums
Writes   the embedding and its optimiser state

A program gathers one label's rows in a fixed order, since atomic adds would not repeat.
"""

import math

import triton
import triton.language as tl

from ..operands import Feedback, Optimiser, Update
from .adam import take_gradient
from .arguments import Block, optimiser_args, parameter_args
from .launch import KernelLaunch, LaunchBuilder
from .rows import group_extent, live_row

BLOCK_PIXELS = 64


def embedding_feedback(op: Update, optimiser: Optimiser, builder: LaunchBuilder) -> Feedback:
    """Describes the first layer's dgrad, for only the channel that holds the embedding."""
    geometry, micro_batch = op.geometry, op.micro_batch
    size = (
        micro_batch.images,
        op.grad_output.live_rows(micro_batch),
        geometry.height,
        geometry.width,
        1,
    )
    sums = builder.scratch("embedding sums", micro_batch.groups * 2).view(micro_batch.groups, 2, 1)
    grad_input = builder.scratch("embedding grad_input", math.prod(size)).view(size)
    operands = op.grad_output, op.input, grad_input, optimiser.parameters.weight.value, sums
    return Feedback(geometry, geometry, micro_batch, *operands, scale=op.scale)


@triton.jit(
    do_not_specialize=[
        *("images", "group_size", "rows", "statistics_rows", "slots", "dense"),
        *("pixels", "channels", "plane", "accumulate", "apply"),
    ],
    do_not_specialize_on_alignment=["hardest"],
)
def embedding_kernel(
    labels: Block,
    statistics: Block,  # of the first layer's input, whose last channel is the embedding
    hardest: Block,
    grad_input: Block,  # (images, live rows, H * W)
    sums: Block,  # (groups, 2)
    embedding: Block,
    fault: Block,
    images: Block,
    group_size: Block,
    rows: Block,
    statistics_rows: Block,
    pixels: Block,
    channels: Block,
    slots: Block,  # live rows an image
    dense: Block,
    plane: Block,
    accumulate: Block,
    apply: Block,
    BLOCK: tl.constexpr,
) -> None:
    if tl.load(fault) != 0:
        return
    blocks = tl.cdiv(pixels, BLOCK)
    label = tl.program_id(0) // blocks
    pixel = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    real = pixel < pixels
    offset = label.to(tl.int64) * pixels + pixel
    values = tl.load(embedding.value + offset, mask=real, other=0.0)

    gradient = tl.zeros((BLOCK,), tl.float32)
    table = statistics + channels - 1
    for group in range(0, tl.cdiv(images, group_size)):
        first, count = group_extent(group, images, group_size)
        received = tl.zeros((BLOCK,), tl.float32)
        for start in range(0, count * slots, 64):
            place = first * slots + start + tl.arange(0, 64)
            image = place // slots
            valid = image < first + count
            row = live_row(hardest, dense, images, image, place % slots, valid)
            mine = tl.load(labels + image * rows + row, mask=valid, other=-1) == label
            pointers = (grad_input + place.to(tl.int64) * pixels)[:, None] + pixel[None, :]
            received += tl.sum(
                tl.load(pointers, mask=mine[:, None] & real[None, :], other=0.0), axis=0
            )
        counted = 0  # this label's rows among those that the statistics were taken over
        for start in range(0, count * statistics_rows, 64):
            place = start + tl.arange(0, 64)
            image = first + place // statistics_rows
            entries = labels + image * rows + place % statistics_rows
            counted += tl.sum(
                (tl.load(entries, mask=image < first + count, other=-1) == label).to(tl.int32),
                axis=0,
            )
        share = counted / (count.to(tl.float32) * (tl.maximum(statistics_rows, 1) * pixels))
        inverse_std = tl.load(table + channels)
        normalised = (values - tl.load(table)) * inverse_std
        through = tl.load(sums + 2 * group) + tl.load(sums + 2 * group + 1) * normalised
        gradient += inverse_std * (received - share * through)
        table += 3 * channels
    take_gradient(gradient, embedding, offset, offset, plane, real, accumulate, apply)


def update_embedding(
    op: Update, optimiser: Optimiser, sent: Feedback, builder: LaunchBuilder
) -> KernelLaunch:
    geometry, micro_batch = op.geometry, op.micro_batch
    pixels = geometry.height * geometry.width
    block = builder.block_for(BLOCK_PIXELS, pixels)
    return builder.launch(
        embedding_kernel,
        op,
        op.input.classes * triton.cdiv(pixels, block),
        None,
        labels=op.input.labels,
        statistics=op.input.statistics,
        pixels=pixels,
        channels=geometry.in_padded,
        hardest=builder.or_unused(op.grad_output.hardest, "int32"),
        grad_input=sent.grad_input,
        sums=sent.sums,
        embedding=parameter_args(optimiser.parameters.embedding, optimiser.parameters.step_state),
        **optimiser_args(optimiser),
        slots=op.grad_output.live_rows(micro_batch),
        dense=int(op.grad_output.dense),
        plane=op.input.classes * pixels,
        BLOCK=block,
    )
