"""Implements Distance-Forward learning in stock PyTorch, written to be read beside the paper.

It shares no arithmetic with the kernels, which are tested against it. Activations have the shape
(images, rows, C, H, W), and row 0 is the positive one: in the anchored form, the only one.
Groups are independent, so the training functions take one group.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..checks import describe
from ..input_stage import EPSILON as EPSILON
from .geometry import Geometry
from .model import Model
from .step_options import ByBlock, Options

Function = Callable[[Any, Any], Tensor]  # a user's loss, of an output and its targets


def as_map(h: Tensor) -> Tensor:
    """Views (rows, features) as maps of one pixel, and (rows, C, L) as maps of one line."""
    return h[(slice(None),) * 2 + (None,) * (4 - h.ndim)]


def make_rows(pixels: Tensor, labels: Tensor, embedding: Tensor | None) -> Tensor:
    """Repeats each image for its (images, rows) labels, with the embedding as a last channel."""
    if embedding is None:
        return pixels[:, None]
    # Unlike indexing, F.embedding has a backward pass that adds in a fixed order.
    marks = F.embedding(labels, embedding.flatten(1)).unflatten(-1, embedding.shape[1:])
    return torch.cat([pixels[:, None].expand(-1, labels.shape[1], -1, -1, -1), marks], dim=2)


def sample(x: Tensor, norm: str) -> Tensor:
    """Returns the values (C, n) that each channel's batch-norm statistics are taken over."""
    return (x[:, :1] if norm == "positives" else x).movedim(2, 0).flatten(1)


