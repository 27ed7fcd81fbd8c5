"""Turns flat rows of pixels into images, for tables and arrays alike."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Size = tuple[int, int]


def fits(count: int, size: Size | None) -> bool:
    """Tells whether so many pixels make a grey or a colour image."""
    planes = [count // channels for channels in (1, 3) if count > 0 and count % channels == 0]
    return any(n == (math.prod(size) if size else math.isqrt(n) ** 2) for n in planes)


def wanted(size: Size | None) -> str:
    return "{}x{}".format(*size) if size else "a square: give image_size=(height, width)"


def unflatten(
    source: object, rows: NDArray[Any], size: Size | None, order: str | None
) -> NDArray[Any]:
    """Returns the images, as (B, H, W) or (B, 3, H, W)."""
    if not fits(count := rows.shape[1], size):
        raise ValueError(f"{source} has shape {rows.shape}: {count} pixels are not {wanted(size)}")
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
                f"{source} has colour pixels in an unclear order: give channel_order='planar' for "
                "all the reds first, or 'interleaved' for each pixel's three together"
            )
    return views[order]


def _roughness(images: NDArray[Any]) -> float:
    return float(sum(np.abs(np.diff(images.astype(np.float32), axis=a)).sum() for a in (2, 3)))


def shape_of(images: NDArray[Any]) -> tuple[int, int, int]:
    return 1 if images.ndim == 3 else 3, images.shape[-2], images.shape[-1]
