"""Ends a GPU's step under Muon with PyTorch's matrix products, from the kernels' directions.

Newton-Schulz multiplies the direction X from the left by polynomials in X X', so it can run on that
small square matrix alone. X is then read twice and not six times, and layers of one width share
their launches.
"""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from ..method.muon import STEPS, TINY, A, B, C
from .operands import Parameters


@torch.no_grad()
def move_weights(layers: Sequence[Parameters]) -> None:
    """Moves the weights of these layers, which share their rate and their decay."""
    step_state, first = layers[0].step_state, layers[0].weight
    # A fault stops the step without asking the device.
    rate = step_state.rate[2] * first.lr_scale * (step_state.fault == 0)
    by_width: dict[int, list[tuple[Tensor, Tensor]]] = defaultdict(list)
    for layer in layers:
        weight, direction = layer.weight.value, layer.weight.direction
        assert direction is not None
        by_width[len(weight)].append((weight.flatten(1), direction.flatten(1)))
    keep = 1 - rate * first.decay
    with torch.autocast("cuda" if rate.is_cuda else "cpu", enabled=False):
        for pairs in by_width.values():
            factors = -rate * left_factors(torch.stack([x @ x.T for _, x in pairs]))
            for (weight, x), factor in zip(pairs, factors, strict=True):
                (weight.mul_(keep) if first.decay else weight).addmm_(factor, x)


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
