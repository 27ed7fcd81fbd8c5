"""Implements the embedded form in stock PyTorch, which our kernels race. Tests check its answers.

Everything is channels-last with fused Adam. Each contender has ``step(images, labels)``.
"""

import copy
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

import dfkernels

from ..harness.workloads import LR, MARGIN, REG

GROUP_SIZE, EPSILON = 16, 1e-5


class _BatchNorm(torch.autograd.Function):
    """Normalises (rows, groups, values, C) by row 0. Autograd's own backward pass would make three
    more tensors of this size."""

    @staticmethod
    def forward(context: Any, x: Tensor) -> Tensor:
        positives = x[0].float()
        mean = positives.mean(dim=1, keepdim=True)  # two passes are faster than `var_mean`
        scale = ((positives - mean).square().mean(dim=1, keepdim=True) + EPSILON).rsqrt()
        normalised = torch.addcmul((-mean * scale).to(x.dtype), x, scale.to(x.dtype))
        context.save_for_backward(normalised, scale.to(x.dtype))
        return normalised

    @staticmethod
    def backward(context: Any, grad_output: Tensor) -> Tensor:
        normalised, scale = context.saved_tensors
        plain, weighted = (
            part.sum(dim=2).sum(dim=0)[:, None] * scale / grad_output.shape[2]
            for part in (grad_output, grad_output * normalised)
        )
        result = grad_output * scale
        result[0] -= torch.addcmul(plain, normalised[0], weighted)
        return result


