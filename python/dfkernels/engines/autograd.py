"""Holds what the engines that run under autograd share: their optimiser and their random draws."""

from abc import abstractmethod
from collections.abc import Mapping

import torch
from torch import Tensor

from ..method.draws import draw_key, draw_wrong_labels
from ..method.rates import treatments
from .optimiser import Optimiser
from .protocol import Engine


class AutogradEngine(Engine):
    optimiser: Optimiser
    projections: Mapping[tuple[int, int], Tensor]

    @abstractmethod
    def parameters(self) -> Mapping[str, Tensor]:
        """Returns all the network's parameters, frozen or not."""

    def set_weight_decay(self, weight_decay: float) -> None:
        super().set_weight_decay(weight_decay)
        rules = treatments(self.parameters(), self.options)
        self.optimiser.treatments = {name: rules[name] for name in self.optimiser.treatments}

    def views(self) -> dict[str, Tensor]:
        views = {f"feedback.{top}.{lower}": each for (top, lower), each in self.projections.items()}
        return views | self.optimiser.views()

    def rows_of(
        self, labels: Tensor, negatives: Tensor | int, classes: int, device: torch.device
    ) -> Tensor:
        """Returns the (images, rows) labels of the next step, with the true label first."""
        if isinstance(negatives, int):
            key, step = draw_key(self.options.seed), int(self.optimiser.steps) + 1
            negatives = draw_wrong_labels(labels, classes, negatives, key, step)
        return torch.cat([labels[:, None].to(device), negatives.to(device)], dim=1)
