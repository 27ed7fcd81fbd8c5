"""Tests whether a mirror image keeps its class, as a photograph's does and a digit's does not."""

from typing import Final

import torch
import torch.nn.functional as F
from torch import Tensor

KEPT: Final = 0.85


def mirror_keeps_class(images: Tensor, labels: Tensor) -> bool:
    """Fits a linear classifier of edges to half of the images. On the other half, mirror images
    must keep most of its evidence for the true class. With no clear evidence, the answer is no."""
    half = len(labels) // 2
    if half < 16:
        return False
    targets = F.one_hot(labels).float()
    targets -= targets[:half].mean(dim=0)
    features, mirrored = _edges(images), _edges(images[half:].flip(3))
    centre, spread = features[:half].mean(dim=0), features[:half].std() + 1e-9
    seen, *unseen = ((x - centre) / spread for x in (features[:half], features[half:], mirrored))
    ridge = half * torch.eye(seen.shape[1])
    weights = torch.linalg.solve(seen.T @ seen + ridge, seen.T @ targets[:half])
    plain, flipped = ((x @ weights * targets[half:]).sum(dim=1) for x in unseen)
    clear = plain.mean() > 3 * plain.std() / len(plain) ** 0.5
    return bool(clear and flipped.mean() >= KEPT * plain.mean())


def _edges(images: Tensor) -> Tensor:
    """Returns the strength of edges in four directions, on a grid of 4 by 4, for each image."""
    grey = F.adaptive_avg_pool2d(images.mean(dim=1, keepdim=True, dtype=torch.float32), 17)
    a, b, c, d = grey[..., :-1, :-1], grey[..., :-1, 1:], grey[..., 1:, :-1], grey[..., 1:, 1:]
    edges = torch.cat([a - d, b - c, (a + b - c - d) / 2, (a + c - b - d) / 2], dim=1).abs()
    return F.normalize(F.avg_pool2d(edges, 4).flatten(1), dim=1)
