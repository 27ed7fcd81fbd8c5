"""Applies batch norm to a layer's input once, for the GEMM that follows.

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
def find_lines(
    hardest: Block,
    dense: Block,
    images: Block,
    slots: Block,
    pixels: Block,
    depth: Block,
    BLOCK: tl.constexpr,
) -> Block:
    """Returns this program's lines of 16 output values, which of them exist, and each one's image,
    row, pixel and places along the depth."""
    line = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    position = line // (depth // 16)
    place = position // pixels
    image = place // slots
    valid = image < images
    row = live_row(hardest, dense, images, image, place - image * slots, valid)
    k = ((line - position * (depth // 16)) * 16)[:, None] + tl.arange(0, 16)[None, :]
    offset = (line.to(tl.int64) * 16)[:, None] + tl.arange(0, 16)[None, :]
    return offset, valid[:, None], image, row, position - place * pixels, k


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
    offset, mask, image, row, pixel, k = find_lines(
        hardest, dense, images, slots, pixels, depth, BLOCK
    )
    place = place_of(kept, x_rows, rows, image, row, image < images)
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
    offset, valid, image, row, pixel, k = find_lines(
        hardest, dense, images, slots, taps.conv_height * taps.conv_width, DEPTH, BLOCK
    )
    tap, channel = k // CHANNELS, k % CHANNELS
    top = pixel // taps.conv_width * taps.stride_down - taps.padding_down
    left = pixel % taps.conv_width * taps.stride_across - taps.padding_across
    y, across = top[:, None] + tap // taps.across, left[:, None] + tap % taps.across
    mask = valid & (tap < taps.down * taps.across)
    mask &= (y >= 0) & (y < height) & (across >= 0) & (across < width)
    planes = (x + image.to(tl.int64) * (COLOURS * pixels))[:, None] + channel * pixels
    if embedding is not None:
        label = tl.load(labels + image * rows + row, mask=image < images, other=0)
        planes = tl.where(channel == COLOURS, (embedding + label * pixels)[:, None], planes)
    values = tl.load(planes + (y * width + across), mask=mask, other=0.0)
    table = statistics + (image // group_size).to(tl.int64) * (3 * CHANNELS)
    result = normalised(values, table[:, None] + channel, CHANNELS, mask)
    tl.store(out + offset, result.to(out.dtype.element_ty), mask=valid)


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
    lines = out.numel() // 16
    block = builder.elementwise_block(BLOCK_LINES // (2 if geometry.planar else 1), lines)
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
