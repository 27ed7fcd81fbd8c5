"""Cuts each kernel's work into programs.

A tile fixes the order of sums. It follows from the shapes and the GPU alone, so a run repeats. The
tiles for 16 bits are the fastest of those timed on an H100; see ``docs/gpu.md``.
"""

from typing import Final, NamedTuple

from triton import cdiv, next_power_of_2

from ....method.geometry import Geometry
from ...operands import MicroBatch
from .targets import INTERPRETER, Target

SMALLEST: Final = 16  # extent of tl.dot
BOX_COST: Final = 1.15  # on an H100, a box of pixels takes about so much longer than one pixel
LEAST_STEPS: Final = 8  # that a split of a wgrad needs, to pay for storing its tile
MOST_RUNS: Final = 512  # in a group, each of which may leave a partial sum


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


def filter_of(geometry: Geometry) -> Filter:
    return Filter(*geometry.kernel, *geometry.padding, geometry.depthwise)


class Tile(NamedTuple):
    """Is a box of pixels in some rows, by some output and some input channels. A convolution sums
    over the inputs, and a wgrad over the box."""

    down: int
    across: int
    rows: int
    outputs: int
    inputs: int
    warps: int
    stages: int
    tma: bool
    precision: str  # of tl.dot, which takes TF32 for float32 unless it is told otherwise

    def boxes(self, covered: Map) -> int:
        return int(cdiv(covered.height, self.down) * cdiv(covered.width, self.across))


class Shape(NamedTuple):
    """Is the size of one step of a matrix product, before it is fitted to a layer."""

    m: int
    n: int
    k: int
    warps: int
    stages: int


# The interpreter pays for each operation, and hardly for each element.
INTERPRETED: Final = Shape(2048, 64, 2048, 4, 1)


def shape_for(target: Target, precision: str, wide: bool, narrow: bool, depthwise: bool) -> Shape:
    """A ``wide`` tile needs 256 channels and enough programs. A ``narrow`` one has up to 64."""
    if target == INTERPRETER:
        return INTERPRETED
    if depthwise:  # an operand is as large as the sums
        return Shape(64, 64, 64, 4, 2)
    if target.capability is None:  # AMD's warps have 64 lanes, and its shared memory 64 KB
        return Shape(128, 128, 32 if precision in ("fp32", "tf32") else 64, 4, 2)
    if precision == "fp32" or target.capability < 80:  # a deeper step of multiply-adds only spills
        return Shape(64, 64, 16, 4, 3)
    if precision == "tf32":
        return Shape(128, 64, 32, 8, 3)
    if narrow:
        return Shape(128, 64, 64, 4, 4)
    if target.capability == 90:
        return Shape(128, 256, 64, 8, 3) if wide else Shape(128, 128, 64, 4, 3)
    # No GPU has timed these two. They are the largest that do not spill.
    return Shape(128, 128, 64, 8, 3) if _has_tma(target, precision) else Shape(128, 128, 32, 4, 4)


def block_for(most: int, extent: int) -> int:
    return int(max(SMALLEST, min(most, next_power_of_2(extent))))


