"""Draws the initial embedding, the initial weights and DF-R's fixed feedback.

``docs/method.md`` gives the reasons for these choices.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Final

import torch
from torch import Tensor

from .architecture import Architecture, LayerShape
from .model import LayerTensors, Model
from .step_options import Options

EMBEDDING_STD: Final = 0.1
FIRST_LAYER_GAIN: Final = 3.0
FEEDBACK_MEAN: Final = 2.0  # along the shortcuts
FEEDBACK_SPREAD: Final = 0.2


def draw_model(architecture: Architecture, shortcuts: bool, seed: int | None) -> Model:
    """Draws a model's initial tensors. Without a seed, it uses PyTorch's global generator."""
    generator = None if seed is None else torch.Generator().manual_seed(seed)
    sizes, embedding = architecture.tensor_shapes(), None
    if not architecture.anchored:
        embedding = torch.empty(sizes["embedding"]).normal_(0, EMBEDDING_STD, generator=generator)
    layers = []
    for shape in architecture.layers:
        names = f"layers.{shape.index}.anchors", f"layers.{shape.index}.offsets"
        scoring = (torch.zeros(sizes[name]) for name in names if name in sizes)
        statistics = torch.zeros(shape.in_channels), torch.ones(shape.in_channels)
        drawn = _draw_layer(shape, shortcuts, generator)
        layers.append(LayerTensors(*drawn, *statistics, *scoring))
    return Model(architecture, embedding, layers)


def shortcut(out_channels: int, in_channels: int) -> Tensor:
    """Returns the (C_out, C_in) matrix whose output channels copy the input's in turn."""
    return torch.eye(in_channels)[torch.arange(out_channels) % in_channels]


def _draw_layer(
    shape: LayerShape, shortcuts: bool, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """Draws a layer's weight and bias."""
    bound = 1 / math.sqrt(shape.taps * shape.filter_channels)  # as nn.Conv2d
    weight, bias = (
        torch.empty(size).uniform_(-bound, bound, generator=generator)
        for size in (shape.weight_shape, (shape.out_channels,))
    )
    filters = weight.view(len(weight), -1, shape.taps)
    if shape.index == 0 and not shape.cells:
        weight *= FIRST_LAYER_GAIN
        filters[1::2, -1] = 0  # these channels begin by seeing the image without the label
    elif shortcuts and shape.index:  # at the centre tap, or to a dense layer from the map's mean
        copies = shortcut(shape.out_channels, shape.filter_channels)[..., None]
        taps = filters if shape.dense else filters[..., shape.taps // 2, None]
        taps += copies / taps.shape[2]
    return weight, bias


def along_shortcuts(layers: Sequence[LayerShape]) -> Tensor:
    """Returns the feedback's mean from the last of a ``Network``'s ``layers`` to the first."""
    each = (shortcut(shape.out_channels, shape.in_channels) for shape in layers[:0:-1])
    return FEEDBACK_MEAN * reduce(torch.matmul, each)


def along_residuals(blocks: Sequence[LayerShape]) -> Tensor:
    """Returns the same for a user's blocks: a copy of channels, as a residual sum sends down."""
    return shortcut(blocks[-1].out_channels, blocks[0].out_channels)


def draw_projections(
    architecture: Architecture,
    options: Options,
    mean_of: Callable[[Sequence[LayerShape]], Tensor] = along_shortcuts,
) -> dict[tuple[int, int], Tensor]:
    """Draws a (C_top, C_lower) matrix for each pair of layers (top, lower) that a loss joins."""
    if not options.projects:
        return {}
    generator = torch.Generator().manual_seed(options.seed ^ 0x5EED)  # not the weights' stream
    matrices, shapes, window = {}, architecture.layers, options.window_in(architecture)
    for top in architecture.tops:
        for lower in range(max(0, top - window + 1), top):
            mean = mean_of(shapes[lower : top + 1])
            std = FEEDBACK_SPREAD / math.sqrt(shapes[top].out_channels)
            # Upsampling copies a gradient to the four pixels of a pool, where the exact one picks
            # one.
            copies = math.prod(architecture.span(lower, top))
            matrices[top, lower] = torch.normal(mean, std, generator=generator) / copies
    return {pair: matrix for pair, matrix in matrices.items() if pair[1] >= options.freeze}
