"""Notices pixels on another scale than those that a network was trained on."""

import math
import warnings
from collections.abc import Sequence
from statistics import fmean
from typing import Final, NamedTuple

import torch
from torch import Tensor

MOST_COLOURS: Final = 4  # more channels make a feature map
LOOKED_AT: Final = 32  # images of a batch


class Scale(NamedTuple):
    mean: float
    spread: float
    unit_range: bool  # they go from 0 to 1, once uint8 is divided by 255

    @staticmethod
    def of_channels(
        means: Sequence[float], variances: Sequence[float], unit_range: bool
    ) -> "Scale":
        """Pools the channels' statistics. The spread is 0 if they still have their first values."""
        unit_range = unit_range and len(means) <= MOST_COLOURS
        if not any(means) and set(variances) == {1}:
            return Scale(0, 0, unit_range)
        mean = fmean(means)
        variance = fmean(variances) + fmean((each - mean) ** 2 for each in means)
        return Scale(mean, math.sqrt(variance), unit_range)


def in_unit_range(images: Tensor) -> bool:
    """Tells whether these are pixels from 0 to 1. A feature map never counts as such."""
    if not images.is_floating_point():
        return True
    return (
        images.shape[1] <= MOST_COLOURS and float(images.amin()) >= 0 and float(images.amax()) <= 1
    )


def scale_of(images: Tensor) -> Scale:
    some = images[:: -(-len(images) // LOOKED_AT)]
    full = 255 if some.dtype == torch.uint8 else 1
    pixels = some.float()
    mean = pixels.mean()
    spread = torch.linalg.vector_norm(pixels - mean) / pixels.numel() ** 0.5
    return Scale(float(mean) / full, float(spread) / full, in_unit_range(some))


def warn_of_scale(trained: Scale, found: Scale, stacklevel: int) -> None:
    """Warns if images are scaled unlike the training images. Images differ among themselves, so
    their spread must differ tenfold, unless only one of the two sets lies within 0 to 1."""
    if not (trained.spread and found.spread):
        return
    factor = max(found.spread / trained.spread, trained.spread / found.spread)
    shift = abs(found.mean - trained.mean) / trained.spread
    if trained.unit_range != found.unit_range and (factor > 1.5 or shift > 0.5):
        ranges = "beyond 0 to 1", "from 0 to 1 (or uint8)"
        gap = f"{ranges[trained.unit_range]}, and these are {ranges[found.unit_range]}"
    elif factor > 10:
        way = "narrower" if found.spread > trained.spread else "wider"
        gap = f"with a spread over ten times {way} than these have"
    else:
        return
    warnings.warn(
        f"the network was trained on pixels {gap}: scale them as the training images were scaled",
        stacklevel=stacklevel + 1,
    )


def scale_binary(images: Tensor) -> Tensor:
    """Makes 1 white in each image whose pixels were stored as the integers 0 and 1."""
    values = images.flatten(1)
    binary = (values.amin(dim=1) >= 0) & (values.amax(dim=1) <= _one(images))
    return torch.where(binary[:, None, None, None], images * 255, images)


def _one(images: Tensor) -> float:
    return 1 if images.dtype == torch.uint8 else 1.001 / 255


def is_binary(images: Tensor) -> bool:
    """Tells whether the pixels were stored as the integers 0 and 1, which would both read
    as black."""
    return bool(images.amin() >= 0 and images.amax() <= _one(images))
