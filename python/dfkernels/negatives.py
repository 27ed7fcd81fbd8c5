"""Draws each image's wrong labels.

The draw is a hash of the seed, the step and the image's place in its batch. It has no state to
save, it runs on a GPU without the host, and every back end draws the same labels. This is the
plain version; each ``prepare`` kernel has its own.
"""

import torch
from torch import Tensor

_MASK = 2**32 - 1


def _mix(x: Tensor) -> Tensor:
    """A 32-bit hash, with the constants of MurmurHash3's finaliser (Austin Appleby)."""
    x = x & _MASK
    x = ((x ^ (x >> 16)) * 0x85EBCA6B) & _MASK
    x = ((x ^ (x >> 13)) * 0xC2B2AE35) & _MASK
    return x ^ (x >> 16)


def draw_key(seed: int) -> int:
    """Folds a seed to the 31 bits that the kernels take."""
    return int(_mix(_mix(torch.tensor(seed >> 32)) + (seed & _MASK) + 1)) >> 1


def draw_wrong_labels(labels: Tensor, classes: int, count: int, key: int, step: int) -> Tensor:
    """(B, count) distinct wrong labels an image, by Floyd's algorithm for a uniform subset."""
    position = torch.arange(len(labels), device=labels.device)
    stream = _mix(_mix(torch.tensor(key + step)) ^ key) + position
    chosen = labels.new_empty(len(labels), count)
    for k in range(count):
        last = classes - 1 - count + k
        candidate = _mix(_mix(stream) + k) % (last + 1)
        taken = (chosen[:, :k] == candidate[:, None]).any(1)
        chosen[:, k] = torch.where(taken, last, candidate)
    return chosen + (chosen >= labels[:, None])  # step over the true label
