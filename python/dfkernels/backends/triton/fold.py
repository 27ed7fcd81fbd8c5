"""Folds batch norm into a layer's weights, so that its GEMM reads the layer below as it is stored.

    conv(W, (x - mean) / deviation) = conv(W', x) - W' . mean,    with W' = W / deviation

This holds at the border too if x is padded with its mean. So a tap that falls outside the map
reads a line of means, where it would otherwise be masked. The second term is taken from the rounded
W', so that a large mean cancels in float32, whatever the type of the operands.

Each group has its own W'. On a large map that is a copy in scratch memory. On a small one the
copies would outweigh the activations, so the GEMM scales each tile of weights as it loads it.

Reads    packed weights, each group's statistics
Writes   for each group: W' or the gains, each tap's part of the second term, and the means
"""

from typing import Any, Final

import triton
import triton.language as tl
from torch import Tensor

from ..operands import Forward, Update
from .arguments import Block
from .launch import KernelLaunch, LaunchBuilder

BLOCK: Final = 64
GROUP_ROWS: Final = 16  # a step of a wgrad takes so many rows of one group
LEAST_PIXELS: Final = 16  # with fewer, a wgrad would spend its time between the groups
# Float16 has too narrow a range for W', and TF32 would round x before its mean is taken out.
PRECISIONS: Final = "fp32", "bf16"


def folds(op: Forward | Update, builder: LaunchBuilder) -> bool:
    """Tells whether a GEMM reads its input as it is stored, and not a normalised copy."""
    geometry, source, batch = op.geometry, op.input, op.micro_batch
    plain = source.statistics is not None and source.scale is None and not geometry.planar
    if not plain or builder.precision not in PRECISIONS:
        return False
    if isinstance(op, Forward):
        return True
    if not op.grad_output.dense or source.selection:  # the copy gathers the live rows
        return False
    few = batch.groups == 1 or batch.images <= GROUP_ROWS  # so short steps waste little
    long = geometry.conv_height * geometry.conv_width >= LEAST_PIXELS
    return long and (batch.group_size * batch.rows % GROUP_ROWS == 0 or few)


@triton.jit(do_not_specialize=["taps", "lines", "copies"])
def fold_kernel(
    packed: Block,  # (taps, lines, channels), where a line is an input channel
    statistics: Block,  # (groups, 3, depth)
    folded: Block,  # (groups, taps, lines, channels) with `copies`, or else the gains like `means`
    offsets: Block,  # (groups, taps, channels)
    means: Block,  # (groups, depth)
    copies: Block,
    taps: Block,
    lines: Block,
    depth: Block,
    channels: Block,
    DEPTHWISE: tl.constexpr,  # there is one line, and each channel reads its own input
    BLOCK: tl.constexpr,
) -> None:
    DTYPE: tl.constexpr = packed.dtype.element_ty
    columns = tl.cdiv(channels, BLOCK)
    channel = tl.program_id(0) % columns * BLOCK + tl.arange(0, BLOCK)
    place = tl.program_id(0) // columns
    group, tap = (place // taps).to(tl.int64), place % taps
    table = statistics + group * (3 * depth)
    first = tl.program_id(0) % (taps * columns) * BLOCK  # a group's programs share its two lines
    for start in range(first, depth, taps * columns * BLOCK):
        own = start + tl.arange(0, BLOCK)
        real, at = own < depth, group * depth + own
        tl.store(means + at, tl.load(table + own, mask=real).to(DTYPE), mask=real)
        gains = tl.load(table + depth + own, mask=real).to(DTYPE)
        tl.store(folded + at, gains, mask=real & (copies == 0))

    total = tl.zeros((BLOCK, BLOCK), tl.float32)
    for start in range(0, lines, BLOCK):
        line = start + tl.arange(0, BLOCK)[:, None]
        source = channel[None, :] if DEPTHWISE else line
        mean = tl.load(table + source, mask=source < depth, other=0.0)
        gain = tl.load(table + depth + source, mask=source < depth, other=0.0).to(DTYPE)
        index = (tap * lines + line) * channels + channel[None, :]
        mask = (line < lines) & (channel < channels)
        scaled = tl.load(packed + index, mask=mask, other=0.0) * gain
        total -= scaled.to(tl.float32) * mean
        if copies:
            tl.store(folded + group * (taps * lines * channels) + index, scaled, mask=mask)
    offsets += place.to(tl.int64) * channels
    tl.store(offsets + channel, tl.sum(total, axis=0), mask=channel < channels)


def fold(
    op: Forward, builder: LaunchBuilder, packed: Tensor
) -> tuple[KernelLaunch, dict[str, Any]]:
    """Returns the launch, and what the forward kernel takes from it."""
    geometry, groups, depth = op.geometry, op.micro_batch.groups, op.geometry.in_padded
    taps, lines, channels = geometry.packed
    # This goes by a usual group, so that a new batch size needs no new kernel.
    copies = geometry.depthwise or GROUP_ROWS * geometry.height * geometry.width >= taps * channels
    folded = builder.operand("normalised", (groups, *(geometry.packed if copies else [depth])))
    offsets = builder.scratch("offsets", groups * taps * channels).view(groups, taps, channels)
    means = builder.operand("means", (groups, depth))
    launch = builder.launch(
        fold_kernel,
        op,
        groups * taps * triton.cdiv(channels, BLOCK),
        None,
        packed=packed,
        statistics=op.input.statistics,
        folded=folded,
        offsets=offsets,
        means=means,
        copies=int(copies),
        taps=taps,
        lines=lines,
        depth=depth,
        channels=channels,
        DEPTHWISE=geometry.depthwise,
        BLOCK=BLOCK,
    )
    weights = {"packed": folded} if copies else {"packed": packed, "gains": folded}
    return launch, {"source": op.input.x, "offsets": offsets, "means": means, **weights}
