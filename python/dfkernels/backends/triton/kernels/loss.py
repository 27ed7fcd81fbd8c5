"""Finishes the embedded form's goodness, and takes each image's loss and a cascade's rows from it.

Reads    the sums of squares that the forward kernel's programs left
Writes   the goodness; each image's loss, hardest negative and grad_energy; the rows that go on
"""

import triton
import triton.language as tl
from torch import Tensor

from ...operands import Loss, MicroBatch, Selection
from ..blocks.rows import row_at
from ..blocks.signature import Block, Read, Size, Written, kernel
from ..blocks.sums import add_lines, report_fault
from ..runtime.launch import Builder


@kernel(unaligned=["goodness_ptr"])
def goodness_kernel(
    squares_ptr: Read,  # (parts, places)
    goodness_ptr: Written,  # (images, rows)
    images: Size,
    rows: Size,
    group_size: Size,
    parts: Size,
    values_in_row: Size,
    BLOCK_P: tl.constexpr,
    BLOCK_R: tl.constexpr,
) -> None:
    """Every row's parts are added in the same order, so equal rows tie exactly."""
    place = tl.program_id(0) * BLOCK_R + tl.arange(0, BLOCK_R)
    valid = place < images * rows
    total = add_lines(squares_ptr + place, valid, parts, images * rows, BLOCK_P)
    image, row = row_at(place, rows, images, group_size)
    tl.store(goodness_ptr + image * rows + row, total / values_in_row, valid)


def goodness(builder: Builder, squares: Tensor, out: Tensor, batch: MicroBatch, size: int) -> None:
    parts, places = squares.shape
    block = builder.block(16, places, most=1024)
    builder.launch(
        goodness_kernel,
        triton.cdiv(places, block),
        squares_ptr=squares,
        goodness_ptr=out,
        images=batch.images,
        rows=batch.rows,
        group_size=batch.group_size,
        parts=parts,
        values_in_row=size,
        BLOCK_P=builder.block(128, parts),
        BLOCK_R=block,
    )


@triton.jit
def softplus(x: Block) -> Block:
    small = tl.exp(-tl.abs(x))
    # 1 + small would lose the digits of a small one, so that takes the series.
    series = small * (1 - small * (0.5 - small / 3))
    return tl.maximum(x, 0.0) + tl.where(small < 0.01, series, tl.log(1 + small))


@triton.jit
def penalise(positive: Block, negative: Block, constant: Block, KIND: tl.constexpr) -> Block:
    """Returns the loss, minus its slope in the positive, and its slope in the negative."""
    if KIND == "margin":
        shortfall = constant + negative - positive
        up = tl.where(shortfall > 0, 1.0, 0.0)
        value, down = up * shortfall, up
    elif KIND == "threshold":
        low, high = constant - positive, negative - constant
        value, up, down = softplus(low) + softplus(high), tl.sigmoid(low), tl.sigmoid(high)
    else:
        shortfall = constant * (negative - positive)
        up = constant * tl.sigmoid(shortfall)
        value, down = softplus(shortfall), up
    return value, up, down


@kernel(unaligned=["goodness_ptr", "loss_ptr", "hardest_ptr", "hardest_of_all_ptr"])
def loss_kernel(
    goodness_ptr: Read,
    kept_ptr: Read,
    loss_ptr: Written,
    grad_energy_ptr: Written,
    hardest_ptr: Written,
    hardest_of_all_ptr: Written,
    fault_ptr: Written,
    images: Size,
    rows: Size,
    fault_code: Size,
    constant: Block,
    reg: Block,
    KIND: tl.constexpr,
    MEAN: tl.constexpr,  # of the negatives, in place of their maximum
    SELECTED: tl.constexpr,  # the rows came through a cascade
    BLOCK: tl.constexpr,
) -> None:
    image = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    valid = image < images
    positive = tl.load(goodness_ptr + image * rows, valid, other=0.0)
    largest, total = tl.full((BLOCK,), -1.0, tl.float32), tl.zeros((BLOCK,), tl.float32)
    hardest = tl.full((BLOCK,), 1, tl.int32)
    for row in range(1, rows):
        g = tl.load(goodness_ptr + image * rows + row, valid, other=0.0)
        hardest = tl.where(g > largest, row, hardest)
        largest = tl.where(g > largest, g, largest)
        total += g
    negative = total / (rows - 1) if MEAN else largest
    value, up, down = penalise(positive, negative, constant, KIND)
    down = (down + reg) / (rows - 1) if MEAN else down + reg
    tl.store(loss_ptr + image, value + reg * negative, valid)
    tl.store(hardest_ptr + image, hardest, valid)
    if SELECTED:
        origin = tl.load(kept_ptr + image * rows + hardest, valid, other=0)
        tl.store(hardest_of_all_ptr + image, origin.to(tl.int32), valid)
    for row in range(rows):
        tl.store(grad_energy_ptr + image * rows + row, tl.where(row == 0, -up, down), valid)
    # The goodness is never negative, so nothing cancels in this sum.
    report_fault(fault_ptr, fault_code, ~(positive + total < float("inf")))


def loss(builder: Builder, scores: Tensor, op: Loss) -> None:
    (images, rows), block = scores.shape, 128
    builder.launch(
        loss_kernel,
        triton.cdiv(images, block),
        goodness_ptr=scores,
        kept_ptr=op.selection and op.selection.kept,
        loss_ptr=op.values,
        grad_energy_ptr=op.grad_energy,
        hardest_ptr=op.hardest,
        hardest_of_all_ptr=op.hardest_of_all,
        fault_ptr=op.fault,
        images=images,
        rows=rows,
        fault_code=op.fault_code,
        constant=float(op.constant),
        reg=float(op.reg),
        KIND=op.kind.name.lower(),
        MEAN=op.mean,
        SELECTED=op.selection is not None,
        BLOCK=block,
    )


@triton.jit
def load_ranked(pointers: Block, mask: Block) -> Block:
    """A NaN ranks first, so that every place is filled."""
    g = tl.load(pointers, mask, other=0.0)
    return tl.where(g < float("inf"), g, float("inf"))


@kernel(unaligned=["goodness_ptr"])
def select_kernel(
    goodness_ptr: Read,
    kept_ptr: Written,  # (images, count)
    images: Size,
    rows: Size,
    count: Size,
    BLOCK: tl.constexpr,
) -> None:
    """Each negative takes the place of its rank."""
    index = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    image, row, valid = index // rows, index % rows, index < images * rows
    g = load_ranked(goodness_ptr + index, valid)
    rank = tl.full((BLOCK,), 1, tl.int32)
    for other in range(1, rows):
        rival = load_ranked(goodness_ptr + image * rows + other, valid)
        rank += ((rival > g) | ((rival == g) & (row > other))).to(tl.int32)
    place = tl.where(row > 0, rank, 0)
    tl.store(kept_ptr + image * count + place, row.to(tl.int64), valid & (place < count))


def select(builder: Builder, scores: Tensor, selection: Selection) -> None:
    (images, rows), block = scores.shape, 128
    builder.launch(
        select_kernel,
        triton.cdiv(images * rows, block),
        goodness_ptr=scores,
        kept_ptr=selection.kept,
        images=images,
        rows=rows,
        count=selection.count,
        BLOCK=block,
    )
