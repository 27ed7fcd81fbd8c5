"""Holds the shapes of a network's layers, parsed from text such as ``"32p,64,64p"``."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Final

from ..checks import check_choice, check_integer
from .geometry import CHANNEL_MULTIPLE, Geometry, pad_channels

FORMS: Final = ("embedded", "anchored")
DEFAULT_FORM: Final = "embedded"
DEFAULT_LAYERS: Final = "default"
DEFAULT_BLOCK_SIZE: Final = 1
CELLS: Final = 4
PRESETS: Final = {"default": "32p,64p,128,128", "paper": "64,64p,128,128,128p,256,256,256p,256,256"}


def layer_of(tensor: str) -> int:
    """Returns the layer of a name in ``Network.state_dict``. The embedding is the first layer's."""
    return 0 if tensor == "embedding" else int(tensor.split(".")[1])


@dataclass(frozen=True, kw_only=True)
class LayerShape(Geometry):
    """Gives a convolution its place in a network, and its part in the method."""

    index: int
    cells: int = 0  # along each side, at most; 0 in the embedded form
    scored: bool = True  # it ends a block, so it has a goodness and a loss

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Takes pickles of the first three releases too, which lack ``planar``."""
        planar = _reads_planes(state["index"], state["in_channels"], state.get("cells", 0))
        vars(self).update({"planar": planar} | state)

    @property
    def colours(self) -> int:
        """Returns how many of the first layer's input channels are the image's."""
        return self.in_channels - (not self.cells)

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
        """Pads ``features`` to an odd number of lines, so that images use other cache sets."""
        return pad_channels(self.features) | CHANNEL_MULTIPLE


def _reads_planes(index: int, in_channels: int, cells: int) -> bool:
    """A first layer reads planes, unless it has many channels and no label's among them."""
    return index == 0 and not (cells and in_channels >= CHANNEL_MULTIPLE)


@dataclass(frozen=True)
class Architecture:
    """Holds everything that fixes the shapes of a network's tensors."""

    input_shape: tuple[int, int, int]
    classes: int
    layers: tuple[LayerShape, ...]

    @property
    def text(self) -> str:
        """Returns the layers as ``Network`` takes them, and never a preset, which may change."""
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
            sizes[prefix + "weight"] = shape.weight_shape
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
    cells = check_cells(form, cells) or 0
    shapes = _parse_layers(layers, channels + (not cells), height, width, cells)
    ends = _block_ends(check_block_size(block_size), len(shapes))
    shapes = tuple(replace(s, scored=s.index + 1 in ends) for s in shapes)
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


def _parse_layers(
    layers: str, channels: int, height: int, width: int, cells: int
) -> tuple[LayerShape, ...]:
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
        sizes = channels, int(match[1]), height, width, bool(match[2])
        shape = LayerShape(*sizes, _reads_planes(index, channels, cells), index=index, cells=cells)
        if shape.size == 0:
            raise ValueError(
                f"layers={layers!r} has more pools than {image_size} images allow: layer {index} "
                f"would pool a {height}x{width} map. Remove a 'p'"
            )
        shapes.append(shape)
        channels, height, width = shape.out_channels, shape.out_height, shape.out_width
    return tuple(shapes)
