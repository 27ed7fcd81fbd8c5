"""Writes a normalised copy of a layer's input, for a GEMM that does not ``fold``.

Reads    x, or the first layer's pixels, labels and embedding; each group's statistics
Writes   the normalised input of all rows or of the live ones, in scratch memory and in the type of
         the matrix units. The next layer overwrites it

Normalising inside the GEMM would repeat the work for every tap and every tile of output channels,
and take more instructions than the products. A first layer with few channels gets whole
patches, which makes its convolution one or two steps of a plain matrix product.

Sizes are run-time arguments, so all layers share these kernels. They are bound by memory.
"""

from typing import Any, Final, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ...method.geometry import Geometry, pad_channels
from ..operands import Forward, Update
from .activation import activate
from .arguments import Block, filter_args, selection_args
from .launch import KernelLaunch, LaunchBuilder
from .rows import live_row, place_of

MOST_PATCH_CHANNELS: Final = 7  # with more, padding them to 16 wastes less than patches cost
BLOCK_LINES: Final = 128  # of 16 channels each, which gives a thread two 16-byte loads
_SIZES: Final = ["dense", "images", "group_size", "rows", "slots"]


class Layout(NamedTuple):
    """Describes a layer's normalised input, which is (rows, H, W, depth)."""

    geometry: Geometry  # that the GEMM applies to it: one tap, if it holds patches
    depth: int
    weight_depth: int  # how much of the depth has packed weights


def one_tap(geometry: Geometry, height: int, width: int) -> Geometry:
    sizes = geometry.in_channels, geometry.out_channels, height, width
    return Geometry(*sizes, geometry.pool, geometry.planar, 1, 1, 1, 1, 0, 0)


def layout_of(geometry: Geometry) -> Layout:
    patch = geometry.taps * geometry.in_channels
    if geometry.planar and geometry.in_channels <= MOST_PATCH_CHANNELS:
        each = one_tap(geometry, geometry.conv_height, geometry.conv_width)
        return Layout(each, pad_channels(patch), patch)
    return Layout(geometry, pad_channels(geometry.in_channels), geometry.in_padded)


@triton.jit
def find_rows(
    position: Block, hardest: Block, dense: Block, images: Block, slots: Block, pixels: Block
) -> Block:
    """Returns which positions along (image, slot, pixel) exist, and their image, row and pixel."""
    place = position // pixels
    image = place // slots
    valid = image < images
    row = live_row(hardest, dense, images, image, place - image * slots, valid)
    return valid, image, row, position - place * pixels


@triton.jit
def normalised(values: Block, statistics: Block, channels: Block, mask: Block) -> Block:
    """Applies the mean and the inverse deviation that ``statistics`` points to."""
    mean = tl.load(statistics, mask=mask, other=0.0)
    return (values.to(tl.float32) - mean) * tl.load(statistics + channels, mask=mask, other=0.0)


