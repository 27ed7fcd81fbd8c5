"""Implements Muon (Jordan et al., 2024), which makes a weight's momentum nearly orthogonal."""

from typing import Final

from torch import Tensor

# It takes three steps of a quintic Newton-Schulz iteration, with Muon's published coefficients.
STEPS: Final = 3
A, B, C = 3.4445, -4.7750, 2.0315
TINY: Final = 1e-30  # a squared norm under this counts as zero


def orthogonalise(direction: Tensor) -> Tensor:
    """Moves the singular values of a weight's direction, as (C_out, 9 C_in), towards 1."""
    x = direction.flatten(1)
    x = x / (x.square().sum() + TINY).sqrt()
    for _ in range(STEPS):
        gram = x @ x.T
        x = A * x + (B * gram + C * gram @ gram) @ x
    return x.view(direction.shape)
