"""Computes the anchored form's energy, goodness and loss, and their gradients.

Reads    h, the anchors and the labels
Writes   the energy and the goodness; in training also the loss, grad_goodness, grad_energy and the
         anchors' gradient

The energy is taken from h, off the critical path. A forward tile has one pixel of each row, so its
partial sums would be larger than h. The products here are small, and are in float32.
"""

import triton
import triton.language as tl
from torch import Tensor

from ...operands import Anchors, Forward, Loss
from ..blocks.signature import Block, Padded, Read, Size, Written, kernel
from ..blocks.sums import report_fault
from ..runtime.launch import Builder
from ..runtime.tiles import block_for


@triton.jit
def cell_extent(cell: Block, height: Block, width: Block, down: Block, across: Block) -> Block:
    """Returns a cell's first line, how many it has, its first column, and how many."""
    above, before = cell // across * height + (down - 1), cell % across * width + (across - 1)
    top, left = above // down, before // across
    return top, (above + height) // down - top, left, (before + width) // across - left


@kernel()
def energy_kernel(
    h_ptr: Read,
    energy_ptr: Written,  # (images, stride), of which each begins with (real_channels, cells)
    height: Size,
    width: Size,
    down: Size,  # these two count the cells
    across: Size,
    real_channels: Size,
    stride: Size,
    channels: Padded,
    BLOCK_CELLS: tl.constexpr,
    BLOCK_P: tl.constexpr,
    BLOCK_C: tl.constexpr,
) -> None:
    cells, columns = down * across, tl.cdiv(channels, BLOCK_C)
    blocks, program = tl.cdiv(cells, BLOCK_CELLS), tl.program_id(0) // columns
    image = (program // blocks).to(tl.int64)
    cell = (program % blocks * BLOCK_CELLS + tl.arange(0, BLOCK_CELLS))[:, None]
    channel = (tl.program_id(0) % columns * BLOCK_C + tl.arange(0, BLOCK_C))[None, :]
    top, lines, left, length = cell_extent(cell, height, width, down, across)
    h_ptr += image * height * width * channels + channel[None, :, :]
    total, widest = tl.zeros((BLOCK_CELLS, BLOCK_P, BLOCK_C), tl.float32), tl.cdiv(width, across)
    for start in range(0, tl.cdiv(height, down) * widest, BLOCK_P):
        pixel = (start + tl.arange(0, BLOCK_P))[None, :]
        y, x = pixel // widest, pixel % widest
        mask = ((cell < cells) & (y < lines) & (x < length))[:, :, None] & (channel < channels)[
            None
        ]
        h = tl.load(
            h_ptr + (((top + y) * width + left + x) * channels)[:, :, None], mask, other=0.0
        )
        total += h.to(tl.float32) * h.to(tl.float32)
    energy_ptr += image * stride + channel * cells + cell
    energy = tl.sum(total, axis=1) / (lines * length)
    tl.store(energy_ptr, energy, (cell < cells) & (channel < real_channels))


@triton.jit
def multiply(
    left: Block,  # these two point to the start of each line, and of each column
    right: Block,
    left_real: Block,
    right_real: Block,
    left_step: Block,
    right_step: Block,
    depth: Block,
    BLOCK: tl.constexpr,
) -> Block:
    total = tl.zeros((left.shape[0], right.shape[0]), tl.float32)
    for start in range(0, depth, BLOCK):
        k = (start + tl.arange(0, BLOCK)).to(tl.int64)
        a = tl.load(
            left[:, None] + k[None, :] * left_step, left_real[:, None] & (k < depth)[None, :], 0.0
        )
        b = tl.load(
            right[None, :] + k[:, None] * right_step,
            (k < depth)[:, None] & right_real[None, :],
            0.0,
        )
        total = tl.dot(a, b, total, input_precision="ieee")
    return total


@triton.jit
def find_block(columns: Block, BLOCK_M: tl.constexpr, BLOCK_N: tl.constexpr) -> Block:
    """Returns this program's lines and columns of a matrix."""
    blocks = tl.cdiv(columns, BLOCK_N)
    line = tl.program_id(0) // blocks * BLOCK_M + tl.arange(0, BLOCK_M)
    return line.to(tl.int64), tl.program_id(0) % blocks * BLOCK_N + tl.arange(0, BLOCK_N)


@kernel(unaligned=["goodness_ptr"])
def score_kernel(
    energy_ptr: Read,
    anchors_ptr: Read,
    offsets_ptr: Read,
    goodness_ptr: Written,
    images: Size,
    classes: Size,
    features: Padded,
    stride: Padded,
    scale: Block,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_K: tl.constexpr,
) -> None:
    image, k = find_block(classes, BLOCK_M, BLOCK_N)
    energies, anchors = energy_ptr + image * stride, anchors_ptr + k.to(tl.int64) * features
    g = multiply(energies, anchors, image < images, k < classes, 1, 1, features, BLOCK_K) * scale
    g += tl.load(offsets_ptr + k, k < classes, other=0.0)[None, :]
    mask = (image < images)[:, None] & (k < classes)[None, :]
    tl.store(goodness_ptr + image[:, None] * classes + k[None, :], g, mask)


@kernel(unaligned=["goodness_ptr", "loss_ptr"])
def anchored_loss_kernel(
    goodness_ptr: Read,
    labels_ptr: Read,
    loss_ptr: Written,
    grad_goodness_ptr: Written,
    fault_ptr: Written,
    images: Size,
    classes: Size,
    fault_code: Size,
    constant: Block,  # the margin, or the smoothing
    KIND: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,  # holds all classes
) -> None:
    image, k = find_block(classes, BLOCK_M, BLOCK_N)
    image, k = image[:, None], k[None, :]
    real = k < classes
    g = tl.load(goodness_ptr + image * classes + k, (image < images) & real, other=0.0)
    true = k == tl.load(labels_ptr + image, image < images, other=0)
    if KIND == "margin":
        wrong = tl.where(real & ~true, g, -float("inf"))
        largest = tl.max(wrong, axis=1, keep_dims=True)
        hardest = tl.min(tl.where(wrong == largest, k, classes), axis=1, keep_dims=True)
        positive = tl.sum(tl.where(true, g, 0.0), axis=1, keep_dims=True)
        value = tl.maximum(constant + largest - positive, 0.0)
        slope = tl.where(value > 0, 1.0, 0.0)
        grad_goodness = tl.where(k == hardest, slope, tl.where(true, -slope, 0.0))
    else:
        largest = tl.max(tl.where(real, g, -float("inf")), axis=1, keep_dims=True)
        weights = tl.where(real, tl.exp(g - largest), 0.0)
        total = tl.sum(weights, axis=1, keep_dims=True)
        target = tl.where(true, 1 - constant, 0.0) + constant / classes
        gaps = tl.where(real, target * (largest - g), 0.0)
        value = tl.log(total) + tl.sum(gaps, axis=1, keep_dims=True)
        grad_goodness = weights / total - target
    tl.store(loss_ptr + image, value, image < images)
    tl.store(grad_goodness_ptr + image * classes + k, grad_goodness, (image < images) & real)
    report_fault(fault_ptr, fault_code, ~(tl.sum(tl.abs(g), axis=1) < float("inf")))


@kernel()
def grad_energy_kernel(
    grad_goodness_ptr: Read,
    anchors_ptr: Read,
    grad_energy_ptr: Written,  # (images, cells, channels), in units of a cell of the mean size
    images: Size,
    classes: Size,
    height: Size,
    width: Size,
    down: Size,
    across: Size,
    real_channels: Size,
    channels: Padded,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
) -> None:
    cells = down * across
    image, column = find_block(cells * channels, BLOCK_M, BLOCK_N)
    cell, channel = column // channels, column % channels
    factors, anchors = grad_goodness_ptr + image * classes, anchors_ptr + channel * cells + cell
    real = (cell < cells) & (channel < real_channels)
    total = multiply(factors, anchors, image < images, real, 1, real_channels * cells, classes, 16)
    _top, lines, _left, length = cell_extent(cell, height, width, down, across)
    total *= ((height * width / cells) / (lines * length))[None, :]
    mask = (image < images)[:, None] & (cell < cells)[None, :]
    tl.store(grad_energy_ptr + image[:, None] * (cells * channels) + column[None, :], total, mask)


@kernel()
def grad_anchors_kernel(
    grad_goodness_ptr: Read,
    energy_ptr: Read,
    grad_anchors_ptr: Written,
    images: Size,
    classes: Size,
    features: Padded,
    stride: Padded,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
) -> None:
    k, f = find_block(features, BLOCK_M, BLOCK_N)
    factors, energies = grad_goodness_ptr + k, energy_ptr + f
    total = multiply(factors, energies, k < classes, f < features, classes, stride, images, 32)
    mask = (k < classes)[:, None] & (f < features)[None, :]
    tl.store(grad_anchors_ptr + k[:, None] * features + f[None, :], total, mask)


def score(op: Forward, anchors: Anchors, builder: Builder) -> None:
    geometry, images, cells = op.geometry, op.micro_batch.images, anchors.cells
    count, features = cells.down * cells.across, anchors.anchors[0].numel()
    block_cells = min(builder.block(16, count), triton.next_power_of_2(count))
    builder.launch(
        energy_kernel,
        images * triton.cdiv(count, block_cells) * triton.cdiv(geometry.out_padded, 64),
        h_ptr=op.h,
        energy_ptr=anchors.energy,
        height=geometry.out_height,
        width=geometry.out_width,
        down=cells.down,
        across=cells.across,
        real_channels=geometry.out_channels,
        stride=anchors.energy.shape[1],
        channels=geometry.out_padded,
        BLOCK_CELLS=block_cells,
        BLOCK_P=builder.block(max(1, 32 // block_cells), geometry.out_width),
        BLOCK_C=64,
    )
    tall, wide = builder.block(16, images), builder.block(16, anchors.classes)
    builder.launch(
        score_kernel,
        triton.cdiv(images, tall) * triton.cdiv(anchors.classes, wide),
        energy_ptr=anchors.energy,
        anchors_ptr=anchors.anchors,
        offsets_ptr=anchors.offsets,
        goodness_ptr=op.epilogue.goodness,
        images=images,
        classes=anchors.classes,
        features=features,
        stride=anchors.energy.shape[1],
        scale=features**-0.5,
        BLOCK_M=tall,
        BLOCK_N=wide,
        BLOCK_K=builder.block(32, features, most=1024),
    )
    if op.epilogue.loss:
        _loss(op, anchors, op.epilogue.loss, builder)


def _loss(op: Forward, anchors: Anchors, loss: Loss, builder: Builder) -> None:
    geometry, images, cells = op.geometry, op.micro_batch.images, anchors.cells
    wide = block_for(2**31, anchors.classes)
    tall = max(1, 512 // wide)
    builder.launch(
        anchored_loss_kernel,
        triton.cdiv(images, tall),
        goodness_ptr=op.epilogue.goodness,
        labels_ptr=anchors.labels,
        loss_ptr=loss.values,
        grad_goodness_ptr=anchors.grad_goodness,
        fault_ptr=loss.fault,
        images=images,
        classes=anchors.classes,
        fault_code=loss.fault_code,
        constant=float(loss.constant),
        KIND=loss.kind.name.lower(),
        BLOCK_M=tall,
        BLOCK_N=wide,
    )
    columns = cells.down * cells.across * geometry.out_padded
    tall, wide = builder.block(32, images), builder.block(64, columns, most=1024)
    builder.launch(
        grad_energy_kernel,
        triton.cdiv(images, tall) * triton.cdiv(columns, wide),
        grad_goodness_ptr=anchors.grad_goodness,
        anchors_ptr=anchors.anchors,
        grad_energy_ptr=loss.grad_energy,
        images=images,
        classes=anchors.classes,
        height=geometry.out_height,
        width=geometry.out_width,
        down=cells.down,
        across=cells.across,
        real_channels=geometry.out_channels,
        channels=geometry.out_padded,
        BLOCK_M=tall,
        BLOCK_N=wide,
    )


def gradient(anchors: Anchors, builder: Builder) -> Tensor:
    """Returns the sum over the images of ``grad_goodness`` times the energy."""
    (images, stride), features = anchors.energy.shape, anchors.anchors[0].numel()
    total = builder.scratch("gradient of the anchors", anchors.classes, features)
    tall, wide = builder.block(16, anchors.classes), builder.block(64, features, most=1024)
    builder.launch(
        grad_anchors_kernel,
        triton.cdiv(anchors.classes, tall) * triton.cdiv(features, wide),
        grad_goodness_ptr=anchors.grad_goodness,
        energy_ptr=anchors.energy,
        grad_anchors_ptr=total,
        images=images,
        classes=anchors.classes,
        features=features,
        stride=stride,
        BLOCK_M=tall,
        BLOCK_N=wide,
    )
    return total
