"""Gives arrays the axes (rows, channels, height, width), as images, signals or features."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..checks import as_images, as_tensor
from .table_options import Reading

Size = tuple[int, int]
_NO_SQUARE = "a square: give image_size=(height, width), or signal=True, or features=True"


def arrange(value: Any, how: Reading) -> Tensor:
    """Only images are ever guessed at."""
    given, shape = as_tensor("images", value), how.shape
    if how.features and given.ndim in (2, 4):
        shape = shape or (given[:1].numel(), 1, 1)
    elif how.signal and given.ndim in (2, 3):
        given = _channels_first(given[:, None] if given.ndim == 2 else given, how)
        shape = shape or (given.shape[1], 1, given.shape[2])
    elif how.features or (how.signal and (given.ndim != 4 or given.shape[2] > 1)):
        kind = "features=True needs (rows, features)"
        kind = kind if how.features else "signal=True needs (rows, channels, length)"
        raise ValueError(f"{kind}, found shape {tuple(given.shape)}")
    elif given.ndim == 2 and given.numel():
        rows = (given.float() if given.is_floating_point() else given).cpu().numpy()
        given = as_tensor("images", _unflatten(rows, how.size, how.channel_order))
        shape = 1 if given.ndim == 3 else 3, given.shape[-2], given.shape[-1]
    elif given.ndim == 3 and how.signal is None and shape is None and _may_be_signals(given):
        raise ValueError(
            f"an array of {tuple(given.shape)} could hold grey images or signals: give signal=True "
            "for (rows, channels, length), or signal=False for images"
        )
    return as_images(given, shape, how.pixels)


def _channels_first(signals: Tensor, how: Reading) -> Tensor:
    _, first, second = signals.shape
    if how.channel_order == "interleaved" and first == second:
        raise ValueError("these signals have as many channels as steps: transpose them yourself")
    if how.channel_order is None and how.shape is None and first >= 2 * second:
        raise ValueError(
            f"signals of {tuple(signals.shape)} could have {first} channels or {second}: give "
            "channel_order='interleaved' for (rows, length, channels), or 'planar' for (rows, "
            "channels, length)"
        )
    return signals.mT if how.channel_order == "interleaved" and first > 1 else signals


def _may_be_signals(given: Tensor) -> bool:
    short, long = sorted(given.shape[1:])
    some = given[:256].float()
    most = 1 if given.is_floating_point() else 255
    are_pixels = given.numel() and some.min() >= 0 and some.max() <= most
    return 1 < short < long and not (are_pixels and short > 4 and long <= 4 * short)


def fits(count: int, size: Size | None) -> bool:
    """Tells whether ``count`` values make a grey or a colour image."""
    planes = [count // channels for channels in (1, 3) if count > 0 and count % channels == 0]
    return any(n == (math.prod(size) if size else math.isqrt(n) ** 2) for n in planes)


def wanted(size: Size | None) -> str:
    return "{}x{}".format(*size) if size else _NO_SQUARE


def _unflatten(rows: NDArray[Any], size: Size | None, order: str | None) -> NDArray[Any]:
    """Returns the images, as (B, H, W) or (B, 3, H, W)."""
    if not fits(count := rows.shape[1], size):
        raise ValueError(f"the array has shape {rows.shape}: {count} pixels are not {wanted(size)}")
    grey = count == (math.prod(size) if size else math.isqrt(count) ** 2)
    size = size or (math.isqrt(count if grey else count // 3),) * 2
    if grey:
        return rows.reshape(-1, *size)
    views = {
        "planar": rows.reshape(-1, 3, *size),
        "interleaved": rows.reshape(-1, *size, 3).transpose(0, 3, 1, 2),
    }
    if order is None:  # the right reading is the smoother
        rough = {name: _roughness(view[:: -(-len(view) // 256)]) for name, view in views.items()}
        order = min(rough, key=rough.__getitem__)
        if rough[order] > 0.9 * max(rough.values()):
            raise ValueError(
                "the array has colour pixels in an unclear order: give channel_order='planar' for "
                "all the reds first, or 'interleaved' for each pixel's three together"
            )
    return views[order]


def _roughness(images: NDArray[Any]) -> float:
    return float(sum(np.abs(np.diff(images.astype(np.float32), axis=a)).sum() for a in (2, 3)))
