"""Computes one layer's forward pass in one launch over its activations.

Reads    the layer below as it is stored, and each group's folded weights; or else a normalised copy
         of the input, and the packed weights
Writes   h, the pool indices, and partial sums of the goodness and of the next layer's statistics
Never in memory: the pre-activation, a hidden layer's im2col matrix

The first layer of the embedded form is linear in the image and in the label. So each image and
each label is convolved once, and a second kernel adds the two for every row.
"""

from dataclasses import replace
from typing import Any

import triton.language as tl
from torch import Tensor
from triton import cdiv
from triton.language import constexpr

from ...operands import Epilogue, Forward, MicroBatch
from ..blocks.epilogue import Finish, finish
from ..blocks.product import convolve, find_tile, lanes, locate
from ..blocks.rows import group_extent
from ..blocks.signature import Read, Size, Written, kernel
from ..runtime import tiles
from ..runtime.launch import Builder, boxes_of, matrix_of, sizes_of
from ..runtime.tiles import Map, Tile, operand_of
from . import anchors, batch_norm, loss, statistics, weights
from .patches import patches
from .weights import kind_of


@kernel()
def forward_kernel(
    x: Read,
    weights: Read,  # if folded, each group has its own
    bias_ptr: Read,  # if folded, (groups, kinds of pixel, C_out)
    h_ptr: Written,
    pool_indices_ptr: Written,
    squares_ptr: Written,
    moments_ptr: Written,
    images: Size,
    rows: Size,
    group_size: Size,
    statistics_rows: Size,
    real_outputs: Size,
    OUTPUT: constexpr,  # the convolution's map, less what a pool drops
    TILE: constexpr,
    FINISH: constexpr,
    INPUT: constexpr,
    FILTER: constexpr,
    BIAS: constexpr,  # "folded", "plain" or "none"
) -> None:
    PIXELS: constexpr = TILE.down * TILE.across
    ROWS: constexpr = TILE.rows
    N: constexpr = TILE.outputs
    K: constexpr = OUTPUT.channels
    group, tile, column, top, left = find_tile(group_size * rows, OUTPUT, TILE)
    channel = (column * N + tl.arange(0, N))[None, None, :]
    biases = tl.zeros((PIXELS, ROWS, N), tl.float32)
    if BIAS == "folded":
        down, across, _row = lanes(TILE.down, TILE.across, 1)
        line = group * FILTER.down + kind_of(top + down, INPUT.height, INPUT.step_down, FILTER.down)
        kind = kind_of(left + across, INPUT.width, INPUT.step_across, FILTER.across)
        bias_ptr += (line * FILTER.across + kind).to(tl.int64)[:, None, None] * K
        biases += tl.load(bias_ptr + channel, channel < K, other=0.0)
    elif BIAS == "plain":
        biases += tl.load(bias_ptr + channel, channel < real_outputs, other=0.0)
    own, biases = group * K if BIAS == "folded" else 0, biases.reshape(PIXELS * ROWS, N)
    corner = group * group_size * rows + tile * ROWS, top, left, column * N + own
    z = convolve(x, weights, biases, corner, images * rows, own + K, INPUT, FILTER, TILE)
    results = h_ptr, pool_indices_ptr, squares_ptr, moments_ptr
    finish(z, results, (images, rows, group_size, statistics_rows), OUTPUT, TILE, FINISH)


