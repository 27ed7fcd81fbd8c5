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
from triton import cdiv, next_power_of_2
from triton.language import constexpr

from ...operands import Anchors, Forward
from ..blocks.rows import find_block
from ..blocks.signature import Block, Channels, Read, Size, Written, kernel
from ..blocks.sums import report_fault
from ..runtime.launch import Builder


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
    images: Size,
    height: Size,
    width: Size,
    down: Size,  # these two count the cells
    across: Size,
    real_channels: Size,
    channels: Channels,
    stride: Size,
    BLOCK_CELLS: constexpr,
    BLOCK_P: constexpr,
) -> None:
    line, channel = find_block(channels, BLOCK_CELLS, 64)
    image, cell = (line // (down * across)).to(tl.int64), line % (down * across)
    top, lines, left, length = cell_extent(cell, height, width, down, across)
    total, widest = tl.zeros((BLOCK_CELLS, BLOCK_P, 64), tl.float32), tl.cdiv(width, across)
    for start in range(0, tl.cdiv(height, down) * widest, BLOCK_P):
        pixel = (start + tl.arange(0, BLOCK_P))[None, :]
        y, x = pixel // widest, pixel % widest
        mask = ((image < images) & (y < lines) & (x < length))[:, :, None] & (channel < channels)
        place = ((image * height + top + y) * width + left + x)[:, :, None] * channels
        h = tl.load(h_ptr + place + channel, mask, other=0.0).to(tl.float32)
        total += h * h
    energy_ptr += image * stride + channel * (down * across) + cell
    energy = tl.sum(total, axis=1) / (lines * length)
    tl.store(energy_ptr, energy, (image < images) & (channel < real_channels))


@triton.jit
def multiply(left: Block, right: Block, masks: Block, steps: Block, depth: Block) -> Block:
    """Takes pointers to the start of some lines and columns, and each side's mask and step."""
    total = tl.zeros((left.shape[0], right.shape[1]), tl.float32)
    for start in range(0, depth, 32):
        k = (start + tl.arange(0, 32)).to(tl.int64)
        a = tl.load(left + k[None, :] * steps[0], masks[0] & (k < depth)[None, :], other=0.0)
        b = tl.load(right + k[:, None] * steps[1], masks[1] & (k < depth)[:, None], other=0.0)
        total = tl.dot(a, b, total, input_precision="ieee")
    return total


@kernel("out_ptr")
def product_kernel(
    left_ptr: Read,
    right_ptr: Read,
    offsets_ptr: Read,
    out_ptr: Written,
    lines: Size,
    columns: Size,
    depth: Channels,
    line_stride: Channels,  # these four are the strides of the two operands
    left_step: Channels,
    right_step: Channels,
    column_stride: Channels,
    scale: Block,
    BLOCK_N: constexpr,
    HAS_OFFSETS: constexpr,
) -> None:
    line, column = find_block(columns, 16, BLOCK_N)
    line, column, masks = line.to(tl.int64), column.to(tl.int64), (line < lines, column < columns)
    left, right = left_ptr + line * line_stride, right_ptr + column * column_stride
    total = multiply(left, right, masks, (left_step, right_step), depth) * scale
    if HAS_OFFSETS:
        total += tl.load(offsets_ptr + column, masks[1], other=0.0)
    tl.store(out_ptr + line * columns + column, total, masks[0] & masks[1])


def _product(
    builder: Builder, left: Tensor, right: Tensor, offsets: Tensor | None, out: Tensor | None
) -> None:
    """Multiplies two matrices, and divides by the root of the number of an anchor's features."""
    (lines, depth), columns = left.shape, right.shape[1]
    wide = builder.block(16 if columns < 256 else 64, columns, most=1024)
    scale = (columns if offsets is None else depth) ** -0.5
    rest = lines, columns, depth, *left.stride(), *right.stride(), scale, wide, offsets is not None
    programs = cdiv(lines, 16) * cdiv(columns, wide)
    builder.launch(product_kernel, programs, [left, right, offsets], [out], *rest)


@kernel("goodness_ptr", "loss_ptr")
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
    BLOCK_M: constexpr,
    BLOCK_N: constexpr,  # holds all classes
    KIND: constexpr,
) -> None:
    image, k = find_block(classes, BLOCK_M, BLOCK_N)
    real, index = k < classes, image.to(tl.int64) * classes + k
    g = tl.load(goodness_ptr + index, (image < images) & real, other=0.0)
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
    tl.store(grad_goodness_ptr + index, grad_goodness, (image < images) & real)
    report_fault(fault_ptr, fault_code, ~(tl.sum(tl.abs(g), axis=1) < float("inf")))


