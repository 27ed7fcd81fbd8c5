"""Holds the shapes of a network's layers, parsed from text such as ``"32p,64,64p"``."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Final

from ..checks import check_choice, check_integer
from .geometry import CHANNEL_MULTIPLE, MOST_TAPS, Geometry, pad_channels
from .layers import Conv, Dense, Layers, geometry_of, parse, spell

FORMS: Final = ("embedded", "anchored")
DEFAULT_FORM: Final = "embedded"
DEFAULT_LAYERS: Final = "default"
DEFAULT_BLOCK_SIZE: Final = 1
CELLS: Final = 4
BY_CLASS: Final = "embedding", "anchors", "offsets"  # the tensors that have a row for each class


def layer_of(tensor: str) -> int:
    """Returns the layer of a name in ``Network.state_dict``. The embedding is the first layer's."""
    return 0 if tensor == "embedding" else int(tensor.split(".")[1])


@dataclass(frozen=True, kw_only=True)
class LayerShape(Geometry):
    """Gives a convolution its place in a network, and its part in the method."""

    index: int
    cells: int = 0  # along each side, at most; 0 in the embedded form
    scored: bool = True  # it ends a block, so it has a goodness and a loss
    dense: bool = False
    signal: bool = False  # the network's input is one

    @property
    def weight_shape(self) -> tuple[int, ...]:
        """Returns the shape that PyTorch's layer of this kind gives its weight."""
        shape = super().weight_shape
        if self.dense:
            return shape[0], math.prod(shape[1:])
        return (*shape[:2], shape[3]) if self.signal else shape

    @property
    def layer(self) -> Conv | Dense:
        if self.dense:
            return Dense(self.out_channels)
        kernel = self.kernel_width if self.signal else self.kernel
        return Conv(self.out_channels, kernel, self.stride_width, self.pool, self.depthwise)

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
        return pad_channels(self.features, self.channel_multiple) | self.channel_multiple


@dataclass(frozen=True)
class Architecture:
    """Holds everything that fixes the shapes of a network's tensors."""

    input_shape: tuple[int, int, int]
    classes: int
    layers: tuple[LayerShape, ...]

    @property
    def text(self) -> str:
        """Returns the layers as ``Network`` takes them, and never a preset, which may change."""
        return spell([shape.layer for shape in self.layers])

    @property
    def signal(self) -> bool:
        return self.layers[0].signal

    @property
    def takes_images(self) -> bool:
        """Tells whether the input is neither a signal nor features, which are maps of one pixel."""
        return not self.signal and self.input_shape[1:] != (1, 1)

    @property
    def given_shape(self) -> tuple[int, ...]:
        """Returns the input's shape as users give it, which for a signal is (channels, length)."""
        return self.input_shape[:: 1 + self.signal]

    def span(self, lower: int, top: int) -> tuple[int, int]:
        """Returns how many pixels of one layer's output lie under a pixel of a higher layer's."""
        spans = [shape.span for shape in self.layers[lower + 1 : top + 1]]
        return math.prod(down for down, _ in spans), math.prod(across for _, across in spans)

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
    layers: Layers,
    form: str = DEFAULT_FORM,
    cells: int | None = None,
    block_size: int | Iterable[int] = DEFAULT_BLOCK_SIZE,
) -> Architecture:
    """Checks the arguments of ``Network``, and returns the architecture that they describe."""
    channels, height, width = check_input_shape(input_shape)
    cells, signal = check_cells(form, cells) or 0, len(input_shape) == 2
    listed, sizes = parse(layers), check_block_size(block_size)
    ends = range(sizes, len(listed), sizes) if isinstance(sizes, int) else [*accumulate(sizes)]
    if isinstance(sizes, tuple) and sum(sizes) != len(listed):
        raise ValueError(
            f"block_size={list(sizes)} adds up to {sum(sizes)} layers, but the network "
            f"has {len(listed)}"
        )
    found = _shapes_of(listed, (channels + (not cells), height, width), cells, signal)
    shapes = tuple(replace(s, scored=s.index + 1 in (*ends, len(listed))) for s in found)
    return Architecture((channels, height, width), check_classes(num_classes), shapes)


def check_input_shape(shape: Sequence[int]) -> tuple[int, int, int]:
    """Returns (channels, height, width). A signal has one line."""
    if not isinstance(shape, Sequence) or len(shape) not in (2, 3):
        raise ValueError(
            f"input_shape must be (channels, height, width) or (channels, length), found {shape!r}"
        )
    sizes = [check_integer("each input_shape entry", n, 1) for n in shape]
    return sizes[0], sizes[1] if len(sizes) == 3 else 1, sizes[-1]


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


def _shapes_of(
    layers: Sequence[Conv | Dense], size: tuple[int, int, int], cells: int, signal: bool
) -> Iterator[LayerShape]:
    (channels, height, width), text = size, spell(layers)
    for index, layer in enumerate(layers):
        own = geometry_of(layer, height, width, signal)
        own.update(signal=signal, cells=cells)
        # A first layer reads planes, unless it has many channels and no label's among them.
        is_wide = channels >= CHANNEL_MULTIPLE or own.get("depthwise")
        planar = index == 0 and not (cells and is_wide)
        shape = LayerShape(channels, height=height, width=width, planar=planar, index=index, **own)
        if shape.taps > MOST_TAPS and not shape.dense:
            raise ValueError(
                f"layers={text!r}: layer {index} has a filter of over {MOST_TAPS} taps"
            )
        if shape.depthwise and (planar or channels != shape.out_channels):
            raise ValueError(
                f"layers={text!r}: layer {index} is depthwise, so it must keep its {channels} "
                "channels, and cannot be the one that takes the label's embedding"
            )
        if shape.pool and min(shape.conv_width, 2 if signal else shape.conv_height) < 2:
            raise ValueError(
                f"layers={text!r} has more pools than {'{1}x{2}'.format(*size)} images allow: "
                f"layer {index} would pool a {shape.conv_height}x{shape.conv_width} map. "
                "Remove a 'p'"
            )
        yield shape
        channels, height, width = shape.out_channels, shape.out_height, shape.out_width
