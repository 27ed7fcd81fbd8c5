"""Holds the shapes of a network's layers, parsed from text such as ``"32p,64,64p"``."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Final

from ..checks import check_choice, check_integer

FORMS: Final = ("embedded", "anchored")
DEFAULT_FORM: Final = "embedded"
DEFAULT_LAYERS: Final = "default"
DEFAULT_BLOCK_SIZE: Final = 1
CELLS: Final = 4
PRESETS: Final = {
    "default": "32p,64p,128,128",
    "paper": "64,64p,128,128,128p,256,256,256p,256,256",
}

# Kernels keep channels last and pad them to one 64-byte line of float32.
CHANNEL_MULTIPLE: Final = 16


def pad_channels(channels: int) -> int:
    return -(-channels // CHANNEL_MULTIPLE) * CHANNEL_MULTIPLE


def layer_of(tensor: str) -> int:
    """Returns the layer of a name in ``Network.state_dict``. The embedding is the first layer's."""
    return 0 if tensor == "embedding" else int(tensor.split(".")[1])


@dataclass(frozen=True)
class LayerShape:
    """Describes one layer. ``height`` and ``width`` are those of its input."""

    index: int
    in_channels: int
    out_channels: int
    height: int
    width: int
    pool: bool
    cells: int = 0  # along each side, at most; 0 in the embedded form
    scored: bool = True  # it ends a block, so it has a goodness and a loss

    @property
    def colours(self) -> int:
        """Returns how many of the first layer's input channels are the image's, and not the
        label's."""
        return self.in_channels - (not self.cells)

    @property
    def out_height(self) -> int:
        return self.height // 2 if self.pool else self.height

    @property
    def out_width(self) -> int:
        return self.width // 2 if self.pool else self.width

    @property
    def planar(self) -> bool:
        """Tells whether the layer reads NCHW input, as a first layer does. The exception is a first
        layer with many channels in the anchored form, which reads channels-last like any other."""
        return self.index == 0 and not (self.cells and self.in_channels >= CHANNEL_MULTIPLE)

    @property
    def in_padded(self) -> int:
        return self.in_channels if self.planar else pad_channels(self.in_channels)

    @property
    def out_padded(self) -> int:
        return pad_channels(self.out_channels)

    @property
    def size(self) -> int:
        """Returns how many values one row of the output has."""
        return self.out_height * self.out_width * self.out_channels

    @property
    def grid(self) -> tuple[int, int]:
        """Returns how many cells the anchored form cuts the output into, down and across."""
        return min(self.cells, self.out_height), min(self.cells, self.out_width)

    @property
    def features(self) -> int:
        """Returns how many energies an image has, which is also the size of an anchor."""
        return self.out_channels * math.prod(self.grid)

    @property
    def features_padded(self) -> int:
        """Pads ``features`` to an odd number of cache lines, so that images use different cache
        sets."""
        return pad_channels(self.features) | CHANNEL_MULTIPLE

    @property
    def stored(self) -> tuple[int, int, int]:
        """Returns the shape in which the kernels store one row of the output."""
        return self.out_height, self.out_width, self.out_padded


@dataclass(frozen=True)
class Architecture:
    """Holds everything that fixes the shapes of a network's tensors."""

    input_shape: tuple[int, int, int]
    classes: int
    layers: tuple[LayerShape, ...]

    @property
    def text(self) -> str:
        """Returns the layers as ``Network`` takes them. It never gives a preset's name, which may
        change."""
        return ",".join(f"{shape.out_channels}{'p' * shape.pool}" for shape in self.layers)

    @property
    def form(self) -> str:
        return FORMS[self.anchored]

    @property
    def anchored(self) -> bool:
        return self.layers[0].cells > 0

    @cached_property
    def tops(self) -> tuple[int, ...]:
        """Returns the index of each block's last layer."""
        return tuple(shape.index for shape in self.layers if shape.scored)

    @property
    def blocks(self) -> tuple[int, ...]:
        """Returns how many layers each block has."""
        return tuple(top - below for below, top in pairwise((-1, *self.tops)))

    def tensor_shapes(self) -> dict[str, tuple[int, ...]]:
        """Returns the shape of each tensor, by its name in ``Network.state_dict``."""
        sizes: dict[str, tuple[int, ...]] = {}
        if not self.anchored:
            sizes["embedding"] = (self.classes, 1, *self.input_shape[1:])
        for shape in self.layers:
            prefix = f"layers.{shape.index}."
            sizes[prefix + "weight"] = (shape.out_channels, shape.in_channels, 3, 3)
            sizes[prefix + "bias"] = (shape.out_channels,)
            sizes[prefix + "running_mean"] = sizes[prefix + "running_var"] = (shape.in_channels,)
            if self.anchored and shape.scored:
                sizes[prefix + "anchors"] = (self.classes, shape.out_channels, *shape.grid)
                sizes[prefix + "offsets"] = (self.classes,)
        return sizes


