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
from triton import cdiv, next_power_of_2
from triton.language import constexpr

from ...operands import Forward
from ..blocks.rows import load_statistics
from ..blocks.signature import Block, Channels, Read, Size, Written, kernel
from ..runtime.launch import Builder, sizes_of
from ..runtime.tiles import operand_of
from . import statistics

MOST_FOLDED_TAPS: Final = 32
# Float16 has too narrow a range for W', and TF32 would round x before its mean is taken out.
FOLDED_PRECISIONS: Final = "fp32", "bf16"


@kernel("weight_ptr")
def pack_kernel(
    weight_ptr: Read,
    packed_ptr: Written,
    sizes_ptr: Written,  # with SIGNS, each program's sum of |weight|
    real_outputs: Size,
    real_inputs: Size,
    taps: Size,
    output_stride: Size,
    input_stride: Size,
    outputs: Size,
    inputs: Channels,
    BLOCK_O: constexpr,
    BLOCK_T: constexpr,
    BLOCK_I: constexpr,
    FLIPPED: constexpr,  # the taps are reversed, as a dgrad meets them
    SIGNS: constexpr,  # each weight gives way to its sign
) -> None:
    columns, layers = tl.cdiv(inputs, BLOCK_I), tl.cdiv(taps, BLOCK_T)
    i = (tl.program_id(0) % columns * BLOCK_I + tl.arange(0, BLOCK_I))[None, None, :]
    tap = (tl.program_id(0) // columns % layers * BLOCK_T + tl.arange(0, BLOCK_T))[None, :, None]
    o = (tl.program_id(0) // columns // layers * BLOCK_O + tl.arange(0, BLOCK_O))[:, None, None]
    index = o * output_stride + i * input_stride + (taps - 1 - tap if FLIPPED else tap)
    real = (o < real_outputs) & (tap < taps) & (i < real_inputs)
    w = tl.load(weight_ptr + index, real, other=0.0).to(tl.float32)
    if SIGNS:
        tl.store(sizes_ptr + tl.program_id(0), tl.sum(tl.abs(w)))
        w = tl.where(w > 0, 1.0, tl.where(w < 0, -1.0, 0.0))
    mask = (o < outputs) & (tap < taps) & (i < inputs)
    tl.store(packed_ptr + (o * taps + tap) * inputs + i, w.to(packed_ptr.dtype.element_ty), mask)


def pack(
    builder: Builder,
    weight: Tensor,  # (outputs, inputs, taps), whose first two axes may have any strides
    outputs: int,
    inputs: int,
    flipped: bool = False,
    mean_size: Tensor | None = None,
) -> Tensor:
    """Returns the weight padded to the given channels. If its ``mean_size`` is wanted, only its
    signs are kept."""
    shape, taps = (outputs, weight.shape[2], inputs), min(16, next_power_of_2(weight.shape[2]))
    block = builder.block(64 // taps, outputs), taps, builder.block(64, inputs)
    programs = cdiv(outputs, block[0]) * cdiv(shape[1], taps) * cdiv(inputs, block[2])
    packed = builder.operand("flipped weights" if flipped else "weights", *shape)
    parts = None if mean_size is None else builder.scratch("sizes", 1, programs, 1)
    rest = *weight.shape, *weight.stride()[:2], outputs, inputs, *block, flipped, parts is not None
    builder.launch(pack_kernel, programs, [weight], [packed, parts], *rest)
    if parts is not None:
        statistics.add_parts(builder, parts, mean_size, 1 / weight.numel())
    return packed


@triton.jit
def kind_of(pixel: Block, SIDE: constexpr, STRIDE: constexpr, TAPS: constexpr) -> Block:
    """Numbers the kinds of pixel along one side of the output, given the input's. Each pixel within
    reach of the padding is a kind, and the middle one has all others."""
    from_end = pixel - max((SIDE - 1) // STRIDE + 1 - TAPS, 0)
    return tl.minimum(tl.maximum(tl.minimum(pixel, TAPS // 2), from_end), TAPS - 1)


@triton.jit
def meets_map(tap: Block, SIDE: constexpr, STRIDE: constexpr, TAPS: constexpr) -> Block:
    """Tells, along one side, whether from each kind of pixel each tap falls inside the input."""
    pixel = tl.where(tap > TAPS // 2, tap + max((SIDE - 1) // STRIDE + 1 - TAPS, 0), tap)
    return (pixel[:, None] * STRIDE + tap[None, :] - TAPS // 2).to(tl.uint32) < SIDE


@kernel()
def fold_kernel(
    weight_ptr: Read,
    bias_ptr: Read,
    statistics_ptr: Read,
    folded_ptr: Written,  # (groups, outputs, taps, inputs)
    biases_ptr: Written,  # (groups, kinds of pixel, outputs)
    real_outputs: Size,
    real_inputs: Size,
    outputs: Channels,
    INPUT: constexpr,
    FILTER: constexpr,
    BLOCK_O: constexpr,  # divides the outputs
    BLOCK_T: constexpr,  # holds all taps
    BLOCK_I: constexpr,
    HAS_BIAS: constexpr,
) -> None:
    TAPS: constexpr = FILTER.down * FILTER.across
    C: constexpr = INPUT.channels
    line, tap = tl.program_id(0) * BLOCK_O + tl.arange(0, BLOCK_O), tl.arange(0, BLOCK_T)
    group, output = tl.program_id(0) * BLOCK_O // outputs, line % outputs
    o, t = output[:, None, None], tap[None, :, None]
    folded_ptr += (line.to(tl.int64)[:, None, None] * TAPS + t) * C
    of_means = tl.zeros((BLOCK_O, BLOCK_T), tl.float32)
    for start in range(0, C, BLOCK_I):
        mean, gain = load_statistics(statistics_ptr, group, start + tl.arange(0, BLOCK_I), C)
        i = (start + tl.arange(0, BLOCK_I))[None, None, :]
        real = (o < real_outputs) & (t < TAPS) & (i < real_inputs)
        weight = tl.load(weight_ptr + (o * real_inputs + i) * TAPS + t, real, other=0.0)
        folded = (weight * gain[None, :, :]).to(folded_ptr.dtype.element_ty)
        tl.store(folded_ptr + i, folded, (t < TAPS) & (i < C))
        of_means += tl.sum(folded.to(tl.float32) * mean[None, :, :], axis=2)
    inside = meets_map(tap // FILTER.across, INPUT.height, INPUT.step_down, FILTER.down)
    inside &= meets_map(tap % FILTER.across, INPUT.width, INPUT.step_across, FILTER.across)
    biases = -tl.sum(tl.where(inside[:, None, :], of_means[None, :, :], 0.0), axis=2)
    if HAS_BIAS:
        biases += tl.load(bias_ptr + output, output < real_outputs, other=0.0)[None, :]
    biases_ptr += (group.to(tl.int64) * TAPS + tap[:, None]) * outputs + output[None, :]
    tl.store(biases_ptr, biases, (tap < TAPS)[:, None])


def folds(op: Forward, builder: Builder) -> bool:
    """Tells whether batch norm can go into the weights, and those are then smaller than the
    normalised copy of the input that they save."""
    shape, source, (_, rows, group_size, _) = op.geometry, op.input, sizes_of(op.micro_batch)
    plain = source.statistics is not None and source.scale is None and source.selection is None
    usual = shape.padding == (shape.kernel_height // 2, shape.kernel_width // 2)
    usual &= not (shape.planar or shape.depthwise) and builder.precision in FOLDED_PRECISIONS
    most = group_size * rows * shape.height * shape.width // shape.out_padded
    return plain and usual and shape.taps <= min(MOST_FOLDED_TAPS, most)


def fold(op: Forward, builder: Builder) -> tuple[Tensor, Tensor]:
    """Returns each group's weights, and its biases."""
    shape, groups, bias = op.geometry, op.micro_batch.groups, op.epilogue.bias
    taps, inputs, outputs = shape.packed
    folded = builder.operand("weights", groups * outputs, taps, inputs)
    biases = builder.scratch("biases", groups, taps, outputs)
    lines = min(builder.block(1, outputs), outputs & -outputs)
    reads, sizes = (op.weight, bias, op.input.statistics), (shape.out_channels, shape.in_channels)
    block = lines, next_power_of_2(taps), builder.block(128, inputs)
    rest = *sizes, outputs, *operand_of(shape), *block, bias is not None
    builder.launch(fold_kernel, groups * outputs // lines, reads, [folded, biases], *rest)
    return folded, biases
