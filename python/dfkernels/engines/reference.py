"""Trains in stock PyTorch, with autograd and ``torch.optim.AdamW``, by DF or backpropagation."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..backends import REFERENCE
from ..method import backpropagation, equations
from ..method.initial import draw_projections
from ..method.model import Model
from ..method.step_options import Options
from .autograd import AutogradEngine
from .optimiser import Optimiser, check_gradients
from .protocol import StepResult, non_finite_loss
from .ranks import Ranks

MOMENTUM = 0.1  # of the running statistics, as in nn.BatchNorm2d

# This holds one group's loss and goodness for each image, its gradients, and the mean and variance
# of each layer's input.
Measured = tuple[Tensor, Tensor, list[Tensor], list[Tensor]]


class ReferenceEngine(AutogradEngine):
    backend = REFERENCE

    def __init__(self, model: Model, options: Options, ranks: Ranks | None = None) -> None:
        self.model, self.options, self.ranks = model, options, ranks or Ranks()
        self.projections = draw_projections(model.architecture, options)
        self.optimiser = Optimiser()
        self.follow(model)

    def follow(self, model: Model) -> None:
        self.model = model
        self.optimiser.follow(model.parameters(), self._learning(), self.options)

    def _learning(self) -> dict[str, Tensor]:
        return {k: each for k, each in self.model.parameters().items() if self.options.learns(k)}

    def step(self, images: Tensor, labels: Tensor, negatives: Tensor | int) -> StepResult:
        model, options = self.model, self.options
        result, gradients, moments = self._measure(images, labels, negatives, self.ranks)
        check_gradients(named := dict(zip(self._learning(), gradients, strict=True)))
        self.optimiser.step(named, options)
        self.optimiser.steps += 1
        for layer, (mean, variance) in zip(model.layers[options.freeze :], moments, strict=True):
            layer.running_mean.lerp_(mean, MOMENTUM)
            layer.running_var.lerp_(variance, MOMENTUM)
        return result

    def gradients(self, images: Tensor, labels: Tensor, negatives: Any) -> dict[str, Tensor]:
        found = self._measure(images, labels, negatives, self.ranks)[1]
        return dict(zip(self._learning(), found, strict=True))

    def moments(self, images: Tensor, labels: Tensor, negatives: int) -> dict[int, Tensor]:
        found = self._measure(images, labels, negatives, Ranks())[2]
        return dict(enumerate(found, self.options.freeze))

    @torch.enable_grad()
    def _measure(
        self, images: Tensor, labels: Tensor, negatives: Tensor | int, ranks: Ranks
    ) -> tuple[StepResult, list[Tensor], list[Tensor]]:
        """Returns the result, the gradients, and each input's mean and unbiased variance."""
        model, batch, size = self.model, len(images), self.options.group_size or len(images)
        architecture, device = model.architecture, model.device
        depth = len(architecture.tops) if model.head is None else 1
        rows = self.rows_of(labels, negatives, architecture.classes, device)
        columns = architecture.classes if architecture.anchored else rows.shape[1]
        gradients = [torch.zeros_like(parameter) for parameter in self._learning().values()]
        learning = model.layers[self.options.freeze :]
        moments = [layer.weight.new_zeros(2, len(layer.running_mean)) for layer in learning]
        loss = gradients[0].new_zeros(batch, depth)
        goodness = loss.new_zeros(batch, columns, depth)
        measure = self._distance_forward if model.head is None else self._backpropagate
        share = ranks.share(batch, size)
        groups = [slice(start, start + size) for start in range(share.start, share.stop, size)]
        slopes, values = torch.zeros_like(goodness), loss.new_zeros(depth)
        if callable(function := self.options.loss) and groups:  # it needs all the goodness first
            for group in groups:
                goodness[group] = measure(images[group].to(device), rows[group], slopes[group])[1]
            for block, top in enumerate(architecture.tops):
                if top >= self.options.freeze:
                    values[block], slope = equations.differentiate(
                        function, goodness[share, :, block], rows[share, 0], top, model
                    )
                    slopes[share, :, block] = slope * len(slope)
        for group in groups:
            own_slopes = slopes[group] if callable(function) else None
            found = measure(images[group].to(device), rows[group], own_slopes)
            loss[group], goodness[group], parts, own = found
            if callable(function):
                loss[group] = values
            for gradient, part in zip(gradients, parts, strict=True):
                gradient += part / batch
            for moment, part in zip(moments, own, strict=True):
                moment += part * len(rows[group]) / batch
        ranks.add_up([loss, goodness, *gradients, *moments])
        scored = goodness.clamp(min=0) if self.options.cascade else goodness  # without dropped rows
        for index in range(depth):
            if not (scored[..., index].isfinite().all() and loss[:, index].isfinite().all()):
                raise non_finite_loss(architecture.tops[index] if model.head is None else None)
        return StepResult(loss.mean(dim=0), goodness), gradients, moments

    def _distance_forward(self, images: Tensor, rows: Tensor, slopes: Tensor | None) -> Measured:
        loss, goodness, gradients, inputs = equations.group_gradients(
            self.model, images, rows, self.options, self.projections, slopes
        )
        moments = []
        for x in inputs[self.options.freeze :]:
            values = equations.sample(x, self.options.norm)
            variance = values.var(dim=1, correction=int(values.shape[1] > 1))
            moments.append(torch.stack([values.mean(dim=1), variance]))
        return loss, goodness, gradients, moments

    def _backpropagate(self, images: Tensor, rows: Tensor, slopes: Tensor | None) -> Measured:
        """Measures one group by backpropagation. The head counts as the only block."""
        moments: list[Tensor] = []
        scores = backpropagation.scores(self.model, images, moments, self.options.freeze)
        loss = F.cross_entropy(scores, rows[:, 0], reduction="none")
        loss = equations.weigh(loss, rows[:, 0], self.options)
        parameters = list(self._learning().values())
        gradients = torch.autograd.grad(loss.sum(), parameters, materialize_grads=True)
        goodness = (scores if self.model.architecture.anchored else scores.gather(1, rows)).detach()
        moments = [each.nan_to_num() for each in moments]  # one value has no unbiased variance
        return loss.detach()[:, None], goodness[..., None], list(gradients), moments
