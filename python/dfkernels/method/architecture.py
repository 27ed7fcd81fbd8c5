"""The shapes of a network's layers, parsed from text such as ``"32p,64,64p"``."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

from ..checks import check_integer

PRESETS: Final = {
    "default": "32p,64p,128,128",
    "paper": "64,64p,128,128,128p,256,256,256p,256,256",
}

# Kernels keep channels last and pad them to one 64-byte line of float32.
CHANNEL_MULTIPLE: Final = 16


def pad_channels(channels: int) -> int:
    return -(-channels // CHANNEL_MULTIPLE) * CHANNEL_MULTIPLE


@dataclass(frozen=True)
class LayerShape:
    """One layer. ``height`` and ``width`` are those of its input."""

    index: int
    in_channels: int
    out_channels: int
    height: int
    width: int
    pool: bool

    @property
    def out_height(self) -> int:
        return self.height // 2 if self.pool else self.height

    @property
    def out_width(self) -> int:
        return self.width // 2 if self.pool else self.width

    @property
    def in_padded(self) -> int:
        """The first layer reads the image and the embedding in place, so it pads nothing."""
        return pad_channels(self.in_channels) if self.index else self.in_channels

    @property
    def out_padded(self) -> int:
        return pad_channels(self.out_channels)

    @property
    def size(self) -> int:
        """How many values a row's goodness is the mean of."""
        return self.out_height * self.out_width * self.out_channels

    @property
    def stored(self) -> tuple[int, int, int]:
        """The shape in which the kernels store one row of the output."""
        return self.out_height, self.out_width, self.out_padded


@dataclass(frozen=True)
class Architecture:
    """All that fixes the shapes of a network's tensors."""

    input_shape: tuple[int, int, int]
    classes: int
    layers: tuple[LayerShape, ...]

    @property
    def text(self) -> str:
        """The layers as ``Network`` takes them; never a preset's name, which may be retuned."""
        return ",".join(f"{shape.out_channels}{'p' * shape.pool}" for shape in self.layers)

    def tensor_shapes(self) -> dict[str, tuple[int, ...]]:
        """By the names of ``Network.state_dict``."""
        sizes: dict[str, tuple[int, ...]] = {"embedding": (self.classes, 1, *self.input_shape[1:])}
        for shape in self.layers:
            prefix = f"layers.{shape.index}."
            sizes[prefix + "weight"] = (shape.out_channels, shape.in_channels, 3, 3)
            sizes[prefix + "bias"] = (shape.out_channels,)
            sizes[prefix + "running_mean"] = sizes[prefix + "running_var"] = (shape.in_channels,)
        return sizes


def make_architecture(input_shape: Sequence[int], num_classes: int, layers: str) -> Architecture:
    """From the arguments of ``Network``, which it checks."""
    if not isinstance(layers, str):
        raise TypeError(f"layers must be text such as '32p,64,64p', found {layers!r}")
    if not isinstance(input_shape, Sequence) or len(input_shape) != 3:
        raise ValueError(f"input_shape must be (channels, height, width), found {input_shape!r}")
    channels, height, width = (check_integer("each input_shape entry", n, 1) for n in input_shape)
    shapes = _parse_layers(layers, channels + 1, height, width)  # the last is the label's embedding
    classes = check_integer("num_classes", num_classes, 0)
    if classes < 2:
        raise ValueError(f"a classifier needs at least 2 classes, found {num_classes}")
    return Architecture((channels, height, width), classes, shapes)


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