@kernel()
def grad_energy_kernel(
    grad_goodness_ptr: Read,
    anchors_ptr: Read,
    grad_energy_ptr: Written,  # (images, cells, channels), in units of a cell of the mean size
    images: Size,
    height: Size,
    width: Size,
    down: Size,
    across: Size,
    real_channels: Size,
    channels: Channels,
    classes: Size,
    BLOCK_N: constexpr,
) -> None:
    cells = down * across
    image, column = find_block(cells * channels, 16, BLOCK_N)
    image, cell, channel = image.to(tl.int64), column // channels, column % channels
    factors, anchors = grad_goodness_ptr + image * classes, anchors_ptr + channel * cells + cell
    masks = image < images, (cell < cells) & (channel < real_channels)
    total = multiply(factors, anchors, masks, (1, real_channels * cells), classes)
    _top, lines, _left, length = cell_extent(cell, height, width, down, across)
    total *= (height * width / cells) / (lines * length)
    tl.store(
        grad_energy_ptr + image * (cells * channels) + column, total, masks[0] & (cell < cells)
    )


def score(op: Forward, anchors: Anchors, builder: Builder) -> None:
    shape, images, goodness = op.geometry, op.micro_batch.images, op.epilogue.goodness
    grid, flat = (anchors.cells.down, anchors.cells.across), anchors.anchors.detach().flatten(1)
    (height, width, channels), cells = shape.stored, grid[0] * grid[1]
    sizes = images, height, width, *grid, shape.out_channels, channels
    pixels = min(8, next_power_of_2(cdiv(height * width, cells)))
    tall = builder.block(32 // pixels, images * cells, most=512)
    programs, stride = cdiv(images * cells, tall) * cdiv(channels, 64), anchors.energy.shape[1]
    builder.launch(energy_kernel, programs, [op.h], [anchors.energy], *sizes, stride, tall, pixels)
    _product(builder, anchors.energy[:, : flat.shape[1]], flat.T, anchors.offsets, goodness)
    if (loss := op.epilogue.loss) is None:
        return
    wide = max(16, next_power_of_2(classes := anchors.classes))
    tall, kind = max(1, 512 // wide), loss.kind.name.lower()
    pointers = [goodness, anchors.labels], [loss.values, anchors.grad_goodness, loss.fault]
    rest = images, classes, loss.fault_code, float(loss.constant), tall, wide, kind
    builder.launch(anchored_loss_kernel, cdiv(images, tall), *pointers, *rest)
    wide = builder.block(128, cells * channels, most=1024)
    programs, reads = cdiv(images, 16) * cdiv(cells * channels, wide), [anchors.grad_goodness, flat]
    builder.launch(grad_energy_kernel, programs, reads, [loss.grad_energy], *sizes, classes, wide)


def gradient(anchors: Anchors, builder: Builder) -> Tensor:
    """Returns the anchors' gradient, summed over the images."""
    assert anchors.grad_goodness is not None
    total = builder.scratch("gradient of the anchors", anchors.classes, anchors.anchors[0].numel())
    _product(builder, anchors.grad_goodness.T, anchors.energy[:, : total.shape[1]], None, total)
    return total
