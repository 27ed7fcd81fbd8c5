"""The end of the forward kernel: each image's loss, and with it the image's live rows."""

import triton
import triton.language as tl

from .arguments import Block
from .handover import load_partial


@triton.jit
def softplus(x: Block) -> Block:
    small = tl.exp(-tl.abs(x))
    # 1 + small would lose the digits of a small one, so that takes the series.
    series = small * (1 - small * (0.5 - small / 3))
    return tl.maximum(x, 0.0) + tl.where(small < 0.01, series, tl.log(1 + small))


@triton.jit
def penalise(objective: Block, positive: Block, negative: Block) -> Block:
    """The loss, how hard it pulls the positive up, and how hard the negative down."""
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
    pull: Block,
    count: Block,
    objective: Block,
    ROWS: tl.constexpr,
) -> Block:
    """The max over N and the loss of ``count`` images. Returns whether all is finite."""
    total = tl.zeros((128,), tl.float32)  # goodness is never negative, so nothing cancels here
    for start in range(0, count, 128):
        image = start + tl.arange(0, 128)
        valid = image < count
        positive = load_partial(goodness + image * ROWS, valid)
        largest = tl.full((128,), -1.0, tl.float32)
        negatives = tl.zeros((128,), tl.float32)
        index = tl.full((128,), 1, tl.int32)
        for row in range(1, ROWS):
            g = load_partial(goodness + image * ROWS + row, valid)
            index = tl.where(g > largest, row, index)
            largest = tl.where(g > largest, g, largest)
            negatives += g
        total += positive + negatives
        if objective.mean:
            value, up, down = penalise(objective, positive, negatives / (ROWS - 1))
            down /= ROWS - 1
        else:
            value, up, down = penalise(objective, positive, largest)
        tl.store(loss + image, value, mask=valid)
        tl.store(hardest + image, index, mask=valid)
        tl.store(pull + 2 * image, -up, mask=valid)
        tl.store(pull + 2 * image + 1, down, mask=valid)
    return tl.sum(total, axis=0) < float("inf")
