"""Holds what the engines that run under autograd share: their optimiser and their random draws."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..method.draws import draw_key, draw_wrong_labels
from .optimiser import Optimiser
from .protocol import Engine


class AutogradEngine(Engine):
    optimiser: Optimiser
    projections: Mapping[tuple[int, int], Tensor]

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