@triton.jit(
    do_not_specialize=[*_SIZES, "height", "width", "x_rows"],
    do_not_specialize_on_alignment=["hardest"],
)
def normalise_kernel(
    x: Block,  # (images, rows, H, W, depth)
    kept: Block,
    x_rows: Block,
    statistics: Block,
    scale: Block,
    shift: Block,
    hardest: Block,
    out: Block,  # (images, slots, H, W, depth)
    dense: Block,
    images: Block,
    group_size: Block,
    rows: Block,
    slots: Block,
    height: Block,
    width: Block,
    depth: Block,
    ACTIVATION: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    pixels = height * width
    line = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)  # of 16 channels
    position = line // (depth // 16)
    valid, image, row, pixel = find_rows(position, hardest, dense, images, slots, pixels)
    k = ((line - position * (depth // 16)) * 16)[:, None] + tl.arange(0, 16)[None, :]
    offset, mask = (line.to(tl.int64) * 16)[:, None] + tl.arange(0, 16)[None, :], valid[:, None]
    place = place_of(kept, x_rows, rows, image, row, valid)
    start = (place.to(tl.int64) * pixels + pixel) * depth
    values = tl.load((x + start)[:, None] + k, mask=mask, other=0.0)
    if statistics is not None:
        table = statistics + (image // group_size).to(tl.int64) * (3 * depth)
        values = normalised(values, table[:, None] + k, depth, mask)
    if scale is not None:
        values = activate(values * tl.load(scale + k) + tl.load(shift + k), ACTIVATION)
    tl.store(out + offset, values.to(out.dtype.element_ty), mask=mask)


@triton.jit(do_not_specialize=_SIZES, do_not_specialize_on_alignment=["hardest"])
def patches_kernel(
    x: Block,  # (images, colours, H, W)
    labels: Block,
    embedding: Block,
    statistics: Block,
    hardest: Block,
    out: Block,  # (images, slots, H, W, DEPTH), where k is tap * CHANNELS + channel
    dense: Block,
    images: Block,
    group_size: Block,
    rows: Block,
    slots: Block,
    taps: Block,  # of a patch: the filter's, or one if there are too many channels for that
    CHANNELS: tl.constexpr,
    DEPTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    COLOURS: tl.constexpr = CHANNELS if embedding is None else CHANNELS - 1
    height: tl.constexpr = taps.height
    width: tl.constexpr = taps.width
    pixels: tl.constexpr = height * width
    position = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    valid, image, row, pixel = find_rows(
        position, hardest, dense, images, slots, taps.conv_height * taps.conv_width
    )
    top = pixel // taps.conv_width * taps.stride_down - taps.padding_down
    left = pixel % taps.conv_width * taps.stride_across - taps.padding_across
    corner = (x + image.to(tl.int64) * (COLOURS * pixels) + (top * width + left))[:, None]
    if embedding is not None:
        label = tl.load(labels + image * rows + row, mask=valid, other=0)
        labelled = (embedding + (label - COLOURS) * pixels + (top * width + left))[:, None]
    table = (statistics + (image // group_size).to(tl.int64) * (3 * CHANNELS))[:, None]
    out += position.to(tl.int64)[:, None] * DEPTH
    for start in range(0, DEPTH, 16):
        k = start + tl.arange(0, 16)[None, :]
        channel, down, across = (
            k % CHANNELS,
            k // (CHANNELS * taps.across),
            k // CHANNELS % taps.across,
        )
        mask = valid[:, None] & (down < taps.down)
        mask &= (top[:, None] + down).to(tl.uint32) < height
        mask &= (left[:, None] + across).to(tl.uint32) < width
        planes = corner if embedding is None else tl.where(channel == COLOURS, labelled, corner)
        values = tl.load(planes + (channel * pixels + down * width + across), mask=mask, other=0.0)
        result = normalised(values, table + channel, CHANNELS, mask)
        tl.store(out + k, result.to(out.dtype.element_ty), mask=valid[:, None])


def normalise(op: Forward | Update, builder: LaunchBuilder) -> tuple[list[KernelLaunch], Tensor]:
    """Returns any launch, and its result. An update needs the live rows only."""
    geometry, micro_batch, layout = op.geometry, op.micro_batch, layout_of(op.geometry)
    hardest, dense, slots = None, True, micro_batch.rows
    if isinstance(op, Update):
        hardest, dense = op.grad_output.hardest, op.grad_output.dense
        slots = op.grad_output.live_rows(micro_batch)
    if op.input.statistics is None and dense and not op.input.selection:
        return [], op.input.x
    size = micro_batch.images, slots, layout.geometry.height, layout.geometry.width, layout.depth
    out = builder.operand("normalised", size)
    lines = out.numel() // (layout.depth if geometry.planar else 16)
    block = builder.elementwise_block(BLOCK_LINES * (2 if geometry.planar else 1), lines)
    arguments: dict[str, Any] = {
        "x": op.input.x,
        "statistics": op.input.statistics,
        "hardest": builder.or_unused(hardest, "int32"),
        "out": out,
        "dense": int(dense),
        "slots": slots,
        "BLOCK": block,
    }
    if geometry.planar:
        arguments |= {
            "labels": op.input.labels,
            "embedding": op.input.embedding,
            "CHANNELS": geometry.in_channels,
            "taps": filter_args(
                geometry if layout.geometry is not geometry else one_tap(geometry, *size[2:4])
            ),
            "DEPTH": layout.depth,
        }
    else:
        arguments |= {"height": geometry.height, "width": geometry.width, "depth": layout.depth}
        arguments |= {"scale": op.input.scale, "shift": op.input.shift, **selection_args(op.input)}
        arguments["ACTIVATION"] = op.input.activation.name.lower()
    kernel = patches_kernel if geometry.planar else normalise_kernel
    return [builder.launch(kernel, op, triton.cdiv(lines, block), None, **arguments)], out