def make_architecture(
    input_shape: Sequence[int],
    num_classes: int,
    layers: str,
    form: str = DEFAULT_FORM,
    cells: int | None = None,
    block_size: int | Iterable[int] = DEFAULT_BLOCK_SIZE,
) -> Architecture:
    """Checks the arguments of ``Network``, and returns the architecture that they describe."""
    if not isinstance(layers, str):
        raise TypeError(f"layers must be text such as '32p,64,64p', found {layers!r}")
    channels, height, width = check_input_shape(input_shape)
    cells = check_cells(form, cells)
    shapes = _parse_layers(layers, channels + (form == "embedded"), height, width)
    ends = _block_ends(check_block_size(block_size), len(shapes))
    shapes = tuple(replace(s, cells=cells or 0, scored=s.index + 1 in ends) for s in shapes)
    return Architecture((channels, height, width), check_classes(num_classes), shapes)


def check_input_shape(shape: Sequence[int]) -> tuple[int, int, int]:
    if not isinstance(shape, Sequence) or len(shape) != 3:
        raise ValueError(f"input_shape must be (channels, height, width), found {shape!r}")
    channels, height, width = (check_integer("each input_shape entry", n, 1) for n in shape)
    return channels, height, width


def check_classes(num_classes: int) -> int:
    if (classes := check_integer("num_classes", num_classes, 0)) < 2:
        raise ValueError(f"a classifier needs at least 2 classes, found {num_classes}")
    return classes


def check_cells(form: str, cells: int | None) -> int | None:
    check_choice("form", form, FORMS)
    if form == "anchored":
        return CELLS if cells is None else check_integer("cells", cells, 1)
    if cells is not None:
        raise ValueError("cells has no meaning in the embedded form: it is for form='anchored'")
    return None


def check_block_size(block_size: int | Iterable[int]) -> int | tuple[int, ...]:
    if isinstance(block_size, Iterable) and not isinstance(block_size, str):
        return tuple(check_integer("each of block_size", size, 1) for size in block_size)
    return check_integer("block_size", block_size, 1)


def _block_ends(block_size: int | tuple[int, ...], depth: int) -> set[int]:
    if isinstance(block_size, int):
        return {*range(block_size, depth, block_size), depth}
    if sum(block_size) != depth:
        raise ValueError(
            f"block_size={list(block_size)} adds up to {sum(block_size)} layers, but the network "
            f"has {depth}"
        )
    return set(accumulate(block_size))


def _parse_layers(layers: str, channels: int, height: int, width: int) -> tuple[LayerShape, ...]:
    """Turns a preset's name, or widths with ``p`` for a pool, into each layer's shape."""
    image_size = f"{height}x{width}"
    shapes: list[LayerShape] = []
    for index, item in enumerate(PRESETS.get(layers, layers).split(",")):
        match = re.fullmatch(r"\s*([1-9][0-9]*)(p?)\s*", item)
        if match is None:
            raise ValueError(
                f"layers={layers!r}: cannot read {item!r}. Give positive widths, with 'p' after "
                f"those that pool, as in '32p,64,64p', or a preset: {', '.join(PRESETS)}"
            )
        shape = LayerShape(index, channels, int(match[1]), height, width, bool(match[2]))
        if shape.size == 0:
            raise ValueError(
                f"layers={layers!r} has more pools than {image_size} images allow: layer {index} "
                f"would pool a {height}x{width} map. Remove a 'p'"
            )
        shapes.append(shape)
        channels, height, width = shape.out_channels, shape.out_height, shape.out_width
    return tuple(shapes)
