"""Moves a weight along the direction that the optimiser's kernel left for Muon.

The products are PyTorch's. They do not read the fault flag, which would make the next layers'
losses wait for them: after a fault, the direction is zero.
"""

from typing import Final

import torch

from ....method.muon import orthogonalise
from ...operands import Parameters
from .streams import Task
from .targets import DTYPES

# The operands have a norm near 1, so float16 holds them, with the ten bits of TF32.
PRODUCTS: Final = DTYPES | {"tf32": torch.float16}


def muon(layer: Parameters, precision: str) -> Task:
    weight, rate = layer.weight, layer.step_state.rate
    value, direction = weight.value.detach(), weight.direction
    assert direction is not None

    def move() -> None:
        with torch.autocast(rate.device.type, enabled=False):
            change = orthogonalise(direction, PRODUCTS[precision])
        value.data.addcmul_(change, rate[2:], value=-weight.lr_scale)

    return Task(move, [direction, rate], [value])
