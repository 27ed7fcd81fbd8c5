"""Fits the temperature that makes a softmax of scores into probabilities (Guo et al., 2017).

The cross-entropy is summed for a fixed list of temperatures, so batches and ranks simply add up.
"""

from typing import Final

import torch
from torch import Tensor

STEPS_AN_OCTAVE: Final = 2
TEMPERATURES: Final = [
    2 ** (step / STEPS_AN_OCTAVE) for step in range(-14 * STEPS_AN_OCTAVE, 10 * STEPS_AN_OCTAVE)
]
SIZE: Final = len(TEMPERATURES) + 2


def sums(scores: Tensor, labels: Tensor) -> Tensor:
    """Returns the ``SIZE`` sums over a batch of scores (B, K) that ``best_temperature`` needs."""
    gaps = (scores - scores.amax(dim=1, keepdim=True)).float()
    parts = torch.tensor(TEMPERATURES)[:, None, None].split(max(1, (1 << 20) // gaps.numel()))
    # Terms under exp(-40) change nothing, and would be slow denormal numbers.
    totals = [(gaps * (1 / x)).clamp_(min=-40).exp_().sum(dim=2).log().sum(dim=1) for x in parts]
    true, mean = gaps.gather(1, labels[:, None]).sum(), gaps.mean(dim=1).sum()
    return torch.cat([*totals, true[None], mean[None]]).double()


def best_temperature(totals: Tensor, images: int) -> float:
    """Smooths the labels by one image's share, so that a few images that are all right do not give
    probabilities of 1."""
    smoothing = 1 / (images + 2)
    target = (1 - smoothing) * totals[-2] + smoothing * totals[-1]
    losses = totals[:-2] - target / totals.new_tensor(TEMPERATURES)
    best = min(max(int(losses.argmin()), 1), len(losses) - 2)
    below, at, above = losses[best - 1 : best + 2].tolist()
    curve = below - 2 * at + above  # of the parabola through those three, whose lowest point counts
    shift = min(max((below - above) / (2 * curve), -1), 1) if curve > 0 else -1
    return float(TEMPERATURES[best] * 2 ** (shift / STEPS_AN_OCTAVE))
