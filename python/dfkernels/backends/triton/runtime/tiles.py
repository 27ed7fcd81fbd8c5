"""Describes a product's operands, and cuts each kernel's work into programs.

A tile fixes the order of sums. It follows from the shapes and the GPU alone, so a run repeats. The
tiles for 16 bits on an H100 are the fastest of those that were timed there; see ``docs/gpu.md``.
"""

import math
from typing import Final, NamedTuple, Protocol

from triton import cdiv, next_power_of_2

from ....method.geometry import Geometry, pad_channels
from ...operands import MicroBatch
from .targets import INTERPRETER, Target

SMALLEST: Final = 16  # extent of tl.dot
BOX_COST: Final = 1.15  # on an H100, a box of pixels takes about so much longer than one pixel
LEAST_STEPS: Final = 8  # that a split of a wgrad needs, to pay for storing its tile
MOST_RUNS: Final = 512  # in a group, each of which may leave a partial sum


class Machine(Protocol):
    target: Target
    precision: str


class Map(NamedTuple):
    """Describes a stored map, and how far apart on it the neighbouring pixels of a tile fall."""

    height: int
    width: int
    channels: int
    step_down: int = 1
    step_across: int = 1


class Filter(NamedTuple):
    down: int = 1  # these two count the taps
    across: int = 1
    padding_down: int = 0
    padding_across: int = 0
    depthwise: bool = False
    gap_down: int = 1  # in a dgrad, the filter meets a pixel only once in this many taps
    gap_across: int = 1
    shared: bool = False  # all taps have the same weights


def operand_of(shape: Geometry) -> tuple[Map, Filter]:
    """Returns the input as a product reads it, and the filter that the product applies."""
    if shape.planar:  # its patches are padded so that the loop takes long steps
        patch = shape.taps * shape.in_channels
        depth = pad_channels(patch, 64 if patch > 32 else 16)
        return Map(shape.conv_height, shape.conv_width, depth), Filter()
    source = Map(shape.height, shape.width, shape.in_padded, *shape.stride)
    return source, Filter(*shape.kernel, *shape.padding, shape.depthwise)


class Tile(NamedTuple):
    """Is a box of pixels in some rows, by some output and some input channels. A convolution sums
    over the inputs, and a wgrad over the box."""

    down: int
    across: int
    rows: int
    outputs: int
    inputs: int = 0
    warps: int = 4
    stages: int = 1
    tma: bool = False
    precision: str = "ieee"  # of tl.dot, which takes TF32 for float32 unless it is told otherwise

    def boxes(self, covered: Map) -> int:
        return _boxes(self.down, self.across, covered)


class Shape(NamedTuple):
    """Is the size of one step of a matrix product, before it is fitted to a layer."""

    m: int
    n: int
    k: int
    warps: int
    stages: int


# The interpreter pays for each operation, and hardly for each element.
INTERPRETED: Final = Shape(2048, 64, 2048, 4, 1)


def shape_for(machine: Machine, wide: bool, narrow: bool, depthwise: bool) -> Shape:
    """A ``wide`` tile needs 256 channels and enough programs. A ``narrow`` one has up to 64."""
    capability, is_half = machine.target.capability, machine.precision in ("bf16", "fp16")
    if machine.target == INTERPRETER:
        return INTERPRETED
    if depthwise:  # an operand is as large as the sums
        return Shape(64, 64, 64, 4, 2)
    if capability is None:  # AMD's warps have 64 lanes, and its shared memory 64 KB
        return Shape(128, 128, 64 if is_half else 32, 4, 2)
    if machine.precision == "fp32" or capability < 80:  # a deeper step of multiply-adds spills
        return Shape(64, 64, 16, 4, 3)
    if narrow or not is_half:
        return Shape(128, 64, 64, 4, 4) if is_half else Shape(128, 64, 32, 8, 3)
    if capability == 90:
        return Shape(128, 256, 64, 8, 3) if wide else Shape(128, 128, 64, 4, 3)
    # No GPU has timed these two. They are the largest that do not spill.
    return Shape(128, 128, 64, 8, 3) if _has_tma(machine) else Shape(128, 128, 32, 4, 4)


def _has_tma(machine: Machine) -> bool:
    return 90 <= (machine.target.capability or 0) < 120 and machine.precision in ("bf16", "fp16")


def _tile(machine: Machine, shape: Shape, sides: tuple[int, int, int, int, int], tma: bool) -> Tile:
    precision = "tf32" if machine.precision == "tf32" else "ieee"
    return Tile(*sides, shape.warps, shape.stages, tma, precision)


def _boxes(down: int, across: int, covered: Map) -> int:
    height, width, _, sy, sx = covered
    return int(cdiv(height, sy * down) * sy * cdiv(width, sx * across) * sx)


def block_for(most: int, extent: int) -> int:
    return int(max(SMALLEST, min(most, next_power_of_2(extent))))


