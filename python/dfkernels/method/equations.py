"""Distance-Forward learning in stock PyTorch, written to be read beside the paper.

It shares no arithmetic with the kernels, which are tested against it. Activations have the shape
(images, rows, C, H, W), and row 0 is the positive one. Groups are independent, so the training
functions take one group.
"""

from collections.abc import Mapping, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .model import Model
from .step_options import Options

EPSILON = 1e-5


def make_rows(images: Tensor, labels: Tensor, embedding: Tensor) -> Tensor:
    """Each image once for each of its (images, rows) labels, the embedding as its last channel."""
    pixels = images.to(embedding.dtype) / (255 if images.dtype == torch.uint8 else 1)
    # Unlike indexing, F.embedding has a backward pass that adds in a fixed order.
    marks = F.embedding(labels, embedding.flatten(1)).unflatten(-1, embedding.shape[1:])
    return torch.cat([pixels[:, None].expand(-1, labels.shape[1], -1, -1, -1), marks], dim=2)


def sample(x: Tensor, norm: str) -> Tensor:
    """(C, values): what each channel's statistics are taken over."""
    return (x[:, :1] if norm == "positives" else x).movedim(2, 0).flatten(1)


def normalise(x: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    return (x - mean[:, None, None]) / (variance[:, None, None] + EPSILON).sqrt()


def batch_norm(x: Tensor, norm: str) -> Tensor:
    variance, mean = torch.var_mean(sample(x, norm), dim=1, correction=0)
    return normalise(x, mean, variance)


def activate(model: Model, index: int, normalised: Tensor) -> Tensor:
    layer, pool = model.layers[index], model.shapes[index].pool
    z = F.conv2d(normalised.flatten(0, 1), layer.weight, layer.bias, padding=1)
    return F.relu(F.max_pool2d(z, 2) if pool else z).unflatten(0, normalised.shape[:2])


def goodness(h: Tensor) -> Tensor:
    return h.square().mean(dim=(2, 3, 4))


def layer_loss(g: Tensor, options: Options) -> Tensor:
    """Each image's loss. ``max`` gives a tie to the lowest index."""
    positive = g[:, 0]
    negative = g[:, 1:].max(dim=1).values if options.mining == "max" else g[:, 1:].mean(dim=1)
    if options.loss == "margin":
        loss = F.relu(options.margin + negative - positive)
    elif options.loss == "threshold":  # Hinton, arXiv:2212.13345
        loss = F.softplus(options.threshold - positive) + F.softplus(negative - options.threshold)
    else:  # SymBa: Lee and Song, arXiv:2303.08418
        loss = F.softplus(options.alpha * (negative - positive))
    return loss + options.reg * negative


def project(error: Tensor, matrix: Tensor, pools: int, size: Sequence[int]) -> Tensor:
    """DF-R's path: channels to channels at each pixel, repeated across the pools between."""
    mixed = torch.einsum("irchw,cd->irdhw", error, matrix)
    mixed = mixed.repeat_interleave(2**pools, dim=3).repeat_interleave(2**pools, dim=4)
    return F.pad(mixed, (0, size[1] - mixed.shape[4], 0, size[0] - mixed.shape[3]))


def group_gradients(
    model: Model,
    images: Tensor,
    labels: Tensor,
    options: Options,
    projections: Mapping[tuple[int, int], Tensor],
) -> tuple[list[Tensor], Tensor, list[Tensor]]:
    """Differentiates every layer's loss, summed over one group, as far as its window reaches.

    Returns the gradients in the order of ``model.parameters()``, the goodness
    (images, rows, layers), and each layer's input.
    """
    inputs = [make_rows(images, labels, model.embedding)]  # only this input keeps its graph
    objectives, scores = [], []

    def run(index: int, x: Tensor) -> Tensor:
        return activate(model, index, batch_norm(x, options.norm))

    for top in range(len(model.layers)):
        bottom = max(0, top - options.window + 1)
        exact_from = bottom if options.rule == "df-o" else top
        h = inputs[exact_from]
        for index in range(exact_from, top + 1):
            h = run(index, h)
        g = goodness(h)
        loss = layer_loss(g, options).sum()
        objectives.append(loss)
        for lower in range(bottom, exact_from):  # DF-R
            (error,) = torch.autograd.grad(loss, h, retain_graph=True)
            target = batch_norm(run(lower, inputs[lower]), options.norm)
            pools = sum(shape.pool for shape in model.shapes[lower + 1 : top + 1])
            sent = project(error, projections[top, lower].to(error), pools, target.shape[3:])
            objectives.append((target * sent).sum())  # its gradient at the target is `sent`
        inputs.append(h.detach())
        scores.append(g.detach())

    gradients = torch.autograd.grad(torch.stack(objectives).sum(), [*model.parameters().values()])
    return list(gradients), torch.stack(scores, dim=2), [x.detach() for x in inputs[:-1]]


def infer(model: Model, images: Tensor, labels: Tensor) -> Tensor:
    """The goodness (images, rows, layers) of the given labels, with running statistics."""
    h = make_rows(images, labels, model.embedding)
    scores = []
    for index, layer in enumerate(model.layers):
        h = activate(model, index, normalise(h, layer.running_mean, layer.running_var))
        scores.append(goodness(h))
    return torch.stack(scores, dim=2)
