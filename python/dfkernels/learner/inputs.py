"""Keeps any one sample from deciding a learner's units or its statistics."""

import math
from typing import Any, Final

import torch
from torch import Tensor

from ..input_stage import EPSILON, REACH

FIRST_SAMPLES: Final = 16  # from which a new network takes its input stage
LARGEST_SIZE: Final = 3.0  # of a sample that is learned: its root mean square, once normalised
TINY: Final = 1e-30


def note_units(table: Tensor, ranges: Tensor, sample: Tensor) -> None:
    """Puts a sample's range last in ``ranges`` (channels, 2, samples so far), and sets the offsets
    and the gains in the stage's ``table``. A median and a second largest ignore one glitch."""
    ranges[..., -1] = torch.stack(sample[0].flatten(1).aminmax(dim=1), dim=1)
    lows, highs = ranges.unbind(1)
    table[0] = offsets = ((lows + highs) / 2).median(dim=1).values
    extents = torch.maximum(highs - offsets[:, None], offsets[:, None] - lows).sort().values
    second = extents[:, max(extents.shape[1] - 2, 0)]
    reaches = torch.where(second > 0, second, extents[:, -1])
    table[1] = torch.where(reaches > TINY, REACH / reaches, 1)


def bound(values: Any, mean: Any, variance: Any) -> Any:
    """Draws an outsized sample towards the mean. Its shape stays, so a narrow spike survives."""
    gaps = values - mean
    size = float((gaps * gaps / (variance + EPSILON)).sum())
    most = LARGEST_SIZE**2 * math.prod(values.shape)
    return values if size <= most else mean + (most / size) ** 0.5 * gaps
