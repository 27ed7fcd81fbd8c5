"""Steps the optimiser alone, for gradients that were summed over the ranks after the update kernel.

Reads    a layer's accumulated gradients and batch statistics
Writes   its parameters, their optimiser state, and its running statistics
"""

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
    REAL_IN: tl.constexpr,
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
    index = (out * REAL_IN + channel) * 9 + tap
    mask = (tap < 9) & (channel < REAL_IN) & (out < REAL_OUT)
    take_gradient(zero, weight, index, i, 9 * IN * OUT, mask, True, True)
    take_gradient(zero, bias, i, i, OUT, i < REAL_OUT, True, True)
    if labelled is not None:
        take_gradient(zero, labelled, i, i, labelled_size, i < labelled_size, True, True)
    if offsets is not None:
        take_gradient(zero, offsets, i, i, classes, i < classes, True, True)
    real = i < REAL_IN
    means, variances = moments + i, moments + REAL_IN + i
    take_moment(tl.load(means, mask=real, other=0.0), running_mean + i, means, real, True)
    take_moment(tl.load(variances, mask=real, other=0.0), running_var + i, variances, real, True)


def apply(op: Parameters, builder: LaunchBuilder) -> KernelLaunch:
    shape = op.shape
    labelled = op.anchors if shape.cells else op.embedding
    labelled_size, classes = (
        0 if each.value is None else each.value.numel() for each in (labelled, op.offsets)
    )
    return builder.launch(
        apply_kernel,
        op,
        triton.cdiv(max(9 * shape.in_padded * shape.out_padded, labelled_size), BLOCK),
        None,
        weight=parameter_args(op.weight, op.step_state),
        bias=parameter_args(op.bias, op.step_state),
        labelled=parameter_args(labelled, op.step_state) if labelled_size else None,
        offsets=parameter_args(op.offsets, op.step_state) if classes else None,
        running_mean=op.running_mean,
        running_var=op.running_var,
        moments=op.moments,
        fault=op.step_state.fault,
        labelled_size=labelled_size,
        classes=classes,
        REAL_IN=shape.in_channels,
        REAL_OUT=shape.out_channels,
        IN=shape.in_padded,
        OUT=shape.out_padded,
        BLOCK=BLOCK,
    )
