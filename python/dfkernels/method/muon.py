"""Implements Muon (Jordan et al., 2024), which makes a weight's momentum nearly orthogonal."""

from typing import Final

import torch
from torch import Tensor

# It takes three steps of a quintic Newton-Schulz iteration, with Muon's published coefficients.
STEPS: Final = 3
A, B, C = 3.4445, -4.7750, 2.0315
TINY: Final = 1e-30  # a squared norm under this counts as zero


def orthogonalise(direction: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Moves the singular values of a weight's direction, as (C_out, 9 C_in), towards 1. The
    products take ``dtype``."""
    x = direction.flatten(1)
    x = (x / torch.linalg.vector_norm(x).clamp_min(TINY**0.5)).to(dtype or x.dtype)
    for _ in range(STEPS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=B, alpha=C), x, beta=A)
    return x.view(direction.shape)
