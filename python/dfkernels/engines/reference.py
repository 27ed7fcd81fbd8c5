"""Training in stock PyTorch, with autograd and ``torch.optim.AdamW``: DF, or the baseline."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor

from ..method import backpropagation, equations
from ..method.draws import draw_key, draw_noise, draw_wrong_labels
from ..method.initial import draw_projections
from ..method.step_options import Options, lr_share
from . import StepResult, non_finite_loss
from .ranks import Ranks

if TYPE_CHECKING:
    from ..network import Network

MOMENTUM = 0.1  # of the running statistics, as in nn.BatchNorm2d

# One group's loss and goodness, image by image; its gradients; and each layer's input moments.
Measured = tuple[Tensor, Tensor, list[Tensor], list[Tensor]]


class ReferenceEngine:
    def __init__(self, net: "Network", options: Options, ranks: Ranks | None = None) -> None:
        self.net, self.options, self.ranks = net, options, ranks or Ranks()
        self.projections = draw_projections(net._shapes, options)
        self.optimiser = torch.optim.AdamW(
            {
                "params": [parameter],
                "weight_decay": options.weight_decay if name.endswith("weight") else 0,
                "lr_scale": options.embedding_lr_scale if name == "embedding" else 1,
            }
            for name, parameter in net.named_parameters()
        )
        self.steps = torch.zeros(1, dtype=torch.int64)
        for parameter in net.parameters():
            moments = {name: torch.zeros_like(parameter) for name in ("exp_avg", "exp_avg_sq")}
            self.optimiser.state[parameter] = {"step": torch.tensor(0.0), **moments}

    def step(self, images: Tensor, labels: Tensor, wrong_labels: Tensor | None) -> StepResult:
        net, options, taken = self.net, self.options, int(self.steps)
        if wrong_labels is None:
            count = min(options.negatives, net.num_classes - 1)
            key = draw_key(options.seed)
            wrong_labels = draw_wrong_labels(labels, net.num_classes, count, key, taken + 1)
        result, gradients, moments = self._measure(images, labels, wrong_labels)
        lr = options.lr * lr_share(taken, options.total_steps, options.warmup_steps)
        for number, group in enumerate(self.optimiser.param_groups):
            (parameter,), gradient = group["params"], gradients[number]
            if options.gradient_noise:
                noise = draw_noise(gradient, draw_key(options.seed, number + 1), taken + 1)
                gradient = gradient * (1 + options.gradient_noise * noise)
            parameter.grad, group["lr"] = gradient, lr * group["lr_scale"]
            self.optimiser.state[parameter]["step"].fill_(taken)  # `steps` may have been loaded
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

    def views(self) -> dict[str, Tensor]:
        views = {f"feedback.{top}.{lower}": each for (top, lower), each in self.projections.items()}
        for name, parameter in self.net.named_parameters():
            state = self.optimiser.state[parameter]
            views |= {f"mean.{name}": state["exp_avg"], f"square.{name}": state["exp_avg_sq"]}
        return views | {"step": self.steps}

    @torch.enable_grad()
    def _measure(
        self, images: Tensor, labels: Tensor, wrong_labels: Tensor
    ) -> tuple[StepResult, list[Tensor], list[Tensor]]:
        """The result, the gradients, and each layer's (mean, unbiased variance) of its input."""
        net, batch, size = self.net, len(images), self.options.group_size or len(images)
        device, depth = net.embedding.device, len(net.layers) if net.head is None else 1
        rows = torch.cat([labels[:, None].to(device), wrong_labels.to(device)], dim=1)
        gradients = [torch.zeros_like(parameter) for parameter in net.parameters()]
        moments = [layer.weight.new_zeros(2, layer.weight.shape[1]) for layer in net.layers]
        loss = net.embedding.new_zeros(batch, depth)
        goodness = net.embedding.new_zeros(*rows.shape, depth)
        measure = self._distance_forward if net.head is None else self._backpropagate
        share = self.ranks.share(batch, size)
        for start in range(share.start, share.stop, size):
            group = slice(start, start + size)
            loss[group], goodness[group], parts, own = measure(
                images[group].to(device), rows[group]
            )
            for gradient, part in zip(gradients, parts, strict=True):
                gradient += part / batch
            for moment, part in zip(moments, own, strict=True):
                moment += part * len(rows[group]) / batch
        self.ranks.add_up([loss, goodness, *gradients, *moments])
        for index in range(depth):
            if not (goodness[..., index].isfinite().all() and loss[:, index].isfinite().all()):
                raise non_finite_loss(index if net.head is None else None)
        return StepResult(loss.mean(dim=0), goodness), gradients, moments

    def _distance_forward(self, images: Tensor, rows: Tensor) -> Measured:
        gradients, goodness, inputs = equations.group_gradients(
            self.net, images, rows, self.options, self.projections
        )
        moments = []
        for x in inputs:
            values = equations.sample(x, self.options.norm)
            variance = values.var(dim=1, correction=int(values.shape[1] > 1))
            moments.append(torch.stack([values.mean(dim=1), variance]))
        return equations.layer_loss(goodness, self.options), goodness, gradients, moments

    def _backpropagate(self, images: Tensor, rows: Tensor) -> Measured:
        """The head counts as the only layer, and its scores as the goodness."""
        moments: list[Tensor] = []
        scores = backpropagation.scores(self.net, images, moments)
        loss = F.cross_entropy(scores, rows[:, 0], reduction="none")
        parameters = list(self.net.parameters())
        gradients = torch.autograd.grad(loss.sum(), parameters, materialize_grads=True)
        goodness = scores.detach().gather(1, rows)[..., None]
        moments = [each.nan_to_num() for each in moments]  # one value has no unbiased variance
        return loss.detach()[:, None], goodness, list(gradients), moments
