"""Computes one layer's forward pass in one launch over its activations.

Reads    the layer below as it is stored, and each group's folded weights; or else a normalised copy
         of the input, and the packed weights
Writes   h, the pool indices, and partial sums of the goodness and of the next layer's statistics
Never in memory: the pre-activation, a hidden layer's im2col matrix

The first layer of the embedded form is linear in the image and in the label. So each image and
each label is convolved once, and a second kernel adds the two for every row.
"""

from dataclasses import replace
from typing import Final, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ...operands import Epilogue, Forward, MicroBatch
from ..blocks.epilogue import Finish, find_tile, finish
from ..blocks.product import convolve, lanes, locate_box
from ..blocks.rows import group_extent
from ..blocks.signature import Read, Size, Written, kernel
from ..runtime import tiles
from ..runtime.launch import Builder, boxes_of, matrix_of
from ..runtime.tiles import Map, Tile
from . import anchors, loss, normalise, statistics, weights
from .weights import kind_of

SUM_BOX: Final = 2, 2  # a tile of the first layer's sum has at least these pixels


@kernel()
def forward_kernel(
    x: Read,
    weights: Read,  # if FOLDED, each group has its own
    bias_ptr: Read,  # if FOLDED, (groups, kinds of pixel, C_out)
    h_ptr: Written,
    pool_indices_ptr: Written,
    squares_ptr: Written,
    moments_ptr: Written,
    images: Size,
    rows: Size,
    group_size: Size,
    statistics_rows: Size,
    real_outputs: Size,
    INPUT: tl.constexpr,
    OUTPUT: tl.constexpr,
    FILTER: tl.constexpr,
    TILE: tl.constexpr,
    FINISH: tl.constexpr,
    FOLDED: tl.constexpr,
    HAS_BIAS: tl.constexpr,
) -> None:
    PIXELS: tl.constexpr = TILE.down * TILE.across
    ROWS: tl.constexpr = TILE.rows
    N: tl.constexpr = TILE.outputs
    K: tl.constexpr = OUTPUT.channels
    TAPS: tl.constexpr = FILTER.down * FILTER.across
    group, tile, _box, column, top, left = find_tile(images, rows, group_size, OUTPUT, TILE)
    channel = (column * N + tl.arange(0, N))[None, None, :]
    biases = tl.zeros((PIXELS, ROWS, N), tl.float32)
    if FOLDED:
        down, across, _row = lanes(TILE.down, TILE.across, 1)
        line = kind_of(top + down, (INPUT.height - 1) // INPUT.step_down + 1, FILTER.down)
        kind = kind_of(left + across, (INPUT.width - 1) // INPUT.step_across + 1, FILTER.across)
        bias_ptr += (group.to(tl.int64) * TAPS + line * FILTER.across + kind)[:, None, None] * K
        biases += tl.load(bias_ptr + channel, channel < K, other=0.0)
    elif HAS_BIAS:
        biases += tl.load(bias_ptr + channel, channel < real_outputs, other=0.0)
    own = group * K if FOLDED else 0
    z = convolve(
        x,
        weights,
        biases.reshape(PIXELS * ROWS, N),
        first_row=group * group_size * rows + tile * TILE.rows,
        rows=images * rows,
        top=top * INPUT.step_down - FILTER.padding_down,
        left=left * INPUT.step_across - FILTER.padding_across,
        down=FILTER.down,
        across=FILTER.across,
        first_tap=0,
        first_output=column * TILE.outputs + own,
        outputs=own + K,
        MAP=INPUT,
        TILE=TILE,
        TAPS=TAPS,
        LINE_STEP=FILTER.across,
        TAP_STEP=1,
        DEPTHWISE=FILTER.depthwise,
    )
    results = h_ptr, pool_indices_ptr, squares_ptr, moments_ptr
    finish(z, *results, images, rows, group_size, statistics_rows, OUTPUT, TILE, FINISH)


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
    MAPS: tl.constexpr,
    OUTPUT: tl.constexpr,
    TILE: tl.constexpr,
    FINISH: tl.constexpr,
) -> None:
    group, tile, _box, column, top, left = find_tile(images, rows, group_size, OUTPUT, TILE)
    first, count = group_extent(group, images, group_size)
    down, across, row = lanes(TILE.down, TILE.across, TILE.rows)
    place = tl.minimum(tile * TILE.rows + row, count * rows - 1)
    image = first + place % count
    label = images + group * classes + tl.load(labels_ptr + image * rows + place // count)
    channel = column * TILE.outputs + tl.arange(0, TILE.outputs)
    where = top + down, left + across, channel
    of_image, mask = locate_box(image, images, *where, MAPS.height, MAPS.width, MAPS.channels)
    of_label, _mask = locate_box(label, images, *where, MAPS.height, MAPS.width, MAPS.channels)
    z = tl.load(maps_ptr + of_image, mask, other=0.0).to(tl.float32)
    z += tl.load(maps_ptr + of_label, mask, other=0.0).to(tl.float32)
    z += tl.load(bias_ptr + channel, channel < real_outputs, other=0.0)[None, :]
    results = h_ptr, pool_indices_ptr, squares_ptr, moments_ptr
    finish(z, *results, images, rows, group_size, statistics_rows, OUTPUT, TILE, FINISH)


class Parts(NamedTuple):
    """Holds the partial sums that a launch will leave, and counts its programs."""

    programs: int
    squares: Tensor | None
    moments: Tensor | None
    moments_in_group: int


def forward(op: Forward, builder: Builder) -> None:
    batch, epilogue = op.micro_batch, op.epilogue
    parts = _convolve(op, builder) if op.input.embedding is None else _add_labels(op, builder)
    if parts.moments is not None and epilogue.statistics is not None:
        statistics.merge(builder, parts.moments, parts.moments_in_group, epilogue.statistics)
    if epilogue.anchors:
        anchors.score(op, epilogue.anchors, builder)
    elif parts.squares is not None and epilogue.goodness is not None:
        loss.goodness(builder, parts.squares, epilogue.goodness, batch, op.geometry.size)
        if epilogue.loss:
            loss.loss(builder, epilogue.goodness, epilogue.loss)
        if epilogue.selection:
            loss.select(builder, epilogue.goodness, epilogue.selection)


def _convolve(op: Forward, builder: Builder, patches: Tensor | None = None) -> Parts:
    geometry, batch, epilogue = op.geometry, op.micro_batch, op.epilogue
    (source, taps), (output, last) = normalise.operand_of(geometry), _output_of(op)
    bias, folded = epilogue.bias, not geometry.planar and weights.folds(op, builder)
    if folded:
        x, (packed, bias) = op.input.x, weights.fold(op, builder, source)
    else:
        x = normalise.normalise(op, builder) if patches is None else patches
        weight = op.weight.view(geometry.out_channels, -1, taps.down * taps.across)
        inputs = 1 if taps.depthwise else source.channels
        packed, _ = weights.pack(builder, "forward weights", weight, output.channels, inputs)
        if batch.rows == 1 and not last.takes_statistics:  # a tile may then take rows of any groups
            batch = replace(batch, group_size=batch.images)
    rows = min(batch.group_size, batch.images) * batch.rows
    sizes = source, output, rows, batch.groups, last[:2], taps.depthwise
    tile = tiles.convolution_tile(builder.target, builder.precision, *sizes)
    parts = _parts_of(builder, batch, output, tile, last)
    builder.launch(
        forward_kernel,
        parts.programs,
        x=boxes_of(x, source, tile, tile.inputs),
        weights=matrix_of(packed, tile),
        bias_ptr=bias,
        h_ptr=op.h,
        pool_indices_ptr=epilogue.pool_indices,
        squares_ptr=parts.squares,
        moments_ptr=parts.moments,
        images=batch.images,
        rows=batch.rows,
        group_size=batch.group_size,
        statistics_rows=batch.statistics_rows,
        real_outputs=geometry.out_channels,
        INPUT=source,
        OUTPUT=output,
        FILTER=taps,
        TILE=tile,
        FINISH=last,
        FOLDED=folded,
        HAS_BIAS=bias is not None,
    )
    return parts


def _add_labels(op: Forward, builder: Builder) -> Parts:
    geometry, batch, epilogue = op.geometry, op.micro_batch, op.epilogue
    patches = normalise.patches(op, builder, apart=True)
    size = geometry.conv_height, geometry.conv_width, geometry.out_padded
    maps = builder.scratch("maps", len(patches), *size, dtype=builder.dtype)
    plain = replace(geometry, pool=False), MicroBatch(len(maps), 1, len(maps), 0), op.input
    _convolve(Forward(*plain, op.weight, maps, Epilogue()), builder, patches)

    output, last = _output_of(op)
    rows = min(batch.group_size, batch.images) * batch.rows
    least = min(SUM_BOX[0], output.height), min(SUM_BOX[1], output.width)
    lanes = tiles.INTERPRETED.m if builder.target == tiles.INTERPRETER else 128
    box = tiles.box_for(lanes, rows, output, least)
    tile = Tile(*box, tiles.block_for(64, output.channels), 0, 4, 1, False, "ieee")
    parts = _parts_of(builder, batch, output, tile, last)
    builder.launch(
        add_labels_kernel,
        parts.programs,
        maps_ptr=maps,
        labels_ptr=op.input.labels,
        bias_ptr=epilogue.bias,
        h_ptr=op.h,
        pool_indices_ptr=epilogue.pool_indices,
        squares_ptr=parts.squares,
        moments_ptr=parts.moments,
        images=batch.images,
        rows=batch.rows,
        group_size=batch.group_size,
        statistics_rows=batch.statistics_rows,
        real_outputs=geometry.out_channels,
        classes=op.input.classes,
        MAPS=Map(*size),
        OUTPUT=output,
        TILE=tile,
        FINISH=last,
    )
    return parts


def _output_of(op: Forward) -> tuple[Map, Finish]:
    """Returns the part of the convolution that any pool takes, and what follows it."""
    geometry, epilogue = op.geometry, op.epilogue
    down, across = 1 + geometry.pool_down, 1 + geometry.pool
    output = Map(geometry.out_height * down, geometry.out_width * across, geometry.out_padded)
    return output, Finish(
        pool_down=down,
        pool_across=across,
        relu=epilogue.relu,
        keeps_pool_indices=epilogue.pool_indices is not None,
        takes_goodness=epilogue.goodness is not None and epilogue.anchors is None,
        takes_statistics=epilogue.statistics is not None,
    )


def _parts_of(builder: Builder, batch: MicroBatch, output: Map, tile: Tile, last: Finish) -> Parts:
    full, earlier = min(batch.group_size, batch.images), batch.groups - 1
    in_group = triton.cdiv(full * batch.rows, tile.rows)
    in_last = triton.cdiv((batch.images - earlier * full) * batch.rows, tile.rows)
    counted = triton.cdiv(full * batch.statistics_rows, tile.rows)
    boxes, columns = tile.boxes(output), triton.cdiv(output.channels, tile.outputs)
    squares = moments = None
    if last.takes_goodness:
        pixels = output.height * output.width // (last.pool_down * last.pool_across)
        squares = builder.scratch("squares", pixels * columns, batch.images * batch.rows)
    if last.takes_statistics:
        count = (earlier * counted + min(counted, in_last)) * boxes
        moments = builder.scratch("moments", count, 3, output.channels)
    programs = (earlier * in_group + in_last) * boxes * columns
    return Parts(programs, squares, moments, counted * boxes)
