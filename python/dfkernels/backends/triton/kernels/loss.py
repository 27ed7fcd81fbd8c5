"""Takes each image's loss, and the rows that a cascade keeps, from the embedded form's goodness.

Reads    the goodness (images, rows)
Writes   each image's loss, hardest negative and grad_energy; the rows that go on
"""

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from ...operands import Loss, Selection
from ..blocks.signature import Block, Read, Size, Written, kernel
from ..blocks.sums import report_fault
from ..runtime.launch import Builder

BLOCK = constexpr(128)


@triton.jit
def softplus(x: Block) -> Block:
    small = tl.exp(-tl.abs(x))
    # 1 + small would lose the digits of a small one, so that takes the series.
    series = small * (1 - small * (0.5 - small / 3))
    return tl.maximum(x, 0.0) + tl.where(small < 0.01, series, tl.log(1 + small))


@triton.jit
def penalise(positive: Block, negative: Block, constant: Block, KIND: constexpr) -> Block:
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


@kernel("goodness_ptr", "loss_ptr", "hardest_ptr", "hardest_of_all_ptr")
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
    KIND: constexpr,
    MEAN: constexpr,  # of the negatives, in place of their maximum
    SELECTED: constexpr,  # the rows came through a cascade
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
    reads = scores, op.selection and op.selection.kept
    writes = op.values, op.grad_energy, op.hardest, op.hardest_of_all, op.fault
    sizes = *scores.shape, op.fault_code, float(op.constant), float(op.reg)
    variant = op.kind.name.lower(), op.mean, op.selection is not None
    builder.launch(
        loss_kernel, triton.cdiv(len(scores), BLOCK.value), reads, writes, *sizes, *variant
    )


@triton.jit
def load_ranked(pointers: Block, mask: Block) -> Block:
    """A NaN ranks first, so that every place is filled."""
    g = tl.load(pointers, mask, other=0.0)
    return tl.where(g < float("inf"), g, float("inf"))


@kernel("goodness_ptr")
def select_kernel(
    goodness_ptr: Read, kept_ptr: Written, images: Size, rows: Size, count: Size
) -> None:
    """Each negative takes the place of its rank among an image's ``count`` kept rows."""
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
    programs = triton.cdiv(scores.numel(), BLOCK.value)
    builder.launch(
        select_kernel, programs, [scores], [selection.kept], *scores.shape, selection.count
    )