def normalise(x: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    return (x - mean[:, None, None]) / (variance[:, None, None] + EPSILON).sqrt()


def batch_norm(x: Tensor, norm: str) -> Tensor:
    variance, mean = torch.var_mean(sample(x, norm), dim=1, correction=0)
    return normalise(x, mean, variance)


def convolve(shape: Geometry, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """Takes (rows, C, H, W). Under a head, the first layer's input lacks the label's channel."""
    filters = weight.reshape(len(weight), -1, *shape.kernel)[:, : x.shape[1]]
    groups = x.shape[1] if shape.depthwise else 1
    return F.conv2d(x, filters, bias, shape.stride, shape.padding, groups=groups)


def pool_and_relu(z: Tensor, pool: bool) -> Tensor:
    return F.relu(F.max_pool2d(z, (min(2, z.shape[2]), 2)) if pool else z)


def activate(model: Model, index: int, normalised: Tensor) -> Tensor:
    shape, layer = model.shapes[index], model.layers[index]
    z = convolve(shape, normalised.flatten(0, 1), layer.weight, layer.bias)
    return pool_and_relu(z, shape.pool).unflatten(0, normalised.shape[:2])


def energy(h: Tensor, grid: tuple[int, int]) -> Tensor:
    """Returns the mean of h squared over each cell, as (images, C, cells down, cells across)."""

    def means(side: int, cells: int) -> Tensor:
        place = torch.arange(side, device=h.device)[:, None]
        inside = (place * cells // side == torch.arange(cells, device=h.device)).to(h.dtype)
        return inside / inside.sum(dim=0)

    down, across = map(means, h.shape[3:], grid)
    return down.T @ h[:, 0].square() @ across


def goodness(model: Model, index: int, h: Tensor) -> Tensor:
    """Returns the goodness, as (images, rows) or, in the anchored form, (images, classes)."""
    layer = model.layers[index]
    if layer.anchors is None:
        return h.square().mean(dim=(2, 3, 4))
    return anchored_goodness(energy(h, model.shapes[index].grid), layer.anchors, layer.offsets)


def cell_sizes(sides: Sequence[int], grid: Sequence[int], device: torch.device) -> Tensor:
    """Returns how many pixels each cell has, as (cells down, cells across)."""
    edges = (
        -(-torch.arange(q + 1, device=device) * n // q) for n, q in zip(sides, grid, strict=True)
    )
    return torch.outer(*(each.diff() for each in edges))


def anchored_goodness(energies: Tensor, anchors: Tensor, offsets: Tensor | None) -> Tensor:
    flat = anchors.flatten(1)
    return F.linear(energies.flatten(1) / flat.shape[1] ** 0.5, flat, offsets)


def anchored_loss(g: Tensor, labels: Tensor, options: Options) -> Tensor:
    """Returns each image's loss, from the goodness of every class."""
    if options.loss == "softmax":
        return F.cross_entropy(g, labels, reduction="none", label_smoothing=options.smoothing)
    hardest = g.scatter(1, labels[:, None], -torch.inf).max(dim=1).values
    return F.relu(options.margin + hardest - g.gather(1, labels[:, None])[:, 0])


def embedded_loss(g: Tensor, options: Options) -> Tensor:
    """Returns each image's loss, from the goodness of its rows. A tie goes to the first."""
    positive = g[:, 0]
    negative = g[:, 1:].max(dim=1).values if options.mining == "max" else g[:, 1:].mean(dim=1)
    if options.loss == "margin":
        loss = F.relu(options.margin + negative - positive)
    elif options.loss == "threshold":  # Hinton, arXiv:2212.13345
        loss = F.softplus(options.threshold - positive) + F.softplus(negative - options.threshold)
    else:  # SymBa: Lee and Song, arXiv:2303.08418
        loss = F.softplus(options.alpha * (negative - positive))
    return loss + options.reg * negative


def weigh(losses: Tensor, labels: Tensor, options: Options) -> Tensor:
    """Multiplies each image's loss by its class's weight, if there are class weights."""
    weights = options.class_weights
    return losses if weights is None else losses * losses.new_tensor(weights)[labels]


def image_losses(g: Tensor, labels: Tensor, anchored: bool, options: Options) -> Tensor:
    each = anchored_loss(g, labels, options) if anchored else embedded_loss(g, options)
    return weigh(each, labels, options)


def loss_terms(function: Any, output: Any, targets: Any, index: int) -> dict[str, Tensor]:
    """Calls a user's loss, and names it in any error. If it gives a dict of terms and none is the
    ``"loss"``, that is their sum."""
    function = function[index] if isinstance(function, ByBlock) else function
    name = f"the loss {getattr(function, '__name__', type(function).__name__)} at block {index}"
    try:
        found = function(output, targets)
    except (RuntimeError, ValueError, TypeError, IndexError) as error:
        if isinstance(error, torch.OutOfMemoryError):
            raise
        given = f"an output of {describe(output)} and targets of {describe(targets)}"
        raise ValueError(f"{name} fails on {given}: {error}") from error
    terms = dict(found) if isinstance(found, Mapping) and found else {"loss": found}
    for each in terms.values():
        if not isinstance(each, Tensor) or each.numel() != 1 or not each.is_floating_point():
            raise ValueError(
                f"{name} must return a scalar tensor of floats, found {describe(each)}"
            )
    terms = {str(key): each.reshape(()) for key, each in terms.items()}
    loss = terms.setdefault("loss", reduce(torch.add, terms.values()))
    if torch.is_grad_enabled() and getattr(output, "requires_grad", False) > loss.requires_grad:
        raise ValueError(f"{name} has no gradient: it must be computed from its first argument")
    return terms


@torch.enable_grad()
def differentiate(
    function: Function, g: Tensor, labels: Tensor, index: int, model: Model
) -> tuple[Tensor, Tensor]:
    """Returns a user's loss of a goodness, and its gradient there. Other leaves get ``.grad``."""
    g = g.detach().requires_grad_()
    loss = loss_terms(function, g.clone(), labels, index)["loss"]
    own = {name: each for name, each in model.parameters().items() if each.requires_grad}
    found = torch.autograd.grad(loss, [g, *own.values()], retain_graph=True, allow_unused=True)
    for name, gradient in zip(own, found[1:], strict=True):
        if gradient is not None:
            raise ValueError(
                f"the loss depends on the parameter {name}, and a Network learns only through its "
                "goodness: take weight_decay, or put modules in a LocalNetwork"
            )
    loss.backward()
    return loss.detach(), torch.zeros_like(g) if g.grad is None else g.grad


def hardest_rows(g: Tensor, count: int) -> Tensor:
    """Returns the (images, count) rows that a cascade keeps: the positive, and then the negatives
    of highest goodness. Among equals, the first comes first."""
    negatives = g[:, 1:].argsort(dim=1, descending=True, stable=True) + 1
    return F.pad(negatives, (1, 0))[:, :count]


def take_rows(x: Tensor, kept: Tensor | None) -> Tensor:
    return x if kept is None else x[torch.arange(len(x), device=x.device)[:, None], kept]


def project(
    grad_output: Tensor, matrix: Tensor, span: Sequence[int], size: Sequence[int]
) -> Tensor:
    """Applies DF-R's feedback, which mixes each pixel's channels and upsamples to the lower map."""
    mixed = torch.einsum("irchw,cd->irdhw", grad_output, matrix)
    mixed = mixed.repeat_interleave(span[0], dim=3).repeat_interleave(span[1], dim=4)
    return F.pad(mixed, (0, size[1] - mixed.shape[4], 0, size[0] - mixed.shape[3]))


def send_by_signs(model: Model, index: int, normalised: Tensor, grad_output: Tensor) -> Tensor:
    """Returns the gradient at a layer's input, with each weight replaced by its sign times the mean
    magnitude."""
    weight = model.layers[index].weight.detach()
    return send_through(weight.sign() * weight.abs().mean(), model, index, normalised, grad_output)


def send_through(
    stand_in: Tensor, model: Model, index: int, normalised: Tensor, grad_output: Tensor
) -> Tensor:
    """Returns the gradient at a layer's input, with ``stand_in`` for its weight on the way down."""
    shape, layer, x = model.shapes[index], model.layers[index], normalised.detach().flatten(0, 1)
    z = convolve(shape, x, layer.weight, layer.bias).requires_grad_()
    (at_z,) = torch.autograd.grad(pool_and_relu(z, shape.pool), z, grad_output.flatten(0, 1))
    (at_x,) = torch.autograd.grad(convolve(shape, x.requires_grad_(), stand_in, None), x, at_z)
    return at_x.view(normalised.shape)


def group_gradients(
    model: Model,
    images: Tensor,
    labels: Tensor,
    options: Options,
    projections: Mapping[tuple[int, int], Tensor],
    slopes: Tensor | None = None,
) -> tuple[Tensor, Tensor, list[Tensor], list[Tensor]]:
    """Differentiates every block's loss, summed over one group, as far as its window reaches.

    Returns the loss (images, blocks), the goodness (images, rows or classes, blocks), the
    gradients of the parameters that learn, in order, and each layer's input. ``slopes``, shaped as
    that goodness, replace the loss by one that has them for its gradient.
    """
    window, anchored = options.window_in(model.architecture), model.architecture.anchored
    # Only the first input keeps its graph.
    inputs = [make_rows(model.stage(images, model.dtype), labels, model.embedding)]
    objectives, losses, scores = [], [], list[Tensor]()
    cut, kept = options.cut_in(model.architecture), None

    def run(index: int, x: Tensor) -> Tensor:
        x = take_rows(x, kept) if index == cut + 1 else x
        if index < options.freeze:
            return infer_layer(model, index, x)
        return activate(model, index, batch_norm(x, options.norm))

    for top, shape in enumerate(model.shapes):
        frozen = top < options.freeze
        bottom = max(options.freeze, top - window + 1) if shape.scored and not frozen else top
        exact_from = bottom if options.rule == "df-o" else top
        h = inputs[exact_from]
        for index in range(exact_from, top + 1):
            h = run(index, h)
        inputs.append(h.detach())
        if not shape.scored:
            continue
        g = goodness(model, top, h)
        if slopes is None:
            each = image_losses(g, labels[:, 0], anchored, options)
        else:
            each = (g * slopes[..., len(scores)]).sum(dim=1)
        each = torch.zeros_like(each) if frozen else each
        objectives.append(loss := each.sum())
        for lower in range(bottom, exact_from):  # DF-R
            (grad_output,) = torch.autograd.grad(loss, h, retain_graph=True)
            target = batch_norm(run(lower, inputs[lower]), options.norm)
            target = take_rows(target, kept) if lower <= cut < top else target
            if options.projects:
                span = model.architecture.span(lower, top)
                matrix = projections[top, lower].to(grad_output)
                sent = project(grad_output, matrix, span, target.shape[3:])
            else:
                sent = send_by_signs(model, top, target, grad_output)
            objectives.append((target * sent).sum())  # its gradient at the target is `sent`
        losses.append(each.detach())
        g = g.detach()
        scores.append(g if kept is None else (scores[0] - torch.inf).scatter(1, kept, g))
        if top == cut and options.rows_kept(g.shape[1]) < g.shape[1]:
            kept = hardest_rows(g, options.rows_kept(g.shape[1]))

    learning = [each for name, each in model.parameters().items() if options.learns(name)]
    gradients = torch.autograd.grad(torch.stack(objectives).sum(), learning)
    inputs = [x.detach() for x in inputs[:-1]]
    return torch.stack(losses, dim=1), torch.stack(scores, dim=2), list(gradients), inputs


def infer_layer(model: Model, index: int, x: Tensor) -> Tensor:
    layer = model.layers[index]
    return activate(model, index, normalise(x, layer.running_mean, layer.running_var))
