"""Adds up the parts of a parameter's gradient, and takes a step on it or hands it over.

Reads    the parts, which are laid out as the optimiser's state is: (taps, inputs, outputs)
Writes   the parameter and its state, or else the gradient, in PyTorch's (outputs, inputs, taps)

A parameter that is no weight has one tap and one input.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ....method.geometry import Geometry
from ...operands import Optimiser, ParameterState, StepState
from ..blocks.draws import draw_noise
from ..blocks.signature import Block, Padded, Read, Size, Written, kernel
from ..runtime.launch import Builder


class Layout(NamedTuple):
    real_outputs: int
    outputs: int
    real_inputs: int = 1
    inputs: int = 1
    taps: int = 1


def weight_layout(geometry: Geometry) -> Layout:
    taps, inputs, outputs = geometry.packed
    return Layout(geometry.out_channels, outputs, geometry.filter_channels, inputs, taps)


def bias_layout(geometry: Geometry) -> Layout:
    return Layout(geometry.out_channels, geometry.out_padded)


class Blocks(NamedTuple):
    splits: int
    lines: int  # of (input, tap)
    outputs: int


def _blocks_for(builder: Builder, layout: Layout, splits: int) -> tuple[int, Blocks]:
    """Returns the programs and their blocks. The more splits, the more programs share them."""
    lines = layout.real_inputs * layout.taps
    if lines == 1:
        on_gpu = Blocks(128, 1, 16) if splits > 1 else Blocks(1, 1, 512)
    else:
        on_gpu = Blocks(16, 8, 32) if splits > 8 else Blocks(2, 32, 32)
    tall = builder.block(on_gpu.lines, lines, most=512) if lines > 1 else 1
    blocks = Blocks(on_gpu.splits, tall, builder.block(on_gpu.outputs, layout.outputs))
    return triton.cdiv(lines, tall) * triton.cdiv(layout.outputs, blocks.outputs), blocks


@triton.jit
def find_values(
    real_outputs: Block,
    outputs: Block,
    real_inputs: Block,
    inputs: Block,
    taps: Block,
    BLOCKS: tl.constexpr,
) -> Block:
    """Returns the indices of this program's values in the parameter and in its state, and their
    mask. Each index runs along one side of the block, so both are read in whole lines."""
    columns = tl.cdiv(outputs, BLOCKS.outputs)
    line = (tl.program_id(0) // columns * BLOCKS.lines + tl.arange(0, BLOCKS.lines))[:, None]
    output = (tl.program_id(0) % columns * BLOCKS.outputs + tl.arange(0, BLOCKS.outputs))[None, :]
    stored = (line % taps * inputs + line // taps) * outputs + output
    mask = (line < real_inputs * taps) & (output < real_outputs)
    return output * (real_inputs * taps) + line, stored, mask


@triton.jit
def add_splits(first: Block, mask: Block, splits: Block, size: Block, BLOCK: tl.constexpr) -> Block:
    total = tl.zeros((BLOCK, first.shape[0], first.shape[1]), tl.float32)
    for start in range(0, splits, BLOCK):
        split = (start + tl.arange(0, BLOCK))[:, None, None]
        pointers = first[None, :, :] + split.to(tl.int64) * size
        total += tl.load(pointers, mask[None, :, :] & (split < splits), other=0.0)
    return tl.sum(total, axis=0)


@kernel()
def gradient_kernel(
    parts_ptr: Read,
    gradient_ptr: Written,
    splits: Size,
    real_outputs: Padded,
    outputs: Padded,
    real_inputs: Size,
    inputs: Size,
    taps: Size,
    BLOCKS: tl.constexpr,
) -> None:
    index, stored, mask = find_values(real_outputs, outputs, real_inputs, inputs, taps, BLOCKS)
    total = add_splits(parts_ptr + stored, mask, splits, taps * inputs * outputs, BLOCKS.splits)
    tl.store(gradient_ptr + index, total, mask)


def hand_over(builder: Builder, parts: Tensor, gradient: Tensor, layout: Layout) -> None:
    programs, blocks = _blocks_for(builder, layout, len(parts))
    builder.launch(
        gradient_kernel,
        programs,
        parts_ptr=parts,
        gradient_ptr=gradient,
        splits=len(parts),
        real_outputs=layout.real_outputs,
        outputs=layout.outputs,
        real_inputs=layout.real_inputs,
        inputs=layout.inputs,
        taps=layout.taps,
        BLOCKS=blocks,
    )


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
    real_outputs: Padded,
    outputs: Padded,
    real_inputs: Size,
    inputs: Size,
    taps: Size,
    accumulate: Size,
    apply: Size,
    key: Size,
    scale: Block,
    lr_scale: Block,
    decay: Block,
    momentum: Block,
    noise: Block,
    KIND: tl.constexpr,  # "adam", "muon", or "sgd", which has no state
    NOISY: tl.constexpr,
    BLOCKS: tl.constexpr,
) -> None:
    """The compiler may give one value to several threads, so barriers part reads from writes."""
    index, stored, mask = find_values(real_outputs, outputs, real_inputs, inputs, taps, BLOCKS)
    if tl.load(fault_ptr) != 0:
        if KIND == "muon":
            tl.store(direction_ptr + index, 0.0, mask)
        return
    plane, lr = tl.cast(taps * inputs, tl.int64) * outputs, tl.load(rate_ptr + 2)
    grad = add_splits(parts_ptr + stored, mask, splits, plane, BLOCKS.splits) * scale
    old = tl.load(value_ptr + index, mask & (apply != 0), other=0.0)
    if KIND == "sgd":
        tl.debug_barrier()
        tl.store(value_ptr + index, old - lr_scale * lr * grad, mask)
    else:
        state = state_ptr + stored
        grad += tl.load(state, mask & (accumulate != 0), other=0.0)
        if apply:
            if NOISY:
                grad *= 1 + noise * draw_noise(key, step_ptr, index)
            mean = tl.load(state + plane, mask, other=0.0)
            if KIND == "muon":
                mean, new = momentum * mean + grad, old * (1 - decay * lr_scale * lr)
                tl.debug_barrier()
                tl.store(direction_ptr + index, grad + momentum * mean, mask)
            else:
                square = tl.load(state + 2 * plane, mask, other=0.0)
                mean += 0.1 * (grad - mean)
                square += 0.001 * (grad * grad - square)
                size = lr_scale * tl.load(rate_ptr)
                change = size * mean / (tl.sqrt_rn(square) * tl.load(rate_ptr + 1) + 1e-8)
                new = old * (1 - decay * lr) - change
                tl.debug_barrier()
                tl.store(state + 2 * plane, square, mask)
            tl.store(value_ptr + index, new, mask)
            tl.store(state + plane, mean, mask)
            tl.store(state, old, mask)  # kept, in case a higher layer's loss is not finite
        else:
            tl.debug_barrier()
            tl.store(state, grad, mask)


def step(
    builder: Builder,
    optimiser: Optimiser,
    learned: ParameterState,
    parts: Tensor | None,
    scale: float = 1.0,
    layout: Layout | None = None,
) -> None:
    """Without ``parts``, it steps on the gradient that the state has gathered."""
    step_state, size = optimiser.parameters.step_state, learned.value.numel()
    layout, splits = layout or Layout(size, size), 0 if parts is None else len(parts)
    programs, blocks = _blocks_for(builder, layout, splits)
    kind = "sgd" if learned.state is None else "adam" if learned.direction is None else "muon"
    builder.launch(
        step_kernel,
        programs,
        parts_ptr=learned.state if parts is None else parts,
        step_ptr=step_state.step,
        rate_ptr=step_state.rate,
        fault_ptr=step_state.fault,
        value_ptr=learned.value,
        state_ptr=learned.state,
        direction_ptr=learned.direction,
        splits=splits,
        real_outputs=layout.real_outputs,
        outputs=layout.outputs,
        real_inputs=layout.real_inputs,
        inputs=layout.inputs,
        taps=layout.taps,
        accumulate=int(optimiser.accumulate),
        apply=int(optimiser.apply or kind == "sgd"),
        key=learned.key if learned.noise else 0,
        scale=float(scale),
        lr_scale=float(learned.lr_scale),
        decay=float(learned.decay),
        momentum=float(learned.momentum),
        noise=float(learned.noise),
        KIND=kind,
        NOISY=learned.noise > 0,
        BLOCKS=blocks,
    )


@kernel()
def tick_kernel(settings_ptr: Read, fault_ptr: Read, step_ptr: Written, rate_ptr: Written) -> None:
    """Advances the step count and the rates. It works in float64, because in float32 1 - 0.999^step
    loses half of its digits in the first steps."""
    if tl.load(fault_ptr) != 0:
        return
    taken, peak, total = tl.load(step_ptr), tl.load(settings_ptr), tl.load(settings_ptr + 1)
    progress = tl.where(total > 0, tl.minimum(taken / tl.maximum(total, 1.0), 1.0), 0.0)
    # This is (1 + cos(pi p)) / 2 as a squared sine, which float32 gives accurately to the very end.
    sine = tl.sin((1.5707963267948966 * (1 - progress)).to(tl.float32))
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
    builder.launch(
        tick_kernel,
        1,
        settings_ptr=state.settings,
        fault_ptr=state.fault,
        step_ptr=state.step,
        rate_ptr=state.rate,
    )
