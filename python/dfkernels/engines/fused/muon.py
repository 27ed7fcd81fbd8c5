"""Ends a fused step under Muon, from the Nesterov momentum that the update kernels have left.

Newton-Schulz multiplies the direction X from the left by polynomials in X X', so it can run on that
small square matrix alone. X is then read twice and not six times, and layers of one width share
their launches.
"""

from collections import defaultdict

import torch
from torch import Tensor

from ...method.muon import STEPS, TINY, A, B, C
from .state import TrainingState


@torch.no_grad()
def move_weights(state: TrainingState) -> None:
    step_state, options = state.step_state, state.options
    rate = (
        step_state.rate[2] * options.muon_lr_scale * (step_state.fault == 0)
    )  # without asking the device
    by_width: dict[int, list[tuple[Tensor, Tensor]]] = defaultdict(list)
    for index in state.learning:
        layer, direction = state.model.layers[index], state.direction(f"layers.{index}.weight")
        by_width[len(layer.weight)].append((layer.weight.flatten(1), direction.flatten(1)))
    keep = 1 - rate * options.weight_decay
    with torch.autocast("cuda" if rate.is_cuda else "cpu", enabled=False):
        for pairs in by_width.values():
            factors = -rate * left_factors(torch.stack([x @ x.T for _, x in pairs]))
            for (weight, x), factor in zip(pairs, factors, strict=True):
                (weight.mul_(keep) if options.weight_decay else weight).addmm_(factor, x)


def left_factors(grams: Tensor) -> Tensor:
    """Returns, for each X X', the matrix that takes X to ``orthogonalise(X)``."""
    squared_norm = grams.diagonal(dim1=1, dim2=2).sum(dim=1)[:, None, None] + TINY
    grams = grams / squared_norm
    total = grams  # until the first step
    for step in range(STEPS):
        factor = torch.baddbmm(grams, grams, grams, beta=B, alpha=C)
        factor.diagonal(dim1=1, dim2=2).add_(A)
        total = factor @ total if step else factor
        if step + 1 < STEPS:
            grams = factor @ grams @ factor
    return total * squared_norm.rsqrt()