def box_for(lanes: int, rows: int, covered: Map, least: tuple[int, int]) -> tuple[int, int, int]:
    """Returns the lines, columns and rows of the box of so many lanes that wastes the least."""
    tallest, widest = (next_power_of_2(side) for side in covered[:2])
    lanes = block_for(lanes, next_power_of_2(rows) * tallest * widest)
    sides = [1 << power for power in range(lanes.bit_length())]
    boxes = [
        (down, across, lanes // (down * across))
        for down in sides
        for across in sides
        if down >= least[0] and across >= least[1] and down * across <= lanes
    ]

    def cost(box: tuple[int, int, int]) -> tuple[float, int, int]:
        count = cdiv(covered.height, box[0]) * cdiv(covered.width, box[1]) * cdiv(rows, box[2])
        return count * (1 if box[2] == lanes else BOX_COST), -box[2], -box[1]

    return min(boxes, key=cost)


def _has_tma(target: Target, precision: str) -> bool:
    return 90 <= (target.capability or 0) < 120 and precision in ("bf16", "fp16")


def _dot_precision(precision: str) -> str:
    return "tf32" if precision == "tf32" else "ieee"


def convolution_tile(
    target: Target,
    precision: str,
    source: Map,
    covered: Map,
    rows: int,
    repeats: int = 1,
    pool: tuple[int, int] = (1, 1),
    depthwise: bool = False,
) -> Tile:
    """Returns the tile of a forward pass or a dgrad, which covers a map in ``repeats`` sets of so
    many rows. No tile has rows of two sets."""
    values = repeats * rows * covered.height * covered.width * covered.channels
    wide = covered.channels % 256 == 0 and values >= target.processors * 128 * 256
    shape = shape_for(target, precision, wide, covered.channels <= 64, depthwise)
    box = box_for(shape.m, rows, covered, pool)
    outputs = block_for(shape.n, covered.channels)
    tma = _has_tma(target, precision) and not depthwise
    if box[:2] != (1, 1):
        # The outputs are then the left operand, which needs 64 for a wgmma. The copy engine takes
        # only neighbouring pixels.
        tma &= outputs >= 64 and (source.step_down, source.step_across) == (1, 1)
        if shape.n > shape.m:
            box, outputs = box_for(shape.n, rows, covered, pool), shape.m
    inputs = min(shape.k, source.channels & -source.channels)
    return Tile(*box, outputs, inputs, shape.warps, shape.stages, tma, _dot_precision(precision))


def _resident(tile: Tile) -> int:
    """Returns how many programs of a wgrad fit on one processor."""
    return 3 - (tile.outputs * tile.inputs >= 128 * 128) - (tile.outputs * tile.inputs > 128 * 128)


def wgrad_tile(
    target: Target, precision: str, source: Map, output: Map, rows: int, taps: Filter
) -> tuple[Tile, int, int]:
    """Returns the tile, how many cover the weight, and into how many splits their sum is cut."""
    wide = source.channels % 256 == 0 and output.channels >= 128
    wide &= output.height * output.width > 16
    narrow = max(source.channels, output.channels) <= 64
    shape = shape_for(target, precision, wide, narrow, taps.depthwise)
    inputs = block_for(shape.n, source.channels)
    outputs = inputs if taps.depthwise else block_for(min(shape.m, 128), output.channels)
    tma = _has_tma(target, precision) and not taps.depthwise
    if (
        (target.capability or 0) >= 80
        and precision in ("bf16", "fp16")
        and not (tma or taps.depthwise)
    ):
        # A small tile takes longer steps, so that its products still outweigh its addresses.
        shape = shape._replace(k=min(128, 128 * 128 * 32 // (outputs * inputs)), stages=3)
    box = box_for(shape.k, rows, output, (1, 1))
    tma &= box[:2] == (1, 1)
    tile = Tile(*box, outputs, inputs, shape.warps, shape.stages, tma, _dot_precision(precision))
    tiles = taps.down * taps.across * cdiv(output.channels, outputs)
    tiles *= 1 if taps.depthwise else cdiv(source.channels, inputs)
    steps = cdiv(rows, tile.rows) * tile.boxes(output)
    # Rounding down keeps all programs in one wave.
    return (
        tile,
        tiles,
        max(1, min(target.processors * _resident(tile) // tiles, steps // LEAST_STEPS)),
    )


class Runs(NamedTuple):
    """Counts the programs that ``blocks.rows.find_run`` places."""

    programs: int
    in_group: int
    length: int
    block_positions: int
    block_channels: int


def runs_of(target: Target, micro_batch: MicroBatch, positions: int, channels: int) -> Runs:
    """Cuts groups whose images have so many positions. A block gives each thread 16 values."""
    positions *= min(micro_batch.group_size, micro_batch.images)
    if positions >= 2**30:
        raise ValueError("a group has too many pixels for the Triton kernels: use a smaller one")
    wide = 64 if channels > 32 else 32
    tall = block_for(INTERPRETED.m, positions) if target == INTERPRETER else 2048 // wide
    length = tall * max(2, cdiv(positions, tall * MOST_RUNS))
    runs = cdiv(positions, length)
    return Runs(micro_batch.groups * runs * cdiv(channels, wide), runs, length, tall, wide)
