"""Implements ``rule="bp"``, which trains the same layers and a linear head in stock PyTorch.

There is no label to embed, so the first layer's channel for it is left out.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .equations import EPSILON, convolve, pool_and_relu
from .model import Model


def scores(model: Model, images: Tensor, moments: list[Tensor], freeze: int) -> Tensor:
    """Returns the class scores (B, K). Each layer from ``freeze`` on uses the batch's statistics,
    and appends its (mean, unbiased variance) to ``moments``."""
    assert model.head is not None
    x = model.stage(images, model.dtype).contiguous(memory_format=torch.channels_last)
    for shape, layer in zip(model.shapes, model.layers, strict=True):
        used, training = slice(x.shape[1]), shape.index >= freeze
        mean, variance = layer.running_mean, layer.running_var
        if training:  # a momentum of 1 makes these copies the batch's
            moments.append(torch.stack([mean, variance]))
            mean, variance = moments[-1].data
        x = torch.batch_norm(x, None, None, mean[used], variance[used], training, 1, EPSILON, True)
        weight = layer.weight.reshape(len(layer.weight), -1, *shape.kernel)
        x = convolve(shape, x, weight.contiguous(memory_format=torch.channels_last), layer.bias)
        x = pool_and_relu(x, shape.pool)
    return F.linear(x.flatten(1), *model.head)
