"""Times a layer on the kernels beside cuDNN, once for each shape, to keep the faster.

On a CPU a rule decides, so that runs repeat. No rule could hold for every GPU.
"""

import time
from collections.abc import Callable, Hashable, Sequence
from typing import Final

import torch
from torch import Tensor

from ..device_copy import is_capturing

PASSES: Final = 5
Layer = Callable[..., Tensor]

_won: Final[dict[Hashable, bool]] = {}


def decides(x: Tensor) -> bool:
    """A compiler cannot wait for a race, and the winner may differ between two runs."""
    return (
        x.is_cuda
        and not torch.compiler.is_compiling()
        and not torch.are_deterministic_algorithms_enabled()
    )


def wins(kind: Hashable, ours: Layer, theirs: Layer, operands: Sequence[Tensor]) -> bool:
    """Tells whether ``ours(*operands)`` and its gradients take less time than ``theirs``."""
    device, grad = operands[0].device, torch.is_grad_enabled()
    key = kind, device, grad, *((each.dtype, each.shape, each.stride()) for each in operands)
    if key not in _won:
        if is_capturing(device):
            return False
        # The user's graph, checkpoint and autocast must not notice.
        own_hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
        with own_hooks, torch.autocast(device.type, enabled=False):
            leaves = [each.detach().requires_grad_(grad) for each in operands]
            _won[key] = seconds(ours, leaves) < seconds(theirs, leaves)
    return _won[key]


def seconds(layer: Layer, leaves: Sequence[Tensor]) -> float:
    """Counts the host's time as well as the device's, after a round that compiles."""
    device = leaves[0].device
    for passes in (1, PASSES):
        start = time.perf_counter()
        for _ in range(passes):
            if (y := layer(*leaves)).requires_grad:
                torch.autograd.grad(y, leaves, y.detach())
        torch.get_device_module(device).synchronize(device)
    return time.perf_counter() - start
