"""Steps the optimiser alone, for gradients that were summed over ranks or samples.

Reads    a layer's accumulated gradients and batch statistics
Writes   its parameters, their optimiser state, and its running statistics
"""

import math

import triton
import triton.language as tl

from ..operands import Parameters
from .adam import take_gradient, take_moment
from .arguments import Block, parameter_args
from .launch import KernelLaunch, LaunchBuilder

BLOCK = 512


@triton.jit(do_not_specialize=["labelled_size", "classes"])
def apply_kernel(
    weight: Block,
    bias: Block,
    labelled: Block,  # the embedding or the anchors
    offsets: Block,
    running_mean: Block,
    running_var: Block,
    moments: Block,
    fault: Block,
    labelled_size: Block,
    classes: Block,
    TAPS: tl.constexpr,
    CHANNELS: tl.constexpr,  # of the input
    REAL_IN: tl.constexpr,  # and of a filter
    REAL_OUT: tl.constexpr,
    IN: tl.constexpr,
    OUT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Each program takes the same stretch of every tensor that is long enough to have it."""
    if tl.load(fault) != 0:
        return
    i = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    zero = tl.zeros((BLOCK,), tl.float32)
    tap, channel, out = i // (IN * OUT), i // OUT % IN, i % OUT
    index = (out * REAL_IN + channel) * TAPS + tap
    mask = (tap < TAPS) & (channel < REAL_IN) & (out < REAL_OUT)
    if weight is not None:
        take_gradient(zero, weight, index, i, TAPS * IN * OUT, mask, True, True)
        take_gradient(zero, bias, i, i, OUT, i < REAL_OUT, True, True)
    if labelled is not None:
        take_gradient(zero, labelled, i, i, labelled_size, i < labelled_size, True, True)
    if offsets is not None:
        take_gradient(zero, offsets, i, i, classes, i < classes, True, True)
    if moments is not None:
        real = i < CHANNELS
        means, variances = moments + i, moments + CHANNELS + i
        take_moment(tl.load(means, mask=real, other=0.0), running_mean + i, means, real, True)
        take_moment(
            tl.load(variances, mask=real, other=0.0), running_var + i, variances, real, True
        )


def apply(op: Parameters, builder: LaunchBuilder) -> KernelLaunch:
    geometry = op.geometry
    labelled = op.anchors or op.embedding
    labelled_size, classes = (each.value.numel() if each else 0 for each in (labelled, op.offsets))
    return builder.launch(
        apply_kernel,
        op,
        triton.cdiv(max(math.prod(geometry.packed), labelled_size), BLOCK),
        None,
        weight=parameter_args(None if op.only_anchors else op.weight, op.step_state),
        bias=parameter_args(op.bias, op.step_state),
        labelled=parameter_args(labelled, op.step_state),
        offsets=parameter_args(op.offsets, op.step_state),
        running_mean=op.running_mean,
        running_var=op.running_var,
        moments=op.moments,
        fault=op.step_state.fault,
        labelled_size=labelled_size,
        classes=classes,
        TAPS=geometry.taps,
        CHANNELS=geometry.in_channels,
        REAL_IN=geometry.filter_channels,
        REAL_OUT=geometry.out_channels,
        IN=geometry.packed[1],
        OUT=geometry.out_padded,
        BLOCK=BLOCK,
    )
