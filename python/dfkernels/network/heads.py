"""Holds the head of the built-in forms, which turns a block's output into its goodness."""

from typing import Any

import torch
from torch import Tensor

from ..method import equations


class _Energy(torch.autograd.Function):
    """Is ``equations.energy``, whose gradient under autograd would hold three tensors of h's size.
    This holds one."""

    @staticmethod
    def forward(context: Any, h: Tensor, grid: tuple[int, int]) -> Tensor:
        context.save_for_backward(h)
        return _energy(h, grid)

    @staticmethod
    def backward(context: Any, grad_energy: Tensor) -> tuple[Tensor, None]:
        (h,), grid = context.saved_tensors, grad_energy.shape[2:]
        factors = 2 * grad_energy / equations.cell_sizes(h.shape[2:], grid, h.device)
        spread = factors.permute(0, 2, 3, 1)
        for axis, side, cells in zip((1, 2), h.shape[2:], grid, strict=True):
            spread = spread.index_select(axis, torch.arange(side, device=h.device) * cells // side)
        return spread.permute(0, 3, 1, 2).mul_(h), None


def _energy(h: Tensor, grid: tuple[int, int]) -> Tensor:
    if h.shape[2] % grid[0] or h.shape[3] % grid[1]:
        return equations.energy(h[:, None], grid)
    return h.square().unflatten(3, (grid[1], -1)).unflatten(2, (grid[0], -1)).mean(dim=(3, 5))


def goodness(
    h: Tensor, dtype: torch.dtype, anchors: Tensor | None, offsets: Tensor | None, lean: bool
) -> Tensor:
    """Returns (rows, 1) or, with anchors, (images, classes). If it is ``lean``, it has a first
    derivative only."""
    grid = (1, 1) if anchors is None else (anchors.shape[2], anchors.shape[3])
    with torch.autocast(h.device.type, enabled=False):
        energy = (_Energy.apply if lean else _energy)(equations.as_map(h).to(dtype), grid)
        if anchors is None:
            return energy.mean(dim=1).flatten(1)
        return equations.anchored_goodness(energy, anchors, offsets)
