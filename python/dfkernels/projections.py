"""DF-R's fixed random feedback matrices."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .architecture import LayerShape
from .options import Options

GAIN = 0.2


def draw_projections(
    shapes: Sequence[LayerShape], options: Options
) -> dict[tuple[int, int], Tensor]:
    """A (C_top, C_lower) matrix for each pair (top, lower) of layers that share a window."""
    if options.rule != "df-r":
        return {}
    generator = torch.Generator().manual_seed(options.seed ^ 0x5EED)  # not the weights' stream
    matrices = {}
    for top, sender in enumerate(shapes):
        for lower in range(max(0, top - options.window + 1), top):
            # Upsampling copies an error to four pixels a pool, where the exact gradient picks one.
            copies = 4 ** sum(shape.pool for shape in shapes[lower + 1 : top + 1])
            std = GAIN / (math.sqrt(sender.out_channels) * copies)
            matrix = torch.empty(sender.out_channels, shapes[lower].out_channels)
            matrices[top, lower] = matrix.normal_(0, std, generator=generator)
    return matrices
