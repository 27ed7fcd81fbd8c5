"""Recognises 8-bit and black-and-white pixels."""

from typing import Final

import torch
from torch import Tensor

MOST_COLOURS: Final = 4  # more channels make a feature map


def in_unit_range(images: Tensor) -> bool:
    """Tells whether these are pixels from 0 to 1. A feature map never counts as such."""
    if not images.is_floating_point():
        return True
    return (
        images.shape[1] <= MOST_COLOURS and float(images.amin()) >= 0 and float(images.amax()) <= 1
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
