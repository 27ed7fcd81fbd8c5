"""Recognises 8-bit and black-and-white pixels."""

from typing import Final

import torch
from torch import Tensor

MOST_COLOURS: Final = 4  # more channels make a feature map


def in_unit_range(images: Tensor) -> bool:
    """Tells whether these are pixels from 0 to 1. A feature map never counts as such."""
    if not images.is_floating_point():
        return True
    return images.shape[1] <= MOST_COLOURS and bool(images.amin() >= 0 and images.amax() <= 1)


def are_binary(images: Tensor) -> Tensor:
    """Marks the images that were stored as the integers 0 and 1, which would both read as black."""
    values, one = images.flatten(1), 1 if images.dtype == torch.uint8 else 1.001 / 255
    return (values.amin(dim=1) >= 0) & (values.amax(dim=1) <= one)


def is_binary(images: Tensor) -> bool:
    return bool(are_binary(images).all() and images.any())


def scale_binary(images: Tensor) -> Tensor:
    return torch.where(are_binary(images)[:, None, None, None], images * 255, images)
