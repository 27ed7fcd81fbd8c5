"""Defines the layers that a user lists for a ``Network``, and their spelling as text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Final

from ..checks.values import check_flag, check_integer

PRESETS: Final = {"default": "32p,64p,128,128", "paper": "64,64p,128,128,128p,256,256,256p,256,256"}
_SPELLING: Final = re.compile(
    r"([1-9]\d*)(?:(fc)|(?:k(\d+)(?:x(\d+))?)?(?:s(\d+))?(dw)?(p)?)", re.A
)


@dataclass(frozen=True)
class Conv:
    """A convolution, with batch norm before it and ReLU after it. Its padding is ``kernel // 2``.

    Args:
        channels: of its output.
        kernel: an odd side, or (height, width). On a signal it is the filter's length.
        stride: 1 or 2.
        pool: adds a max pool of two pixels along each axis.
        depthwise: filters each channel alone, so ``channels`` must be those of its input.
    """

    channels: int
    kernel: int | tuple[int, int] = 3
    stride: int = 1
    pool: bool = False
    depthwise: bool = False

    def __post_init__(self) -> None:
        given = self.kernel if isinstance(self.kernel, Sequence) else (self.kernel,) * 2
        sides = tuple(check_integer("kernel", side, 1) for side in given)
        if len(sides) != 2 or not sides[0] % 2 == sides[1] % 2 == 1:
            raise ValueError(f"kernel must be an odd side, or two of them, found {self.kernel!r}")
        if check_integer("stride", self.stride, 1) > 2:
            raise ValueError(f"stride must be 1 or 2, found {self.stride}")
        vars(self).update(
            channels=check_integer("channels", self.channels, 1),
            kernel=sides[0] if sides[0] == sides[1] else sides,
            stride=int(self.stride),
            pool=check_flag("pool", self.pool),
            depthwise=check_flag("depthwise", self.depthwise),
        )

    def __str__(self) -> str:
        kernel = self.kernel if isinstance(self.kernel, int) else "{}x{}".format(*self.kernel)
        sizes = f"k{kernel}" * (kernel != 3) + "s2" * (self.stride == 2)
        return f"{self.channels}{sizes}{'dw' * self.depthwise}{'p' * self.pool}"


@dataclass(frozen=True)
class Dense:
    """A layer on the flattened input, with batch norm of each channel before it and ReLU after."""

    features: int

    def __post_init__(self) -> None:
        vars(self).update(features=check_integer("features", self.features, 1))

    def __str__(self) -> str:
        return f"{self.features}fc"


Layers = str | Sequence[Conv | Dense]


def geometry_of(layer: Conv | Dense, height: int, width: int, signal: bool) -> dict[str, Any]:
    """Returns the fields of a ``LayerShape`` that a layer sets, on a map of this size."""
    if isinstance(layer, Dense):
        own: dict[str, Any] = {"out_channels": layer.features, "dense": True}
        sizes = {"kernel": (height, width), "stride": (height, width), "padding": (0, 0)}
    else:
        own = {"out_channels": layer.channels, "pool": layer.pool, "depthwise": layer.depthwise}
        if signal and not isinstance(layer.kernel, int):
            raise ValueError(
                f"a signal has one axis, so a kernel of {layer.kernel} does not fit it"
            )
        side: Any = layer.kernel
        down, across = (1 if signal else side, side) if isinstance(side, int) else side
        stride = 1 if signal else layer.stride, layer.stride
        sizes = {"kernel": (down, across), "stride": stride, "padding": (down // 2, across // 2)}
    for name, (down, across) in sizes.items():
        own |= {f"{name}_height": down, f"{name}_width": across}
    return own


def spell(layers: Layers) -> str:
    return layers if isinstance(layers, str) else ",".join(map(str, parse(layers)))


def parse(layers: Layers) -> list[Conv | Dense]:
    if isinstance(layers, str):
        return [_read(layers, item.strip()) for item in PRESETS.get(layers, layers).split(",")]
    kinds = {type(each) for each in layers} if isinstance(layers, Sequence) else set()
    if kinds and kinds <= {Conv, Dense}:
        return list(layers)
    raise TypeError(
        f"layers must be text such as '32p,64,64p', or a list of Conv and Dense, found {layers!r}"
    )


def _read(layers: str, item: str) -> Conv | Dense:
    if (match := _SPELLING.fullmatch(item)) is None:
        raise ValueError(
            f"layers={layers!r}: cannot read {item!r}. Give positive widths, each with any of k5 "
            "or k1x7 for a kernel, s2, dw and p, in that order, or with fc for a dense one, as in "
            f"'32k5s2,32dw,64k1p,128fc'; or a preset: {', '.join(PRESETS)}"
        )
    width, dense, down, across, stride, depthwise, pool = match.groups()
    kernel = int(down or 3), int(across or down or 3)
    options = kernel, int(stride or 1), bool(pool), bool(depthwise)
    return Dense(int(width)) if dense else Conv(int(width), *options)