@kernel()
def add_labels_kernel(
    maps_ptr: Read,  # the convolution of each image, and then of each group's labels
    labels_ptr: Read,
    bias_ptr: Read,
    h_ptr: Written,
    pool_indices_ptr: Written,
    squares_ptr: Written,
    moments_ptr: Written,
    images: Size,
    rows: Size,
    group_size: Size,
    statistics_rows: Size,
    real_outputs: Size,
    classes: Size,
    OUTPUT: constexpr,
    TILE: constexpr,
    FINISH: constexpr,
    MAPS: constexpr,
) -> None:
    group, tile, column, top, left = find_tile(group_size * rows, OUTPUT, TILE)
    first, count = group_extent(group, images, group_size)
    down, across, row = lanes(TILE.down, TILE.across, TILE.rows)
    place = tl.minimum(tile * TILE.rows + row, count * rows - 1)
    image, channel = first + place % count, column * TILE.outputs + tl.arange(0, TILE.outputs)
    label = images + group * classes + tl.load(labels_ptr + image * rows + place // count)
    offsets, mask = locate(image, images, top + down, left + across, channel, MAPS)
    apart = (label - image)[:, None] * (MAPS.height * MAPS.width * MAPS.channels)
    z = tl.load(maps_ptr + offsets, mask, other=0.0).to(tl.float32)
    z += tl.load(maps_ptr + offsets + apart, mask, other=0.0).to(tl.float32)
    z += tl.load(bias_ptr + channel, channel < real_outputs, other=0.0)[None, :]
    results = h_ptr, pool_indices_ptr, squares_ptr, moments_ptr
    finish(z, results, (images, rows, group_size, statistics_rows), OUTPUT, TILE, FINISH)


def forward(op: Forward, builder: Builder) -> None:
    epilogue = op.epilogue
    (_convolve if op.input.embedding is None else _add_labels)(op, builder)
    if epilogue.anchors:
        anchors.score(op, epilogue.anchors, builder)
    elif epilogue.goodness is not None:
        if epilogue.loss:
            loss.loss(builder, epilogue.goodness, epilogue.loss)
        if epilogue.selection:
            loss.select(builder, epilogue.goodness, epilogue.selection)


def _convolve(op: Forward, builder: Builder, x: Tensor | None = None) -> None:
    (source, taps), output, bias = operand_of(op.geometry), _output_of(op), op.epilogue.bias
    kind = "folded" if weights.folds(op, builder) else "none" if bias is None else "plain"
    if kind == "folded":
        x, (packed, bias) = op.input.x, weights.fold(op, builder)
    else:
        x = batch_norm.normalised_input(op, builder) if x is None else x
        weight = op.weight.view(len(op.weight), -1, taps.down * taps.across)
        inputs = 1 if taps.depthwise else source.channels
        packed = weights.pack(builder, weight, output.channels, inputs)
        if op.micro_batch.rows == 1 and op.epilogue.statistics is None:  # groups play no part
            op = replace(op, micro_batch=replace(op.micro_batch, group_size=op.micro_batch.images))
    pool = 1 + op.geometry.pool_down, 1 + op.geometry.pool
    tile = tiles.convolution_tile(builder, source, output, op.micro_batch, pool, taps.depthwise)
    reads = boxes_of(x, source, tile, tile.inputs), matrix_of(packed, tile), bias
    _launch(op, builder, forward_kernel, tile, reads, (), INPUT=source, FILTER=taps, BIAS=kind)


def _add_labels(op: Forward, builder: Builder) -> None:
    geometry, apart = op.geometry, patches(op, builder, apart=True)
    size = Map(geometry.conv_height, geometry.conv_width, geometry.out_padded)
    maps = builder.operand("maps", len(apart), *size[:3])
    plain = replace(geometry, pool=False), MicroBatch(len(maps), 1, len(maps), 0), op.input
    _convolve(Forward(*plain, op.weight, maps, Epilogue()), builder, apart)
    tile = tiles.sum_tile(builder, _output_of(op), op.micro_batch)
    reads = maps, op.input.labels, op.epilogue.bias
    _launch(op, builder, add_labels_kernel, tile, reads, (op.input.classes,), MAPS=size)


def _output_of(op: Forward) -> Map:
    height, width, channels = op.geometry.stored
    return Map(height << op.geometry.pool_down, width << op.geometry.pool, channels)


def _launch(
    op: Forward, builder: Builder, kernel: Any, tile: Tile, reads: Any, sizes: Any, **constants: Any
) -> None:
    """Launches a kernel that ends in ``finish``, and those that add up the parts that it leaves."""
    geometry, epilogue, output = op.geometry, op.epilogue, _output_of(op)
    images, rows, group_size, statistics_rows = batch = sizes_of(op.micro_batch)
    whole, rest = divmod(images, group_size)
    in_group, in_rest = (cdiv(count * rows, tile.rows) for count in (group_size, rest))
    counted = cdiv(group_size * statistics_rows, tile.rows)  # of a group's tiles
    boxes, columns = tile.boxes(output), cdiv(output.channels, tile.outputs)
    squares = moments = None
    if epilogue.goodness is not None and not epilogue.anchors:
        parts = geometry.out_height * geometry.out_width * columns
        squares = builder.scratch("squares", 1, parts, images * rows)
    if epilogue.statistics is not None:
        parts = (whole * counted + min(counted, in_rest)) * boxes
        moments = builder.scratch("moments", parts, 3, output.channels)
    writes = op.h, epilogue.pool_indices, squares, moments
    pool = 1 + geometry.pool_down, 1 + geometry.pool
    last = Finish(*geometry.stored, *pool, epilogue.relu, *(x is not None for x in writes[1:]))
    programs = (whole * in_group + in_rest) * boxes * columns
    sizes = *batch, geometry.out_channels, *sizes
    builder.launch(kernel, programs, reads, writes, *sizes, output, tile, last, **constants)
    if moments is not None:
        statistics.merge(builder, moments, counted * boxes, epilogue.statistics)
    if squares is not None:
        statistics.add_parts(builder, squares, epilogue.goodness, 1 / geometry.size)
