"""Tests whether a mirror image keeps its class, as a photograph's does and a digit's does not."""

import math
from typing import Final

import torch
import torch.nn.functional as F
from torch import Tensor

KEPT: Final = 0.85
# A class is compared with the others if the sample has LEAST_IMAGES of it. An effect is clear at
# CLEAR standard errors, and two classes are twins only if four effects are clear at once.
LEAST_IMAGES, CLEAR = 4, 2.0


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
    kept = clear and flipped.mean() >= KEPT * plain.mean()
    return bool(kept) and not mirror_twins(images, labels)


def mirror_twins(images: Tensor, labels: Tensor) -> tuple[int, int] | None:
    """Returns two classes that a mirror turns into each other, such as "b" and "d", if any do.

    The images of each must be nearer to their own class's mean edges than to the other's, and their
    mirror images nearer to the other's. A small pair would not show in an average over all classes.
    """
    classes, members = labels.unique(return_inverse=True)
    own = F.one_hot(members).float()
    counts = own.sum(dim=0)
    features = _edges(images)
    means = own.T @ features / counts[:, None]
    size = counts[members, None]
    without = (size * means[members] - features) / (size - 1).clamp_min(1)

    def clearness(x: Tensor) -> Tensor:
        """Returns for each (class, other) the t statistic of how much nearer x is to its class."""
        gaps = torch.cdist(x, means).square() - (x - without).square().sum(dim=1, keepdim=True)
        mean = own.T @ gaps / counts[:, None]
        squares = own.T @ (gaps - mean[members]).square()
        return mean / (squares / (counts * (counts - 1)).clamp_min(1)[:, None] + 1e-12).sqrt()

    turned = torch.minimum(clearness(features), -clearness(_edges(images.flip(3))))
    turned[counts < LEAST_IMAGES] = 0
    # Among many small classes, some pair would pass by chance. This allowance covers the largest
    # chance effects that we measured on noise and on photographs, with up to 100 classes.
    chance = max(0, math.log(len(classes)) - CLEAR) * (LEAST_IMAGES / counts).sqrt()
    turned -= chance[:, None]
    both = torch.minimum(turned, turned.T).fill_diagonal_(0)
    first, second = divmod(int(both.argmax()), len(classes))
    return (int(classes[first]), int(classes[second])) if both.max() > CLEAR else None


def _edges(images: Tensor) -> Tensor:
    """Returns the strength of edges in four directions, on a grid of 4 by 4, for each image."""
    grey = F.adaptive_avg_pool2d(images.mean(dim=1, keepdim=True, dtype=torch.float32), 17)
    a, b, c, d = grey[..., :-1, :-1], grey[..., :-1, 1:], grey[..., 1:, :-1], grey[..., 1:, 1:]
    edges = torch.cat([a - d, b - c, (a + b - c - d) / 2, (a + c - b - d) / 2], dim=1).abs()
    return F.normalize(F.avg_pool2d(edges, 4).flatten(1), dim=1)
