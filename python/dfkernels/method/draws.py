"""Draws the random numbers of a step: each image's wrong labels, and the noise on a gradient.

A draw is a hash of the seed, the step and a position. It has no state to save, it runs on a GPU
without the host, and every back end draws the same. These are the plain versions; each fused back
end has its own.
"""

import math
from typing import TypeVar

import torch
from torch import Tensor

_MASK = 2**32 - 1
Bits = TypeVar("Bits", int, Tensor)


def _mix(x: Bits) -> Bits:
    """Computes a 32-bit hash, with the constants of MurmurHash3's finaliser (Austin Appleby)."""
    x = x & _MASK
    x = ((x ^ (x >> 16)) * 0x85EBCA6B) & _MASK
    x = ((x ^ (x >> 13)) * 0xC2B2AE35) & _MASK
    return x ^ (x >> 16)


def draw_key(seed: int, stream: int = 0) -> int:
    """Folds a seed to the 31 bits that the kernels take. Parameter i has stream i + 1."""
    folded = _mix(_mix(seed >> 32) + (seed & _MASK) + 1)
    return (_mix(folded + stream) if stream else folded) >> 1


def draw_bits(key: int, step: int, position: Bits) -> Bits:
    return _mix(_mix(_mix(key + step) ^ key) + position)


def draw_noise(like: Tensor, key: int, step: int) -> Tensor:
    """Draws a standard normal value for each element, by the Box-Muller transform."""
    first = draw_bits(key, step, torch.arange(like.numel(), device=like.device))
    radius = (-2 * (((first >> 8) + 1).to(like.dtype) / 2**24).log()).sqrt()
    angle = (_mix(first + 1) >> 8).to(like.dtype) * (2 * math.pi / 2**24)
    return (radius * angle.cos()).view(like.shape)


def draw_wrong_labels(labels: Tensor, classes: int, count: int, key: int, step: int) -> Tensor:
    """Draws ``count`` distinct wrong labels for each image uniformly, by Floyd's algorithm."""
    stream = draw_bits(key, step, torch.arange(len(labels), device=labels.device))
    chosen = labels.new_empty(len(labels), count)
    for k in range(count):
        last = classes - 1 - count + k
        candidate = _mix(stream + k) % (last + 1)
        taken = (chosen[:, :k] == candidate[:, None]).any(1)
        chosen[:, k] = torch.where(taken, last, candidate)
    return chosen + (chosen >= labels[:, None])  # step over the true label