def _normalise(x: Tensor, images: int, group_size: int) -> Tensor:
    """Normalises each group of (rows * images, C, H, W) by its leading, positive, rows."""
    last = x.permute(0, 2, 3, 1)
    groups = last.reshape(len(x) // images, -(-images // group_size), -1, x.shape[1])
    return _BatchNorm.apply(groups).view(last.shape).permute(0, 3, 1, 2)


def _activate(x: Tensor, weight: Tensor, bias: Tensor, pool: bool) -> Tensor:
    z = F.conv2d(x, weight, bias, padding=1)
    return (F.max_pool2d(z, 2) if pool else z).relu_()


def _layer(
    x: Tensor, weight: Tensor, bias: Tensor, pool: bool, images: int, group_size: int = GROUP_SIZE
) -> Tensor:
    return _activate(_normalise(x, images, group_size), weight, bias, pool)


def _goodness(h: Tensor) -> Tensor:
    """Returns the goodness in one pass over h, with no squared copy."""
    flat = h.permute(0, 2, 3, 1).flatten(1)
    return torch.linalg.vector_norm(flat, dim=1).float().square() / flat.shape[1]


def layer_loss(x: Tensor, weight: Tensor, bias: Tensor, pool: bool, images: int) -> Tensor:
    """Returns the loss of one layer on its own, for the microbenchmarks."""
    g = _goodness(_layer(x, weight, bias, pool, images)).view(-1, images)
    negative = g[1:].max(dim=0).values
    return (F.relu(MARGIN + negative - g[0]) + REG * negative).mean()


class DistanceForward:
    """Trains by DF-O with window 2, as autograd does it best: one forward pass, one input gradient
    and one weight gradient a layer. It takes all whole groups at once, or with ``by_group`` one at
    a time, which needs less memory.

    With ``live_rows`` it also borrows our main idea: all rows go forward without a graph, and only
    the live ones go forward again with one.
    """

    def __init__(
        self,
        net: dfkernels.Network,
        *,
        compiled: bool = False,
        bfloat16: bool = False,
        live_rows: bool = False,
        by_group: bool = False,
        margin: float = MARGIN,
        group_size: int = GROUP_SIZE,
    ) -> None:
        self.net = copy.deepcopy(net).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.margin, self.bfloat16, self.by_group = margin, bfloat16, by_group
        self.group_size, on_gpu = group_size, net.layers[0].weight.is_cuda
        self.optimiser = torch.optim.Adam(self.net.parameters(), LR, fused=True, capturable=on_gpu)
        self.run_layers = self._run_live_rows if live_rows else self._run_all_rows
        # A compiled graph computes all its gradients at once, so convolutions stay outside it.
        self.layer: Callable[..., Tensor] = _layer
        self.normalise: Callable[..., Tensor] = _normalise
        self.finish: Callable[..., Tensor] = lambda z, pool: (
            F.max_pool2d(z, 2) if pool else z
        ).relu()
        self.goodness: Callable[..., Tensor] = _goodness
        if compiled:
            torch._dynamo.config.recompile_limit = 256  # one for each layer's shape
            torch._functorch.config.donated_buffer = False  # a layer's graph is used twice
            for name in ("layer", "normalise", "finish", "goodness"):
                setattr(self, name, torch.compile(getattr(self, name), dynamic=False))

    def step(self, images: Tensor, labels: Tensor) -> None:
        classes = self.net.num_classes
        others = (
            labels[:, None] + torch.arange(1, min(10, classes), device=labels.device)
        ) % classes
        self.backward(images, labels, others)
        self.optimiser.step()

    def backward(self, images: Tensor, labels: Tensor, wrong_labels: Tensor) -> None:
        self.optimiser.zero_grad()
        rows = torch.cat([labels[:, None], wrong_labels], dim=1)
        size = self.group_size * (1 if self.by_group else max(1, len(images) // self.group_size))
        for group, group_rows in zip(images.split(size), rows.split(size), strict=True):
            marks = F.embedding(group_rows.T.flatten(), self.net.embedding.flatten(1))
            marks = marks.view(-1, 1, *images.shape[2:])
            x = torch.cat([group.repeat(rows.shape[1], 1, 1, 1), marks], dim=1)
            with (
                torch.autocast(images.device.type, torch.bfloat16)
                if self.bfloat16
                else nullcontext()
            ):
                self.run_layers(
                    x.contiguous(memory_format=torch.channels_last), len(group), len(images)
                )

    def _grad_energies(self, h: Tensor, images: int, batch: int) -> tuple[Tensor, Tensor]:
        """Returns what multiplies each row of h to give the loss's gradient, and the hardest
        negatives."""
        g = self.goodness(h.detach()).view(-1, images)
        negative, hardest = g[1:].max(dim=0)
        active = (self.margin + negative - g[0] > 0).float()
        grad_energies = torch.zeros_like(g).scatter_(0, hardest[None] + 1, (active + REG)[None])
        grad_energies[0] = -active
        return (grad_energies.view(-1, 1, 1, 1) * (2 / (batch * h[0].numel()))).to(
            h.dtype
        ), hardest + 1

    def _run_all_rows(self, x: Tensor, images: int, batch: int) -> None:
        waiting: tuple[Tensor, Tensor, Sequence[Tensor]] | None = (
            None  # h, its gradient, its parameters
        )
        for layer in self.net.layers:
            z = F.conv2d(
                self.normalise(x, images, self.group_size), layer.weight, layer.bias, padding=1
            )
            h = self.finish(z, layer.pool)
            grad_output = self._grad_energies(h, images, batch)[0] * h.detach()
            owners = [layer.weight, layer.bias]
            if waiting:
                (sent,) = torch.autograd.grad(h, x, grad_output, retain_graph=True)
                waiting[0].backward(sent.add_(waiting[1]), inputs=waiting[2])
            else:
                owners.append(self.net.embedding)
            waiting = h, grad_output, owners
            x = h.detach().requires_grad_()
        assert waiting is not None
        waiting[0].backward(waiting[1], inputs=waiting[2])

    def _run_live_rows(self, x: Tensor, images: int, batch: int) -> None:
        image = torch.arange(images, device=x.device)
        waiting: tuple[Any, Tensor, Tensor, Tensor] | None = None  # layer, x, live rows, gradient

        def run(layer: Any, rows: Tensor) -> Tensor:
            return self.layer(rows, layer.weight, layer.bias, layer.pool, images, self.group_size)

        def update(layer: Any, x: Tensor, live: Tensor, grad_output: Tensor) -> None:
            run(layer, x[live]).backward(grad_output)

        for layer in self.net.layers:
            with torch.no_grad():
                h = run(layer, x)
            grad_energies, hardest = self._grad_energies(h, images, batch)
            live = torch.cat([image, hardest * images + image])
            grad_output = grad_energies[live] * h[live]
            if waiting:
                rows = x[live].requires_grad_()
                (sent,) = torch.autograd.grad(run(layer, rows), rows, grad_output)
                below, below_x, below_live, below_grad = waiting
                below_grad[:images] += sent[:images]
                joined = torch.cat([below_grad, sent[images:]])
                update(below, below_x, torch.cat([below_live, live[images:]]), joined)
            waiting = layer, x, live, grad_output
            x = h
        assert waiting is not None
        update(*waiting)


class Predictor:
    """Implements ``Network.predict`` in PyTorch, a cache-sized number of rows at a time."""

    ROWS = 160

    def __init__(self, net: dfkernels.Network, *, compiled: bool = False) -> None:
        self.net = copy.deepcopy(net).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.scores = torch.compile(self._scores, dynamic=False) if compiled else self._scores

    @torch.no_grad()
    def predict(self, images: Tensor) -> Tensor:
        groups = images.split(max(1, self.ROWS // self.net.num_classes))
        return torch.cat([self.scores(group).argmax(dim=1) for group in groups])

    def _scores(self, images: Tensor) -> Tensor:
        net, count = self.net, len(images)
        x = torch.cat(
            [images.repeat_interleave(net.num_classes, 0), net.embedding.repeat(count, 1, 1, 1)], 1
        )
        x = x.contiguous(memory_format=torch.channels_last)
        total = x.new_zeros(len(x))
        for index, layer in enumerate(net.layers):
            x = F.batch_norm(x, layer.running_mean, layer.running_var)
            x = _activate(x, layer.weight, layer.bias, layer.pool)
            if index in net.decode_layers:
                total = total + _goodness(x)
        return total.view(count, -1)