def box_for(lanes: int, rows: int, covered: Map, least: tuple[int, int]) -> tuple[int, int, int]:
    """Returns the lines, columns and rows of the box of ``lanes`` lanes that wastes the least."""
    sides = rows, cdiv(covered.height, covered.step_down), cdiv(covered.width, covered.step_across)
    lanes = block_for(lanes, math.prod(map(next_power_of_2, sides)))
    powers = [1 << power for power in range(lanes.bit_length())]
    pairs = ((y, x) for y in powers for x in powers if y >= least[0] and x >= least[1])

    def cost(box: tuple[int, int, int]) -> tuple[float, int, int]:
        programs = _boxes(box[0], box[1], covered) * cdiv(rows, box[2])
        return programs * (1 if box[2] == lanes else BOX_COST), -box[2], -box[1]

    return min(((y, x, lanes // (y * x)) for y, x in pairs if y * x <= lanes), key=cost)


def convolution_tile(
    machine: Machine,
    source: Map,
    result: Map,
    batch: MicroBatch,
    pool: tuple[int, int],
    depthwise: bool,
) -> Tile:
    """Returns the tile of a forward pass or a dgrad. No tile has rows of two groups."""
    values = batch.images * batch.rows * math.prod(result[:3])
    wide = result.channels % 256 == 0 and values >= machine.target.processors * 128 * 256
    shape = shape_for(machine, wide, result.channels <= 64, depthwise)
    rows = min(batch.group_size, batch.images) * batch.rows
    tma = _has_tma(machine) and not depthwise
    box, outputs = box_for(shape.m, rows, result, pool), block_for(shape.n, result.channels)
    if box[:2] != (1, 1):
        # The outputs are then the left operand, which needs 64 for a wgmma. The copy engine takes
        # only neighbouring pixels.
        tma &= outputs >= 64 and (source.step_down, source.step_across) == (1, 1)
        if shape.n > shape.m:
            box, outputs = box_for(shape.n, rows, result, pool), shape.m
    inputs = min(shape.k, source.channels & -source.channels)
    return _tile(machine, shape, (*box, outputs, inputs), tma)


def sum_tile(machine: Machine, result: Map, batch: MicroBatch) -> Tile:
    """Returns the tile that adds a first layer's maps. Its box of pixels holds any pool."""
    lanes = INTERPRETED.m if machine.target == INTERPRETER else 128
    rows = min(batch.group_size, batch.images) * batch.rows
    box = box_for(lanes, rows, result, (min(2, result.height), min(2, result.width)))
    return Tile(*box, block_for(64, result.channels))


def _resident(tile: Tile) -> int:
    """Returns how many programs of a wgrad fit on one processor."""
    return 3 - (tile.outputs * tile.inputs >= 128 * 128) - (tile.outputs * tile.inputs > 128 * 128)


def wgrad_tile(
    machine: Machine, source: Map, output: Map, rows: int, taps: Filter
) -> tuple[Tile, int, int]:
    """Returns the tile, how many cover the weight, and into how many splits their sum is cut."""
    wide = source.channels % 256 == 0 and output.channels >= 128 and math.prod(output[:2]) > 16
    shape = shape_for(machine, wide, max(source.channels, output.channels) <= 64, taps.depthwise)
    inputs, tma = block_for(shape.n, source.channels), _has_tma(machine) and not taps.depthwise
    outputs = inputs if taps.depthwise else block_for(min(shape.m, 128), output.channels)
    is_half = machine.precision in ("bf16", "fp16") and (machine.target.capability or 0) >= 80
    if is_half and not (tma or taps.depthwise):
        # A small tile takes longer steps, so that its products still outweigh its addresses.
        shape = shape._replace(k=min(128, 128 * 128 * 32 // (outputs * inputs)), stages=3)
    box = box_for(shape.k, rows, output, (1, 1))
    tile = _tile(machine, shape, (*box, outputs, inputs), tma and box[:2] == (1, 1))
    tiles = taps.down * taps.across * cdiv(output.channels, outputs)
    tiles *= 1 if taps.depthwise else cdiv(source.channels, inputs)
    in_one_wave = machine.target.processors * _resident(tile) // tiles
    steps = cdiv(rows, tile.rows) * tile.boxes(output)
    return tile, tiles, max(1, min(in_one_wave, steps // LEAST_STEPS))


class Run(NamedTuple):
    """Is the block of a kernel that is bound by memory. It gives each thread 16 values."""

    positions: int
    channels: int


def runs_of(machine: Machine, batch: MicroBatch, size: int, channels: int) -> tuple[int, int, Run]:
    """Cuts groups whose images have ``size`` positions, as ``blocks.rows.find_run`` takes them. It
    returns the programs, the runs in a group, and the block."""
    if (positions := size * min(batch.group_size, batch.images)) >= 2**30:
        raise ValueError("a group has too many pixels for the Triton kernels: use a smaller one")
    wide = 64 if channels > 32 else 32
    tall = block_for(INTERPRETED.m, positions) if machine.target == INTERPRETER else 2048 // wide
    runs = cdiv(positions, tall * max(2, cdiv(positions, tall * MOST_RUNS)))
    return batch.groups * runs * cdiv(channels, wide), runs, Run(tall, wide)
