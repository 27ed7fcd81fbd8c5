"""Implements the paper's hardware study: three kinds of noise, at levels 1 to 5, and quantised
weights.

The two sensor noises have the strengths of CIFAR-10-C (Hendrycks and Dietterich, 2019).
"""

import copy
from collections.abc import Sequence
from typing import Any, Final

import torch
from torch import Tensor

from .checks import as_tensor, check_integer
from .input_stage import as_floats
from .network import Network

__all__ = ["device_mismatch", "impulse_noise", "quantise", "shot_noise"]

_MISMATCHES: Final = 0.5, 1.0, 2.0, 4.0, 8.0
_PHOTONS: Final = 500, 250, 100, 75, 50
_IMPULSES: Final = 0.01, 0.02, 0.03, 0.05, 0.07


def device_mismatch(level: int) -> dict[str, Any]:
    """Returns options that add Gaussian noise to gradients: ``train(data, **device_mismatch(3))``.

    Its deviation is 0.5, 1, 2, 4 or 8 times each value's size.
    """
    return {"gradient_noise": _at(level, _MISMATCHES)}


def shot_noise(images: Any, level: int, *, seed: int = 0) -> Tensor:
    """Adds Poisson noise of 500, 250, 100, 75 or 50 photons at full scale, and returns floats from
    0 to 1."""
    photons, pixels = _at(level, _PHOTONS), _unit_pixels(images)
    return (torch.poisson(pixels * photons, _generator(seed, pixels)) / photons).clamp_(max=1)


def impulse_noise(images: Any, level: int, *, seed: int = 0) -> Tensor:
    """Sets 1, 2, 3, 5 or 7% of the values to black or white. Returns floats from 0 to 1."""
    share, pixels = _at(level, _IMPULSES), _unit_pixels(images)
    draw = torch.rand(pixels.shape, generator=_generator(seed, pixels), device=pixels.device)
    return torch.where(draw < share, (draw < share / 2).float(), pixels)


@torch.no_grad()
def quantise(net: Network, bits: int) -> Network:
    """Returns a copy whose weights and embedding take ``2**bits - 1`` evenly spaced values around
    zero.

    Each output channel has its own step, chosen for the least squared error. Biases and statistics
    stay as they are, and nothing is trained again.
    """
    if not 2 <= check_integer("bits", bits, 0) <= 8:
        raise ValueError(f"bits must be from 2 to 8, found {bits}")
    if not isinstance(net, Network):
        raise TypeError(f"net must be a dfkernels.Network, found {type(net).__name__}")
    result, most = copy.deepcopy(net), 2 ** (bits - 1) - 1
    for parameter in (each for each in result.parameters() if each.ndim > 1):
        values = parameter.flatten(1)
        full = values.abs().amax(dim=1, keepdim=True).clamp_min(1e-30) / most
        best = torch.zeros_like(values)
        for step in (full * share / 20 for share in range(4, 21)):
            rounded = (values / step).round().clamp(-most, most) * step
            better = (rounded - values).norm(dim=1) < (best - values).norm(dim=1)
            best = torch.where(better[:, None], rounded, best)
        parameter.copy_(best.view(parameter.shape))
    return result


def _at(level: int, strengths: Sequence[float]) -> float:
    if not 1 <= check_integer("level", level, 0) <= len(strengths):
        raise ValueError(f"level must be from 1 to {len(strengths)}, found {level}")
    return strengths[level - 1]


def _unit_pixels(images: Any) -> Tensor:
    pixels = as_floats(as_tensor("images", images), torch.float32)
    if not ((pixels >= 0) & (pixels <= 1)).all():
        raise ValueError("sensor noise needs images that are uint8, or floats from 0 to 1")
    return pixels


def _generator(seed: int, like: Tensor) -> torch.Generator:
    return torch.Generator(like.device).manual_seed(check_integer("seed", seed, 0))
