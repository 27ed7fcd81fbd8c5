"""The anchored form's small products: a launch after the forward kernel, and one after update.

score     reads the parts of each cell's energy, and the anchors; writes the energy, the goodness
          and, in training, each image's loss, slopes and pull
anchors   reads the energy and the slopes; writes the anchors, the offsets and their optimiser state
"""

from typing import Final

import triton
import triton.language as tl
from torch import Tensor

from ..operands import Forward, Update
from .adam import take_gradient
from .arguments import Block, learned_args, objective_args
from .cells import cell_args, cell_extent, segments_in_row
from .handover import load_partial
from .launch import Builder, KernelLaunch
from .loss import anchored_loss, report_fault

BLOCK_FEATURES: Final = 256


@triton.jit(do_not_specialize=["fault_code"])
def score_kernel(
    parts: Block,  # (images, cells, segments, C_out)
    anchors: Block,
    offsets: Block,
    labels: Block,
    energy: Block,
    goodness: Block,
    loss: Block,
    slopes: Block,
    pull: Block,
    fault: Block,
    fault_code: Block,
    objective: Block,
    cells: Block,
    REAL_CHANNELS: tl.constexpr,
    CHANNELS: tl.constexpr,
    STRIDE: tl.constexpr,  # of the energy
    CLASSES: tl.constexpr,
    BLOCK_CLASSES: tl.constexpr,  # holds them all
    BLOCK: tl.constexpr,
) -> None:
    """A program takes one image. Its stages pass their results through memory, at barriers."""
    GRID: tl.constexpr = cells.down * cells.across
    FEATURES: tl.constexpr = REAL_CHANNELS * GRID
    image = tl.program_id(0).to(tl.int64)
    energy += image * STRIDE
    goodness += image * CLASSES

    for start in range(0, GRID * CHANNELS, BLOCK):
        cell, channel = (
            (start + tl.arange(0, BLOCK)) // CHANNELS,
            (start + tl.arange(0, BLOCK)) % CHANNELS,
        )
        real = (cell < GRID) & (channel < REAL_CHANNELS)
        pointers = parts + (image * GRID + cell) * (cells.segments * CHANNELS) + channel
        squares = tl.zeros((BLOCK,), tl.float32)
        for segment in range(cells.segments):
            squares += tl.load(pointers + segment * CHANNELS, mask=real, other=0.0)
        _top, lines, _left, columns = cell_extent(cell, cells)
        tl.store(energy + channel * GRID + cell, squares / (lines * columns), mask=real)
    tl.debug_barrier()

    for first in range(0, CLASSES, 16):
        k = first + tl.arange(0, 16)
        products = tl.zeros((16, BLOCK), tl.float32)
        for start in range(0, FEATURES, BLOCK):
            f = start + tl.arange(0, BLOCK)
            mine = load_partial(energy + f, f < FEATURES)
            products += load_anchors(anchors, k, f, CLASSES, FEATURES) * mine[None, :]
        offset = tl.load(offsets + k, mask=k < CLASSES, other=0.0)
        tl.store(goodness + k, tl.sum(products, axis=1) * FEATURES**-0.5 + offset, mask=k < CLASSES)

    if loss is not None:
        tl.debug_barrier()
        slopes += image * CLASSES
        every = tl.arange(0, BLOCK_CLASSES)
        g = load_partial(goodness + every, every < CLASSES)
        value, slope = anchored_loss(objective, g, tl.load(labels + image), CLASSES)
        tl.store(loss + image, value)
        tl.store(slopes + every, slope, mask=every < CLASSES)
        if not tl.sum(tl.abs(g), axis=0) < float("inf"):
            report_fault(fault, fault_code)
        tl.debug_barrier()

        for start in range(0, CHANNELS * GRID, BLOCK):  # padding channels get zeros
            f = start + tl.arange(0, BLOCK)
            products = tl.zeros((16, BLOCK), tl.float32)
            for first in range(0, CLASSES, 16):
                k = first + tl.arange(0, 16)
                some = load_partial(slopes + k, k < CLASSES)
                products += load_anchors(anchors, k, f, CLASSES, FEATURES) * some[:, None]
            _top, lines, _left, columns = cell_extent(f % GRID, cells)
            pulls = (
                tl.sum(products, axis=0) * (cells.height * cells.width / GRID) / (lines * columns)
            )
            place = (image * GRID + f % GRID) * CHANNELS + f // GRID
            tl.store(pull + place, pulls, mask=f < CHANNELS * GRID)


