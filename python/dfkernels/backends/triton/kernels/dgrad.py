"""Computes the gradient at a lower layer's normalised output, on live rows only.

Reads    grad_output, and the transposed weights, their signs, or DF-R's fixed projection
Writes   grad_input
Never in memory: anything for a row that is not live

It is the forward pass's loop, with the filter reversed and a stride's gaps between the pixels of
grad_output. A tile's pixels are a stride apart, so they all meet the same taps, and none is wasted.
A projection is a filter whose taps share their weights, and whose size and stride are the span of
pixels that it copies to.
"""

import triton.language as tl
from torch import Tensor
from triton import cdiv
from triton.language import constexpr

from ...operands import Feedback, MicroBatch
from ..blocks.activation import narrow
from ..blocks.product import convolve, find_tile, lanes, locate
from ..blocks.signature import Block, Read, Size, Written, kernel
from ..runtime import tiles
from ..runtime.launch import Builder, boxes_of, matrix_of
from ..runtime.tiles import Filter, Map
from . import batch_norm, weights


@kernel()
def dgrad_kernel(
    grad_output: Read,
    weights: Read,
    size_ptr: Read,  # with SIGNS, the mean |weight|
    grad_input_ptr: Written,
    rows: Size,
    scale: Block,
    OUTPUT: constexpr,
    INPUT: constexpr,
    FILTER: constexpr,
    TILE: constexpr,
    SIGNS: constexpr,
    SATURATE: constexpr,
) -> None:
    LANES: constexpr = TILE.down * TILE.across * TILE.rows
    N: constexpr = TILE.outputs
    _group, tile, column, y, x = find_tile(rows, INPUT, TILE)
    zeros, corner = tl.zeros((LANES, N), tl.float32), (tile * TILE.rows, y, x, column * N)
    grad = convolve(grad_output, weights, zeros, corner, rows, INPUT.channels, OUTPUT, FILTER, TILE)
    grad *= scale * tl.load(size_ptr) if SIGNS else scale
    down, across, row = lanes(TILE.down, TILE.across, TILE.rows)
    y, x = y + down * INPUT.step_down, x + across * INPUT.step_across
    offsets, mask = locate(tile * TILE.rows + row, rows, y, x, column * N + tl.arange(0, N), INPUT)
    tl.store(
        grad_input_ptr + offsets, narrow(grad, grad_input_ptr.dtype.element_ty, SATURATE), mask
    )


def dgrad(op: Feedback, builder: Builder, grad_output: Tensor) -> None:
    """Computes as many of the input's last channels as ``grad_input`` has."""
    geometry, target, channels = op.geometry, op.target, op.grad_input.shape[-1]
    output, rows = Map(*grad_output.shape[1:]), len(grad_output)
    if op.weight is None:
        assert op.projection is not None
        stride, weight = (op.span_down, op.span_across), op.projection.T[:, :, None]
        taps = Filter(*stride, stride[0] - 1, stride[1] - 1, False, *stride, shared=True)
    else:
        (down, across), (above, before), stride = geometry.kernel, geometry.padding, geometry.stride
        taps = Filter(
            down, across, down - 1 - above, across - 1 - before, geometry.depthwise, *stride
        )
        weight = op.weight.view(geometry.out_channels, -1, geometry.taps)
        weight = weight if taps.depthwise else weight.transpose(0, 1)[target.in_padded - channels :]
    size = builder.scratch("size", 1) if op.signs else None
    depth = 1 if taps.depthwise else output.channels
    packed = weights.pack(builder, weight, channels, depth, flipped=True, mean_size=size)
    result = Map(target.height, target.width, channels, *stride)
    batch = MicroBatch(rows, 1, rows, 0)
    tile = tiles.convolution_tile(builder, output, result, batch, (1, 1), taps.depthwise)
    programs = cdiv(rows, tile.rows) * tile.boxes(result) * cdiv(channels, tile.outputs)
    reads = boxes_of(grad_output, output, tile, tile.inputs), matrix_of(packed, tile), size
    rest = rows, float(op.scale), output, result, taps, tile, op.signs, op.grad_output.saturate
    builder.launch(dgrad_kernel, programs, reads, [op.grad_input], *rest)
    if op.sums is not None:
        batch_norm.sum_feedback(op, builder)
