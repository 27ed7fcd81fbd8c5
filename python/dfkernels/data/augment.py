"""Crops and flips a whole batch at random, in one gather."""

from typing import Final

import torch
import torch.nn.functional as F
from torch import Tensor

from ..device_copy import upload

PADDINGS: Final = ("zeros", "reflect")


def augment(
    images: Tensor, crop: int, flip: bool | Tensor, seed: int, padding: str = "zeros"
) -> Tensor:
    """Pads by ``crop`` pixels and cuts the same size out at random; mirrors half of the images,
    or those that a mask ``flip`` marks."""
    if not crop and flip is False:
        return images
    count, channels, height, width = images.shape
    generator = torch.Generator().manual_seed(seed)
    top, left = torch.randint(2 * crop + 1, (2, count, 1), generator=generator)
    top = top if height > 1 else torch.full_like(top, crop)  # a signal moves along its one axis
    ys, xs = top + torch.arange(height), left + torch.arange(width)
    if flip is not False:
        chosen = torch.rand(count, generator=generator) < 0.5 if flip is True else flip
        xs = torch.where(chosen[:, None], xs.flip(1), xs)
    if padding == "reflect":
        ys, xs = _reflect(ys - crop, height), _reflect(xs - crop, width)
    source = images if padding == "reflect" else F.pad(images, (crop,) * 4)
    ys, xs = upload(ys, images.device), upload(xs, images.device)
    places = (ys[:, :, None] * source.shape[3] + xs[:, None]).view(count, 1, -1)
    return source.flatten(2).gather(2, places.expand(-1, channels, -1)).view(images.shape)


def _reflect(places: Tensor, size: int) -> Tensor:
    """Mirrors places outside a side of this ``size`` about its first or its last pixel."""
    return size - 1 - (size - 1 - places.abs()).abs()


def alternate_flips(count: int, seed: int, epoch: int) -> Tensor:
    """Marks a random half of the images, and in the next epoch the other half, so that no two
    epochs in a row repeat an image (Jordan, arXiv:2404.00498)."""
    return (
        torch.randint(2, (count,), generator=torch.Generator().manual_seed(seed)) + epoch
    ) % 2 == 1
