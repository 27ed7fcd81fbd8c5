"""Computes each image's loss and its gradient, in the forward kernel's epilogue."""

import triton
import triton.language as tl

from .arguments import Block
from .reduction import load_partial


@triton.jit
def report_fault(fault: Block, code: Block) -> None:
    """Sets the fault flag unless it is set. Only later launches read it, so order is no matter."""
    tl.atomic_cas(fault, 0, code, sem="relaxed", scope="gpu")


@triton.jit
def softplus(x: Block) -> Block:
    small = tl.exp(-tl.abs(x))
    # 1 + small would lose the digits of a small one, so that takes the series.
    series = small * (1 - small * (0.5 - small / 3))
    return tl.maximum(x, 0.0) + tl.where(small < 0.01, series, tl.log(1 + small))


@triton.jit
def penalise(objective: Block, positive: Block, negative: Block) -> Block:
    """Returns the loss, minus its slope in the positive, and its slope in the negative."""
    if objective.kind == "margin":
        shortfall = objective.constant + negative - positive
        up = tl.where(shortfall > 0, 1.0, 0.0)
        value, down = up * shortfall, up
    elif objective.kind == "threshold":
        low, high = objective.constant - positive, negative - objective.constant
        value, up, down = softplus(low) + softplus(high), tl.sigmoid(low), tl.sigmoid(high)
    else:
        shortfall = objective.constant * (negative - positive)
        up = objective.constant * tl.sigmoid(shortfall)
        value, down = softplus(shortfall), up
    return value + objective.reg * negative, up, down + objective.reg


@triton.jit
def finish_loss(
    goodness: Block,
    loss: Block,
    hardest: Block,
    kept: Block,
    hardest_of_all: Block,
    grad_energy: Block,
    count: Block,
    objective: Block,
    rows: Block,
) -> Block:
    """Finds ``count`` images' hardest negatives and losses, and returns whether all are finite."""
    total = tl.zeros((128,), tl.float32)  # goodness is never negative, so nothing cancels here
    for start in range(0, count, 128):
        image = start + tl.arange(0, 128)
        valid = image < count
        positive = load_partial(goodness + image * rows, valid)
        largest = tl.full((128,), -1.0, tl.float32)
        negatives = tl.zeros((128,), tl.float32)
        index = tl.full((128,), 1, tl.int32)
        for row in range(1, rows):
            g = load_partial(goodness + image * rows + row, valid)
            index = tl.where(g > largest, row, index)
            largest = tl.where(g > largest, g, largest)
            negatives += g
        total += positive + negatives
        if objective.mean:
            value, up, down = penalise(objective, positive, negatives / (rows - 1))
            down /= rows - 1
        else:
            value, up, down = penalise(objective, positive, largest)
        tl.store(loss + image, value, mask=valid)
        tl.store(hardest + image, index, mask=valid)
        if kept is not None:
            origin = tl.load(kept + image * rows + index, mask=valid, other=0)
            tl.store(hardest_of_all + image, origin.to(tl.int32), mask=valid)
        for row in range(rows):
            tl.store(grad_energy + image * rows + row, tl.where(row == 0, -up, down), mask=valid)
    return tl.sum(total, axis=0) < float("inf")


@triton.jit
def anchored_loss(objective: Block, g: Block, label: Block, classes: Block) -> Block:
    """Returns one image's loss and ``grad_goodness``, from the goodness of every class."""
    k = tl.arange(0, g.shape[0])
    real, true = k < classes, k == label
    positive = tl.sum(tl.where(true, g, 0.0), axis=0)
    if objective.kind == "margin":
        wrong = tl.where(real & ~true, g, -float("inf"))
        largest = tl.max(wrong, axis=0)
        hardest = tl.min(tl.where(wrong == largest, k, classes), axis=0)  # the first of equals
        value = tl.maximum(objective.constant + largest - positive, 0.0)
        slope = tl.where(value > 0, 1.0, 0.0)
        grad_goodness = tl.where(k == hardest, slope, tl.where(true, -slope, 0.0))
    else:
        largest = tl.max(tl.where(real, g, -float("inf")), axis=0)
        weights = tl.where(real, tl.exp(g - largest), 0.0)
        total = tl.sum(weights, axis=0)
        target = tl.where(true, 1 - objective.constant, 0.0) + objective.constant / classes
        value = tl.log(total) + tl.sum(tl.where(real, target * (largest - g), 0.0), axis=0)
        grad_goodness = weights / total - target
    return value, grad_goodness
