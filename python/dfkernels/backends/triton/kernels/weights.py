"""Lays a layer's float32 weights out for one product, as (outputs, taps, inputs) in its precision.

The fold kernel also takes batch norm into them, so that the forward pass reads the layer below as
it is stored:

    conv(W, (x - mean) / deviation) = conv(W', x) - W' . mean,    with W' = W / deviation

The second term runs over the taps that fall inside the map, so each kind of pixel has its own bias:
nine for a 3x3 filter. It is taken from the rounded W', and so cancels a large mean exactly.
"""

from typing import Final

import triton
import triton.language as tl
from torch import Tensor

from ...operands import Forward
from ..blocks.rows import load_statistics
from ..blocks.signature import Block, Padded, Read, Size, Written, kernel
from ..runtime.launch import Builder
from ..runtime.tiles import Map, filter_of

MOST_FOLDED_TAPS: Final = 32
# Float16 has too narrow a range for W', and TF32 would round x before its mean is taken out.
FOLDED_PRECISIONS: Final = "fp32", "bf16"


@kernel(unaligned=["weight_ptr"])
def pack_kernel(
    weight_ptr: Read,
    packed_ptr: Written,  # (outputs, taps, inputs)
    sizes_ptr: Written,  # with SIGNS, each program's part of the mean |weight|
    real_outputs: Size,
    real_inputs: Size,
    output_stride: Size,
    input_stride: Size,
    outputs: Size,
    taps: Size,
    inputs: Padded,
    FLIPPED: tl.constexpr,  # the taps are reversed, as a dgrad meets them
    SIGNS: tl.constexpr,  # each weight gives way to its sign
    BLOCK_O: tl.constexpr,
    BLOCK_T: tl.constexpr,
    BLOCK_I: tl.constexpr,
) -> None:
    columns, layers = tl.cdiv(inputs, BLOCK_I), tl.cdiv(taps, BLOCK_T)
    i = (tl.program_id(0) % columns * BLOCK_I + tl.arange(0, BLOCK_I))[None, None, :]
    tap = (tl.program_id(0) // columns % layers * BLOCK_T + tl.arange(0, BLOCK_T))[None, :, None]
    o = (tl.program_id(0) // columns // layers * BLOCK_O + tl.arange(0, BLOCK_O))[:, None, None]
    index = o * output_stride + i * input_stride + (taps - 1 - tap if FLIPPED else tap)
    real = (o < real_outputs) & (tap < taps) & (i < real_inputs)
    values = tl.load(weight_ptr + index, real, other=0.0).to(tl.float32)
    if SIGNS:
        size = tl.sum(tl.abs(values)) / (real_outputs * taps * real_inputs)
        tl.store(sizes_ptr + tl.program_id(0), size)
        values = tl.where(values > 0, 1.0, tl.where(values < 0, -1.0, 0.0))
    mask = (o < outputs) & (tap < taps) & (i < inputs)
    tl.store(
        packed_ptr + (o * taps + tap) * inputs + i, values.to(packed_ptr.dtype.element_ty), mask
    )


def pack(
    builder: Builder,
    name: str,
    weight: Tensor,  # (outputs, inputs, taps), whose first two axes may have any strides
    outputs: int,
    inputs: int,
    flipped: bool = False,
    signs: bool = False,
) -> tuple[Tensor, Tensor | None]:
    """Returns the weight padded to so many channels and, with ``signs``, parts of its mean size."""
    taps = weight.shape[2]
    block_taps = min(16, triton.next_power_of_2(taps))
    block = builder.block(64 // block_taps, outputs), block_taps, builder.block(64, inputs)
    programs = triton.cdiv(outputs, block[0]) * triton.cdiv(taps, block[1])
    programs *= triton.cdiv(inputs, block[2])
    packed = builder.scratch(name, outputs, taps, inputs, dtype=builder.dtype)
    sizes = builder.scratch("sizes", programs) if signs else None
    builder.launch(
        pack_kernel,
        programs,
        weight_ptr=weight,
        packed_ptr=packed,
        sizes_ptr=sizes,
        real_outputs=weight.shape[0],
        real_inputs=weight.shape[1],
        output_stride=weight.stride(0),
        input_stride=weight.stride(1),
        outputs=outputs,
        taps=taps,
        inputs=inputs,
        FLIPPED=flipped,
        SIGNS=signs,
        BLOCK_O=block[0],
        BLOCK_T=block[1],
        BLOCK_I=block[2],
    )
    return packed, sizes


@triton.jit
def kind_of(pixel: Block, side: Block, TAPS: tl.constexpr) -> Block:
    """Numbers the kinds of pixel along one side of the output: each within reach of the padding,
    and in the middle all those that are not."""
    return tl.minimum(
        tl.maximum(tl.minimum(pixel, TAPS // 2), pixel - tl.maximum(side - TAPS, 0)), TAPS - 1
    )


@triton.jit
def meets_map(
    kind: Block, tap: Block, side: Block, TAPS: tl.constexpr, STRIDE: tl.constexpr
) -> Block:
    """Tells whether a tap of a kind of pixel falls inside an input that has this side."""
    pixel = tl.where(kind > TAPS // 2, kind + tl.maximum((side - 1) // STRIDE + 1 - TAPS, 0), kind)
    return (pixel * STRIDE + tap - TAPS // 2).to(tl.uint32) < side


@kernel()
def fold_kernel(
    weight_ptr: Read,
    bias_ptr: Read,
    statistics_ptr: Read,
    folded_ptr: Written,  # (groups, outputs, taps, inputs)
    biases_ptr: Written,  # (groups, kinds of pixel, outputs)
    height: Size,
    width: Size,
    real_outputs: Size,
    real_inputs: Size,
    outputs: Padded,
    inputs: Padded,
    FILTER: tl.constexpr,
    STRIDE_DOWN: tl.constexpr,
    STRIDE_ACROSS: tl.constexpr,
    HAS_BIAS: tl.constexpr,
    BLOCK_O: tl.constexpr,  # divides the outputs
    BLOCK_T: tl.constexpr,  # holds all taps
    BLOCK_I: tl.constexpr,
) -> None:
    TAPS: tl.constexpr = FILTER.down * FILTER.across
    line = tl.program_id(0) * BLOCK_O + tl.arange(0, BLOCK_O)
    group, output, tap = (
        tl.program_id(0) * BLOCK_O // outputs,
        line % outputs,
        tl.arange(0, BLOCK_T),
    )
    o, t = output[:, None, None], tap[None, :, None]
    folded_ptr += (line.to(tl.int64)[:, None, None] * TAPS + t) * inputs
    of_means = tl.zeros((BLOCK_O, BLOCK_T), tl.float32)
    for start in range(0, inputs, BLOCK_I):
        channel = start + tl.arange(0, BLOCK_I)
        mean, gain = load_statistics(statistics_ptr, group, channel, inputs)
        i = channel[None, None, :]
        real = (o < real_outputs) & (t < TAPS) & (i < real_inputs)
        weight = tl.load(weight_ptr + (o * real_inputs + i) * TAPS + t, real, other=0.0)
        folded = (weight * gain[None, :, :]).to(folded_ptr.dtype.element_ty)
        tl.store(folded_ptr + i, folded, (t < TAPS) & (i < inputs))
        of_means += tl.sum(folded.to(tl.float32) * mean[None, :, :], axis=2)

    down, across = tap // FILTER.across, tap % FILTER.across
    inside = meets_map(down[:, None], down[None, :], height, FILTER.down, STRIDE_DOWN)
    inside &= meets_map(across[:, None], across[None, :], width, FILTER.across, STRIDE_ACROSS)
    biases = -tl.sum(tl.where(inside[:, None, :], of_means[None, :, :], 0.0), axis=2)
    if HAS_BIAS:
        biases += tl.load(bias_ptr + output, output < real_outputs, other=0.0)[None, :]
    biases_ptr += (group.to(tl.int64) * TAPS + tap[:, None]) * outputs + output[None, :]
    tl.store(biases_ptr, biases, (tap < TAPS)[:, None])


def folds(op: Forward, builder: Builder) -> bool:
    """Tells whether batch norm can go into the weights, and those are then smaller than the
    normalised copy of the input that they save."""
    geometry, source, batch = op.geometry, op.input, op.micro_batch
    plain = source.statistics is not None and source.scale is None and source.selection is None
    centred = geometry.padding == (geometry.kernel_height // 2, geometry.kernel_width // 2)
    positions = min(batch.group_size, batch.images) * batch.rows * geometry.height * geometry.width
    return (
        plain
        and centred
        and not geometry.depthwise
        and builder.precision in FOLDED_PRECISIONS
        and geometry.taps <= min(MOST_FOLDED_TAPS, positions // geometry.out_padded)
    )


def fold(op: Forward, builder: Builder, source: Map) -> tuple[Tensor, Tensor]:
    """Returns each group's weights, and its biases."""
    geometry, groups, outputs = op.geometry, op.micro_batch.groups, op.geometry.out_padded
    size = groups * outputs, geometry.taps, source.channels
    folded = builder.scratch("forward weights", *size, dtype=builder.dtype)
    biases = builder.scratch("biases", groups, geometry.taps, outputs)
    block = min(builder.block(1, outputs), outputs & -outputs)
    builder.launch(
        fold_kernel,
        groups * outputs // block,
        weight_ptr=op.weight,
        bias_ptr=op.epilogue.bias,
        statistics_ptr=op.input.statistics,
        folded_ptr=folded,
        biases_ptr=biases,
        height=source.height,
        width=source.width,
        real_outputs=geometry.out_channels,
        real_inputs=geometry.in_channels,
        outputs=outputs,
        inputs=source.channels,
        FILTER=filter_of(geometry),
        STRIDE_DOWN=source.step_down,
        STRIDE_ACROSS=source.step_across,
        HAS_BIAS=op.epilogue.bias is not None,
        BLOCK_O=block,
        BLOCK_T=triton.next_power_of_2(geometry.taps),
        BLOCK_I=builder.block(128, source.channels),
    )
    return folded, biases
