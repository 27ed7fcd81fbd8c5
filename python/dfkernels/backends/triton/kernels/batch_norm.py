"""Computes batch norm, a residual sum and an activation in one pass, and their gradients in two.

Forward   reads x and any residual; writes the parts of each group's statistics, and then y
Backward  reads x and grad_y, and y after a residual; writes the parts of each group's sums, and
          then grad_x and any grad_residual
Never in memory: the sum before the activation

The same kernels give a product its normalised input, and a dgrad its sums. They then gather the
live rows of x. Normalising inside a product would repeat the work for every tap and every block of
outputs, and take more instructions than the product does.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from ...operands import BatchNorm, BatchNormBackward, Feedback, Forward, Input, MicroBatch, Update
from ..blocks.activation import activate, activation_backward
from ..blocks.rows import find_run, group_extent, live_row, load_line, load_statistics, place_of
from ..blocks.signature import Block, Channels, Read, Size, Written, kernel
from ..blocks.sums import store_moments
from ..runtime.launch import Builder, live_rows_of, sizes_of
from ..runtime.tiles import runs_of
from . import statistics
from .patches import patches


class Form(NamedTuple):
    dense: bool  # every row is live
    selected: bool  # x has more rows, of which a cascade has kept these
    has_statistics: bool
    affine: bool  # a scale and a shift follow
    has_residual: bool


@kernel()
def measure_kernel(
    x_ptr: Read,
    moments_ptr: Written,
    images: Size,
    group_size: Size,
    pixels: Size,
    runs: Size,
    channels: Channels,
    BLOCK: constexpr,
) -> None:
    group, run, begin, end, channel = find_run(images, group_size, pixels, runs, channels, BLOCK)
    x_ptr += group.to(tl.int64) * group_size * pixels * channels + channel[None, :]
    counts = tl.full([BLOCK.positions, BLOCK.channels], 0.0, tl.float32)
    means, spreads = counts, counts
    for start in range(begin, end, BLOCK.positions):  # Welford's update, in each lane
        position = (start + tl.arange(0, BLOCK.positions))[:, None]
        mask = (position < end) & (channel < channels)[None, :]
        x = tl.load(x_ptr + position.to(tl.int64) * channels, mask, other=0.0).to(tl.float32)
        gaps, counts = tl.where(mask, x - means, 0.0), counts + mask.to(tl.float32)
        means += gaps / tl.maximum(counts, 1.0)
        spreads += gaps * (x - means)
    count = tl.sum(counts, axis=0)
    mean = tl.sum(counts * means, axis=0) / tl.maximum(count, 1.0)
    spreads += counts * (means - mean[None, :]) * (means - mean[None, :])
    store_moments(moments_ptr, run, channel, channels, count, mean, tl.sum(spreads, axis=0))


def measure(builder: Builder, x: Tensor, batch: MicroBatch, pixels: int) -> tuple[Tensor, int]:
    """Returns the parts of the statistics, and how many each group has."""
    (images, _, group_size, _), channels = sizes_of(batch), x.shape[-1]
    programs, runs, block = runs_of(builder, batch, pixels, channels)
    moments = builder.scratch("moments", batch.groups * runs, 3, channels)
    sizes = images, group_size, pixels, runs, channels
    builder.launch(measure_kernel, programs, [x], [moments], *sizes, block)
    return moments, runs


@triton.jit
def gather(
    position: Block, valid: Block, group: Block, tables: Block, sizes: Block, FORM: constexpr
) -> Block:
    """Takes positions along a group's (slot, image, pixel). It returns their places in x, and among
    the live rows of all groups."""
    hardest_ptr, kept_ptr = tables
    images, rows, group_size, x_rows, slots, pixels = sizes
    first, count = group_extent(group, images, group_size)
    image = first + position // pixels % count
    row = live_row(hardest_ptr, images, image, position // pixels // count, valid, FORM.dense)
    if FORM.selected:
        row = tl.load(kept_ptr + image * rows + row, valid, other=0).to(tl.int32)
    in_x = place_of(image, row, x_rows, first, count) * pixels + position % pixels
    return in_x, first.to(tl.int64) * slots * pixels + position


@kernel("hardest_ptr")
def normalise_kernel(
    x_ptr: Read,
    statistics_ptr: Read,
    scale_ptr: Read,
    shift_ptr: Read,
    hardest_ptr: Read,
    kept_ptr: Read,
    residual_ptr: Read,  # in a backward pass, y in its place
    grad_y_ptr: Read,
    sums_ptr: Read,  # (groups, 2, channels): of the gradient, and of that times the normalised x
    out_ptr: Written,  # y, the parts of those sums, or grad_x
    grad_residual_ptr: Written,
    images: Size,
    rows: Size,
    group_size: Size,
    x_rows: Size,
    slots: Size,
    pixels: Size,
    runs: Size,
    channels: Channels,
    BLOCK: constexpr,
    FORM: constexpr,
    ACTIVATION: constexpr,
    PASS: constexpr,
) -> None:
    """The pass is "forward", or "sums" for the gradients' sums. Those are followed by "batch" if
    the statistics were measured on x, and otherwise by "fixed"."""
    group, run, begin, end, c = find_run(images, group_size, slots * pixels, runs, channels, BLOCK)
    mean, inverse_std, scale, shift = 0.0, 1.0, 1.0, 0.0
    if FORM.has_statistics:
        mean, inverse_std = load_statistics(statistics_ptr, group, c, channels)
    if FORM.affine:
        scale, shift = load_line(scale_ptr, 0, c, channels), load_line(shift_ptr, 0, c, channels)
    plain = tl.full([BLOCK.positions, BLOCK.channels], 0.0, tl.float32)
    weighted, gain = plain, inverse_std * scale
    if PASS == "batch":
        n = group_extent(group, images, group_size)[1].to(tl.float32) * pixels
        plain += load_line(sums_ptr, 2 * group, c, channels) / n
        weighted += load_line(sums_ptr, 2 * group + 1, c, channels) / n
    for start in range(begin, end, BLOCK.positions):
        position = (start + tl.arange(0, BLOCK.positions))[:, None]
        sizes = images, rows, group_size, x_rows, slots, pixels
        source, own = gather(position, position < end, group, (hardest_ptr, kept_ptr), sizes, FORM)
        own, mask = own * channels + c[None, :], (position < end) & (c < channels)[None, :]
        centred = tl.load(x_ptr + source * channels + c[None, :], mask, 0.0).to(tl.float32) - mean
        z = centred * gain + shift
        if FORM.has_residual:
            other = tl.load(residual_ptr + own, mask, other=0.0).to(tl.float32)
            z = z + other if PASS == "forward" else other
        if PASS == "forward":
            tl.store(out_ptr + own, activate(z, ACTIVATION).to(out_ptr.dtype.element_ty), mask)
        else:
            grad = tl.load(grad_y_ptr + own, mask, other=0.0).to(tl.float32)
            grad = activation_backward(grad, z, ACTIVATION)
            if PASS == "sums":
                plain, weighted = plain + grad, weighted + grad * centred * inverse_std
            else:
                grad_x = gain * (grad - plain - weighted * centred * inverse_std)
                tl.store(out_ptr + own, grad_x.to(out_ptr.dtype.element_ty), mask)
                if FORM.has_residual:
                    tl.store(grad_residual_ptr + own, grad.to(out_ptr.dtype.element_ty), mask)
    if PASS == "sums":
        tl.store(out_ptr + 2 * run * channels + c, tl.sum(plain, axis=0), c < channels)
        tl.store(out_ptr + (2 * run + 1) * channels + c, tl.sum(weighted, axis=0), c < channels)


class Rows:
    """Holds what the passes share: an input, its prologue, and its live rows."""

    def __init__(
        self, builder: Builder, source: Input, batch: MicroBatch, live: Any, residual: bool = False
    ) -> None:
        (slots, hardest), chosen, channels = live, source.selection, source.x.shape[-1]
        x_rows = chosen.rows if chosen else batch.rows
        pixels = source.x.numel() // (batch.images * x_rows * channels)
        self.programs, runs, block = runs_of(builder, batch, slots * pixels, channels)
        self.builder, self.parts = builder, (batch.groups, runs, 2, channels)
        prologue = source.statistics, source.scale, source.shift
        self.reads = source.x, *prologue, hardest, chosen and chosen.kept
        normalised, affine = source.statistics is not None, source.scale is not None
        form = Form(hardest is None, bool(chosen), normalised, affine, residual)
        sizes = *sizes_of(batch)[:3], x_rows, slots, pixels, runs, channels
        self.rest = *sizes, block, form, source.activation.name.lower()

    def launch(self, name: str, reads: Any, writes: Any) -> None:
        pointers = [*self.reads, *reads], writes
        self.builder.launch(normalise_kernel, self.programs, *pointers, *self.rest, name)

    def add_sums(self, y: Tensor | None, grad_y: Tensor, sums: Tensor | None) -> None:
        parts = self.builder.scratch("norm sums", *self.parts)
        self.launch("sums", [y, grad_y, None], [parts, None])
        statistics.add_parts(self.builder, parts, sums)


def _rows_of(op: BatchNorm, builder: Builder, residual: Tensor | None) -> Rows:
    source = Input(op.x, op.statistics, scale=op.scale, shift=op.shift, activation=op.activation)
    return Rows(builder, source, op.micro_batch, (1, None), residual is not None)


def forward(op: BatchNorm, builder: Builder) -> None:
    if op.batch_statistics:
        statistics.merge(builder, *measure(builder, op.x, op.micro_batch, op.pixels), op.statistics)
    if op.y is not None:
        rows = _rows_of(op, builder, op.residual)
        rows.launch("forward", [op.residual, None, None], [op.y, None])


def backward(op: BatchNormBackward, builder: Builder) -> None:
    rows = _rows_of(op.forward, builder, op.grad_residual)
    rows.add_sums(op.forward.y, op.grad_y, op.sums)
    name = "batch" if op.forward.batch_statistics else "fixed"
    rows.launch(name, [op.forward.y, op.grad_y, op.sums], [op.grad_x, op.grad_residual])


def sum_feedback(op: Feedback, builder: Builder) -> None:
    Rows(builder, op.input, op.micro_batch, live_rows_of(op)).add_sums(None, op.grad_input, op.sums)


def normalised_input(op: Forward | Update, builder: Builder) -> Tensor:
    """Returns the live rows of the input, as ``operand_of`` describes them."""
    source, (slots, hardest) = op.input, live_rows_of(op)
    if op.geometry.planar:
        return patches(op, builder)
    if source.statistics is None and hardest is None and source.selection is None:
        return source.x
    places = op.micro_batch.images * slots
    out = builder.operand(f"input of {type(op).__name__}", places, *source.x.shape[2:])
    rows = Rows(builder, source, op.micro_batch, (slots, hardest))
    rows.launch("forward", [None] * 3, [out, None])
    return out