@triton.jit
def load_anchors(
    anchors: Block, k: Block, f: Block, CLASSES: tl.constexpr, FEATURES: tl.constexpr
) -> Block:
    pointers = (anchors + k.to(tl.int64) * FEATURES)[:, None] + f[None, :]
    return tl.load(pointers, mask=(k < CLASSES)[:, None] & (f < FEATURES)[None, :], other=0.0)


def energy_parts(op: Forward, builder: Builder) -> Tensor:
    """What the forward kernel leaves for the score kernel."""
    count = op.chunk.images * segments_in_row(cell_args(op.shape)) * op.shape.out_padded
    return builder.scratch("energies", count)


def score(op: Forward, parts: Tensor, builder: Builder) -> KernelLaunch:
    shape, anchoring = op.shape, op.anchoring
    return builder.launch(
        score_kernel,
        op,
        op.chunk.images,
        None,
        parts=parts,
        anchors=anchoring.anchors,
        offsets=anchoring.offsets,
        labels=anchoring.labels,
        energy=anchoring.energy,
        goodness=op.goodness,
        loss=op.loss,
        slopes=anchoring.slopes,
        pull=op.pull,
        fault=op.fault,
        fault_code=op.fault_code,
        objective=objective_args(op.objective),
        cells=cell_args(shape),
        REAL_CHANNELS=shape.out_channels,
        CHANNELS=shape.out_padded,
        STRIDE=shape.features_padded,
        CLASSES=anchoring.classes,
        BLOCK_CLASSES=triton.next_power_of_2(anchoring.classes),
        BLOCK=BLOCK_FEATURES,
    )


@triton.jit(do_not_specialize=["images", "batch", "accumulate", "apply"])
def anchors_kernel(
    energy: Block,
    slopes: Block,
    anchors: Block,
    offsets: Block,
    fault: Block,
    images: Block,
    batch: Block,
    accumulate: Block,
    apply: Block,
    FEATURES: tl.constexpr,
    STRIDE: tl.constexpr,
    CLASSES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    if tl.load(fault) != 0:
        return
    COLUMNS: tl.constexpr = (FEATURES + BLOCK - 1) // BLOCK
    k = tl.program_id(0) // COLUMNS * 16 + tl.arange(0, 16)
    f = tl.program_id(0) % COLUMNS * BLOCK + tl.arange(0, BLOCK)
    gradient = tl.zeros((16, BLOCK), tl.float32)
    of_offsets = tl.zeros((16, 16), tl.float32)
    for start in range(0, images, 16):
        image = (start + tl.arange(0, 16)).to(tl.int64)
        mask = (k < CLASSES)[:, None] & (image < images)[None, :]
        left = tl.load(slopes + k[:, None] + image[None, :] * CLASSES, mask=mask, other=0.0)
        mask = (image < images)[:, None] & (f < FEATURES)[None, :]
        right = tl.load(energy + image[:, None] * STRIDE + f[None, :], mask=mask, other=0.0)
        gradient = tl.dot(left, right, gradient, input_precision="ieee")
        of_offsets += left
    index = k.to(tl.int64)[:, None] * FEATURES + f[None, :]
    mask = (k < CLASSES)[:, None] & (f < FEATURES)[None, :]
    gradient *= FEATURES**-0.5
    take_gradient(
        gradient / batch, anchors, index, index, CLASSES * FEATURES, mask, accumulate, apply
    )
    if tl.program_id(0) % COLUMNS == 0:
        total = tl.sum(of_offsets, axis=1) / batch
        take_gradient(total, offsets, k, k, CLASSES, k < CLASSES, accumulate, apply)


def update_anchors(op: Update, builder: Builder) -> KernelLaunch:
    shape, anchoring = op.shape, op.anchoring
    block = builder.block_for(BLOCK_FEATURES // 4, shape.features)
    return builder.launch(
        anchors_kernel,
        op,
        triton.cdiv(anchoring.classes, 16) * triton.cdiv(shape.features, block),
        None,
        energy=anchoring.energy,
        slopes=anchoring.slopes,
        anchors=learned_args(op.anchors, op.clock),
        offsets=learned_args(op.offsets, op.clock),
        fault=op.clock.fault,
        images=op.chunk.images,
        batch=op.batch,
        accumulate=int(op.accumulate),
        apply=int(op.apply),
        FEATURES=shape.features,
        STRIDE=shape.features_padded,
        CLASSES=anchoring.classes,
        BLOCK=block,
    )
