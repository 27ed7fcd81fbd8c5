"""Chooses the settings of ``recipe="fast"`` from the data, by the rule in docs/recipes.md."""

import math
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, Final

from ..checks import check_integer
from ..checks.scale import MOST_COLOURS
from ..data.inspection import flips
from ..data.splits.base import Split
from ..method.architecture import make_architecture

IMAGES_SEEN: Final = 200_000  # in a run of the default length, whose first layers are 32 wide
FOR_FEATURES: Final = "64fc,64fc"
LONGEST_BLOCK: Final = 4  # so that no window is over five layers
FIXED: Final[dict[str, Any]] = {
    **{"form": "anchored", "cells": 2, "smoothing": 0.1, "crop_padding": "reflect"},
    **{"optimizer": "muon", "lr": 4e-3, "anchor_lr_scale": 12.0, "warmup": 0.05, "shortcuts": True},
}
# A frozen layer that whitens goes in front of the usual six. The first block then takes in four of
# them, since the lower a loss sits, the more accuracy it costs.
WHITENED: Final = dict(whiten=True, freeze=1, block_size=(5, 2), window=5, anchor_lr_scale=6.0)  # noqa: C408
LONG_RUN: Final = 500_000  # images seen, from which that network takes larger steps
LARGER_STEPS: Final = {"lr": 5e-3, "momentum": 0.7}


def fast(given: Mapping[str, Any], data: Split, on_gpu: bool) -> dict[str, Any]:
    """Returns the settings. Each follows from those before it, whether the rule or the user chose
    them."""
    signal = bool(given.get("signal"))
    shape = data.input_shape[:: 2 if signal else 1]
    count, side = data.size(), min(shape[1:])
    epochs = given.get("epochs", _clip(round(IMAGES_SEEN / count), 2, 100))
    seen = check_integer("epochs", epochs, 1) * count
    whitened = not signal and _takes_whitening_layer(given, shape, seen)
    long = whitened and seen >= LONG_RUN
    batch_size = _clip(2 ** int(math.log2(seen / 1000)), 16, 256 if long else 128)
    batch_size = given.get("batch_size", batch_size * (2 if on_gpu else 1))
    features = shape[1:] == (1, 1)
    layers = FOR_FEATURES if features else (_signal_layers if signal else choose_layers)(side, seen)
    layers = given.get("layers", layers)
    if whitened:
        layers = f"{16 if data.input_shape[0] == 1 else 32},{layers}"
    depth = len(make_architecture(shape, 2, layers).layers)
    blocks = given.get("block_size", WHITENED["block_size"] if whitened else choose_blocks(depth))
    tops = make_architecture(shape, 2, layers, block_size=blocks).tops
    shifts = signal or shape[0] <= MOST_COLOURS
    flipping = given["flip"] if "flip" in given else not (signal or features) and may_flip(data)
    views = epochs / (2 if flipping else 1)  # how often each image would be seen just as it is
    fixed = FIXED | (WHITENED if whitened else {}) | (LARGER_STEPS if long else {})
    group = 64 if side <= 32 or (signal and side <= 1024) else 32 if side <= 64 else 16
    return fixed | {
        "epochs": epochs,
        "batch_size": batch_size,
        "group_size": min(batch_size, group),
        "layers": layers,
        "block_size": blocks,
        "decode_layers": [len(tops) - 1],
        "flip": "alternate" if flipping else False,
        "mirror": bool(flipping),
        "crop": 0 if views < 4 or not shifts else round(side / (16 if views < 16 else 8)),
        "weight_decay": round(min(0.1, 1.5 / math.sqrt(data.steps(batch_size) * epochs)), 4),
    }


def may_flip(data: Split) -> bool:
    """Tells whether a mirror keeps the classes. A feature map has no mirror image."""
    return data.input_shape[0] <= MOST_COLOURS and flips.mirror_keeps_class(*data.sample())


def _takes_whitening_layer(given: Mapping[str, Any], shape: Sequence[int], seen: int) -> bool:
    """Tells whether the layer pays. It must not shift layers that the user has counted."""
    counted = given.keys() & {"layers", "block_size", "window", "freeze"}
    wanted = given.get("whiten", True) and given.get("rule", "df-o") == "df-o"
    fits = shape[0] <= MOST_COLOURS and 16 <= min(shape[1:]) < 64 and _width(seen) > 16
    return bool(wanted and fits and not counted)


def _width(seen: int) -> int:
    return 16 * _clip(round(2 * (seen / IMAGES_SEEN) ** 0.6), 1, 8)


def choose_layers(side: int, seen: int) -> str:
    """Returns three pairs of layers. Larger images are first pooled down by narrow layers."""
    width = _width(seen)
    pools = max(0, int(math.log2(side / 4)))
    middle = max(48, 2 * width)
    last = 2 * middle if pools > 2 else middle
    stem = [f"{max(16, width // 32 * 16)}p"] * (pools - 3)
    pairs = [[f"{w}{'p' * (i < pools)}", str(w)] for i, w in enumerate((width, middle, last))]
    if width == 16:  # so narrow a second layer costs time and loses accuracy
        pairs[0].pop()
    return ",".join(chain(stem, *pairs))


def _signal_layers(length: int, seen: int) -> str:
    """Returns six layers of five taps. A long signal is first taken down fourfold at a time."""
    width, stem = 2 * _width(seen), []
    while length > 128:
        stem.append(f"{max(32, width // 2)}k9s2p")
        length //= 4
    pools = max(0, int(math.log2(length / 4)))
    widths = enumerate((width, 2 * width, 2 * width))
    return ",".join([*stem, *(f"{w}k5,{w}k5{'p' * (i < pools)}" for i, w in widths)])


def choose_blocks(depth: int) -> tuple[int, ...]:
    """Returns the sizes of the fewest blocks that stay short, and at least two, longest first."""
    count = min(depth, max(2, -(-depth // LONGEST_BLOCK)))
    return tuple(len(range(first, depth, count)) for first in range(count))


def _clip(value: int, least: int, most: int) -> int:
    return max(least, min(value, most))
