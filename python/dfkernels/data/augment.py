"""Crops and flips a whole batch at random, in one gather, and rotates it."""

import functools
import math
from typing import Final

import torch
import torch.nn.functional as F
from torch import Tensor

from ..device_copy import upload

PADDINGS: Final = ("zeros", "reflect")
# This is a value to pad with, or one for each channel as (C, 1, 1), or None to reflect the image.
Padding = Tensor | int | None


ANGLES: Final = 1024  # steps on either side of upright


def augment(
    images: Tensor,
    crop: int,
    flip: bool | Tensor,
    seed: int,
    padding: Padding = 0,
    rotate: float = 0,
) -> Tensor:
    """Pads by ``crop`` pixels and cuts the same size out at random; mirrors half of the images,
    or those that a mask ``flip`` marks; and rotates each by up to ``rotate`` degrees."""
    if not (crop or rotate) and flip is False:
        return images
    cuts = upload(draw_cuts(len(images), crop, flip, seed), images.device)
    return rotated(cut(images, cuts, crop, padding), cuts[2], rotate, padding)


def draw_cuts(count: int, crop: int, flip: bool | Tensor, seed: int) -> Tensor:
    """Returns (3, count): each image's shift down; its shift across, which counts on past the last
    if the image is mirrored; and its angle."""
    generator = torch.Generator().manual_seed(seed)
    cuts = torch.randint(2 * crop + 1, (2, count), generator=generator)
    if flip is not False:
        chosen = torch.rand(count, generator=generator) < 0.5 if flip is True else flip
        cuts[1].add_(chosen, alpha=2 * crop + 1)
    return torch.cat([cuts, torch.randint(-ANGLES, ANGLES + 1, (1, count), generator=generator)])


def rotated(images: Tensor, angles: Tensor, most: float, padding: Padding) -> Tensor:
    """Rotates images about their centres, bilinearly. 8-bit pixels stay 8-bit."""
    if not most:
        return images
    radians, aspect = angles * (math.radians(most) / ANGLES), images.shape[2] / images.shape[3]
    cos, sin, zero = radians.cos(), radians.sin(), torch.zeros_like(radians)
    matrices = torch.stack([cos, -sin * aspect, zero, sin / aspect, cos, zero], dim=1)
    grid = F.affine_grid(matrices.view(-1, 2, 3), list(images.shape), align_corners=False)
    ground, mode = (0, "reflection") if padding is None else (padding, "zeros")
    found = F.grid_sample(images.float() - ground, grid, "bilinear", mode, False) + ground
    return (found if images.is_floating_point() else found.round()).to(images.dtype)


def cut(images: Tensor, cuts: Tensor, crop: int, padding: Padding) -> Tensor:
    """Applies what ``draw_cuts`` gave. All of it runs on the images' device."""
    count, channels, height, width = images.shape
    lines, columns = _places(height, width, crop, padding is None, images.device)
    source = images
    if crop and padding is not None:
        source = images.new_empty(count, channels, height + 2 * crop, width + 2 * crop)
        source[:] = padding
        source[..., crop:-crop, crop:-crop] = images
    places = (lines[cuts[0], :, None] + columns[cuts[1], None]).view(count, 1, -1)
    return source.flatten(2).gather(2, places.expand(-1, channels, -1)).view(images.shape)


@functools.cache  # a CUDA graph may point to them
def _places(
    height: int, width: int, crop: int, reflects: bool, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Returns where each line starts in the source, and each column, for every cut."""
    shifts = torch.arange(2 * crop + 1)[:, None]
    down = shifts if height > 1 else torch.full_like(shifts, crop)  # a signal has one axis
    ys, xs, pitch = down + torch.arange(height), shifts + torch.arange(width), width + 2 * crop
    if reflects:
        ys, xs, pitch = _reflect(ys - crop, height), _reflect(xs - crop, width), width
    return upload(ys * pitch, device), upload(torch.cat([xs, xs.flip(1)]), device)


def _reflect(places: Tensor, size: int) -> Tensor:
    """Mirrors places outside a side of this ``size`` about its first or its last pixel."""
    return size - 1 - (size - 1 - places.abs()).abs()


def alternate_flips(count: int, seed: int, epoch: int) -> Tensor:
    """Marks a random half of the images, and in the next epoch the other half, so that no two
    epochs in a row repeat an image (Jordan, arXiv:2404.00498)."""
    halves = torch.randint(2, (count,), generator=torch.Generator().manual_seed(seed))
    return (halves + epoch) % 2 == 1
