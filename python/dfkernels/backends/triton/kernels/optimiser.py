"""Adds up the parts of a parameter's gradient, and takes a step on it or hands it over.

Reads    the parts, which are laid out as the optimiser's state is: (taps, inputs, outputs)
Writes   the parameter and its state, or else the gradient, in PyTorch's (outputs, inputs, taps)

A parameter that is no weight has one tap and one input.
"""

from typing import NamedTuple

import triton.language as tl
from torch import Tensor
from triton import cdiv
from triton.language import constexpr

from ...operands import Optimiser, ParameterState, StepState
from ..blocks.draws import draw_noise
from ..blocks.rows import find_block
from ..blocks.signature import Block, Channels, Read, Size, Written, kernel
from ..blocks.sums import add_up
from ..runtime.launch import Builder


class Blocks(NamedTuple):
    splits: int
    lines: int  # of (input, tap)
    outputs: int


@kernel()
def step_kernel(
    parts_ptr: Read,
    step_ptr: Read,
    rate_ptr: Read,
    fault_ptr: Read,
    value_ptr: Written,
    state_ptr: Written,  # three planes, as in `ParameterState`
    direction_ptr: Written,
    splits: Size,
    taps: Size,
    inputs: Size,
    outputs: Channels,
    real_inputs: Size,
    real_outputs: Channels,
    accumulate: Size,
    apply: Size,
    key: Size,
    scale: Block,
    lr_scale: Block,
    decay: Block,
    momentum: Block,
    noise: Block,
    BLOCKS: constexpr,
    KIND: constexpr,  # "adam", "muon" or "sgd"; or "none", which writes the gradient as the value
    NOISY: constexpr,
) -> None:
    """The value and its state each run along one side of a block, so both move in whole lines. The
    compiler may give one value to several threads, so barriers part reads from writes."""
    line, output = find_block(outputs, BLOCKS.lines, BLOCKS.outputs)
    index, plane = output * (real_inputs * taps) + line, (taps * inputs).to(tl.int64) * outputs
    stored = (line % taps * inputs + line // taps) * outputs + output
    mask = (line < real_inputs * taps) & (output < real_outputs)
    grad = add_up(parts_ptr + stored, mask, splits, plane, BLOCKS.splits) * scale
    if KIND == "none":
        tl.store(value_ptr + index, grad, mask)
    elif tl.load(fault_ptr) != 0:
        if KIND == "muon":
            tl.store(direction_ptr + index, 0.0, mask)
    elif KIND == "sgd":
        old = tl.load(value_ptr + index, mask, other=0.0)
        tl.debug_barrier()
        tl.store(value_ptr + index, old - lr_scale * tl.load(rate_ptr + 2) * grad, mask)
    else:
        state, lr = state_ptr + stored, tl.load(rate_ptr + 2)
        grad += tl.load(state, mask & (accumulate != 0), other=0.0)
        if apply:
            if NOISY:
                grad *= 1 + noise * draw_noise(key, step_ptr, index)
            old, mean = tl.load(value_ptr + index, mask, 0.0), tl.load(state + plane, mask, 0.0)
            if KIND == "muon":
                mean, new = momentum * mean + grad, old * (1 - decay * lr_scale * lr)
                tl.debug_barrier()
                tl.store(direction_ptr + index, grad + momentum * mean, mask)
            else:
                square = tl.load(state + 2 * plane, mask, other=0.0)
                mean, square = mean + 0.1 * (grad - mean), square + 0.001 * (grad * grad - square)
                deviation = tl.sqrt(square) * tl.load(rate_ptr + 1) + 1e-8
                new = old * (1 - decay * lr) - lr_scale * tl.load(rate_ptr) * mean / deviation
                tl.debug_barrier()
                tl.store(state + 2 * plane, square, mask)
            tl.store(value_ptr + index, new, mask)
            tl.store(state + plane, mean, mask)
            grad = old  # kept, in case a higher layer's loss is not finite
        tl.debug_barrier()
        tl.store(state, grad, mask)


def step(
    builder: Builder, op: Optimiser | None, own: ParameterState, parts: Tensor, scale: float = 1.0
) -> None:
    """Takes parts of (splits, taps, inputs, outputs), or of (splits, values). With no splits, it
    steps on what the state has gathered. With no optimiser, the value becomes the gradient."""
    is_weight, size = parts.ndim == 4, own.value.numel()
    shape = parts.shape[1:] if is_weight else (1, 1, parts.shape[1:].numel())
    real_outputs = len(own.value) if is_weight else size
    lines = size // real_outputs
    if is_weight:  # the more splits, the more programs share them
        splits, tall, wide = (16, 8, 32) if len(parts) > 8 else (2, 32, 32)
        tall = builder.block(tall, lines, most=512)
    else:
        splits, tall, wide = (128, 1, 8) if len(parts) > 1 else (1, 1, 512)
    blocks = Blocks(splits, tall, builder.block(wide, shape[2]))
    kind = "sgd" if own.state is None else "adam" if own.direction is None else "muon"
    state = op and op.parameters.step_state
    builder.launch(
        step_kernel,
        cdiv(lines, tall) * cdiv(shape[2], blocks.outputs),
        [parts, state and state.step, state and state.rate, state and state.fault],
        [own.value, own.state, own.direction],
        *(len(parts), *shape, lines // shape[0], real_outputs),
        *(int(bool(op and op.accumulate)), int(bool(op and op.apply)), own.key if own.noise else 0),
        *map(float, (scale, own.lr_scale, own.decay, own.momentum, own.noise)),
        BLOCKS=blocks,
        KIND=kind if op else "none",
        NOISY=own.noise > 0,
    )


@kernel()
def tick_kernel(settings_ptr: Read, fault_ptr: Read, step_ptr: Written, rate_ptr: Written) -> None:
    """Advances the step count and the rates. It works in float64, because in float32 1 - 0.999^step
    loses half of its digits in the first steps."""
    if tl.load(fault_ptr) != 0:
        return
    taken, peak, total = tl.load(step_ptr), tl.load(settings_ptr), tl.load(settings_ptr + 1)
    progress = tl.where(total > 0, tl.minimum(taken / tl.maximum(total, 1.0), 1.0), 0.0)
    # (1 + cos(pi p)) / 2 is a squared sine. Taylor's series, unlike tl.sin, needs no local memory.
    angle = 1.5707963267948966 * (1 - progress)
    sine = angle
    for k in tl.static_range(8):
        sine = angle - sine * angle * angle / ((16 - 2 * k) * (17 - 2 * k))
    now = (taken + 1).to(tl.float64)
    warmth = tl.minimum(now / tl.maximum(tl.load(settings_ptr + 2), 1.0), 1.0)
    lr = tl.where(tl.load(settings_ptr + 3) > 0, peak * (1 - progress), peak * sine * sine) * warmth
    first = 1 - tl.exp(now * -0.10536051565782628)  # ln 0.9
    second = 1 - tl.exp(now * -0.0010005003335835344)  # ln 0.999
    tl.debug_barrier()  # every thread has read the step
    tl.store(step_ptr, taken + 1)
    tl.store(rate_ptr, (lr / first).to(tl.float32))
    tl.store(rate_ptr + 1, 1 / tl.sqrt_rn(second.to(tl.float32)))
    tl.store(rate_ptr + 2, lr.to(tl.float32))


def tick(builder: Builder, state: StepState) -> None:
    builder.launch(tick_kernel, 1, [state.settings, state.fault], [state.step, state.rate])
