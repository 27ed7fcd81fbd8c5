"""Training on the reference equations, with autograd and ``torch.optim.AdamW``."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .. import reference
from ..draws import draw_key, draw_noise, draw_wrong_labels
from ..options import Options, lr_share
from ..projections import draw_projections
from . import StepResult, non_finite_loss

if TYPE_CHECKING:
    from ..network import Network

MOMENTUM = 0.1  # of the running statistics, as in nn.BatchNorm2d


class ReferenceEngine:
    def __init__(self, net: "Network", options: Options) -> None:
        self.net, self.options = net, options
        self.projections = draw_projections(net._shapes, options)
        self.optimiser = torch.optim.AdamW(
            {
                "params": [parameter],
                "weight_decay": options.weight_decay if name.endswith("weight") else 0,
                "lr_scale": options.embedding_lr_scale if name == "embedding" else 1,
            }
            for name, parameter in net.named_parameters()
        )
        self.steps = 0

    def step(self, images: Tensor, labels: Tensor, wrong_labels: Tensor | None) -> StepResult:
        net, options = self.net, self.options
        if wrong_labels is None:
            count = min(options.negatives, net.num_classes - 1)
            key = draw_key(options.seed)
            wrong_labels = draw_wrong_labels(labels, net.num_classes, count, key, self.steps + 1)
        result, gradients, moments = self._measure(images, labels, wrong_labels)
        lr = options.lr * lr_share(self.steps, options.total_steps, options.warmup_steps)
        for number, group in enumerate(self.optimiser.param_groups):
            gradient = gradients[number]
            if options.gradient_noise:
                noise = draw_noise(gradient, draw_key(options.seed, number + 1), self.steps + 1)
                gradient = gradient * (1 + options.gradient_noise * noise)
            group["params"][0].grad, group["lr"] = gradient, lr * group["lr_scale"]
        self.optimiser.step()
        self.optimiser.zero_grad()
        self.steps += 1
        for layer, (mean, variance) in zip(net.layers, moments, strict=True):
            layer.running_mean.lerp_(mean, MOMENTUM)
            layer.running_var.lerp_(variance, MOMENTUM)
        return result

    def gradients(self, images: Tensor, labels: Tensor, wrong_labels: Tensor) -> dict[str, Tensor]:
        names = [name for name, _ in self.net.named_parameters()]
        return dict(zip(names, self._measure(images, labels, wrong_labels)[1], strict=True))

    def set_lr(self, lr: float) -> None:
        self.options = replace(self.options, lr=lr)

    def synchronize(self) -> None:
        """Every step has raised its own errors."""

    @torch.enable_grad()
    def _measure(
        self, images: Tensor, labels: Tensor, wrong_labels: Tensor
    ) -> tuple[StepResult, list[Tensor], list[Tensor]]:
        """The result, the gradients, and each layer's (mean, unbiased variance) of its input."""
        net, options, batch = self.net, self.options, len(images)
        device = net.embedding.device
        rows = torch.cat([labels[:, None].to(device), wrong_labels.to(device)], dim=1)
        gradients = [torch.zeros_like(parameter) for parameter in net.parameters()]
        moments = [layer.weight.new_zeros(2, layer.weight.shape[1]) for layer in net.layers]
        scores = []
        size = options.group_size or batch
        for group, group_rows in zip(images.to(device).split(size), rows.split(size), strict=True):
            parts, g, inputs = reference.group_gradients(
                net, group, group_rows, options, self.projections
            )
            scores.append(g)
            for gradient, part in zip(gradients, parts, strict=True):
                gradient += part / batch
            for moment, x in zip(moments, inputs, strict=True):
                values = reference.sample(x, options.norm)
                variance = values.var(dim=1, correction=int(values.shape[1] > 1))
                moment += torch.stack([values.mean(dim=1), variance]) * len(group) / batch
        goodness = torch.cat(scores)
        for index in range(len(net.layers)):
            if not goodness[..., index].isfinite().all():
                raise non_finite_loss(index)
        loss = reference.layer_loss(goodness, options).mean(dim=0)
        return StepResult(loss, goodness), gradients, moments
