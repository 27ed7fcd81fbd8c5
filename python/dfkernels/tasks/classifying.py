"""Is the task of a classifier, whose batches are images and labels, and whose heads give a
goodness."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Final

import torch
from torch import Tensor

from ..checks.arrays import as_labels, check_label_range, check_pixels, check_wrong_labels
from ..engines.protocol import Drawn
from ..engines.ranks import Ranks
from ..engines.task import Task
from ..method import equations
from . import evaluation

RECORDED: Final = "accuracy", "layer_accuracy", "separation", "balanced_accuracy"  # in each epoch


class Classifying(Task):
    owns_input = True

    @property
    def decode_layers(self) -> Sequence[int]:
        return list(self.net.scoring_blocks)

    @property
    def negatives(self) -> int:
        return self.options.negatives_in(self.net.architecture)

    def check(self, inputs: Any, targets: Any, wrong: Any, on_device: bool) -> tuple[Any, Any, Any]:
        if isinstance(inputs, Drawn):
            return inputs, targets, self.negatives
        if targets is None:
            raise TypeError("labels are missing: only a network with heads can go without")
        images = self.net.stage.read(inputs, self.net.architecture.input_shape)
        labels, classes = as_labels(targets, len(images)), self.net.num_classes
        if images.is_cpu or not on_device:
            check_pixels(images)
        if labels.is_cpu or not on_device:
            check_label_range(labels, classes)
        if wrong is None:
            return images, labels, self.negatives
        if self.net.architecture.anchored:
            raise ValueError("wrong_labels has no meaning in the anchored form")
        wrong = as_labels(wrong, len(labels), "wrong_labels", ndim=2)
        if wrong.shape[1] == 0:
            raise ValueError("wrong_labels is empty: each image needs at least one")
        if (wrong.is_cpu and labels.is_cpu) or not on_device:
            check_wrong_labels(wrong, labels.to(wrong.device), classes)
        return images, labels, wrong

    def as_rows(self, inputs: Any, targets: Any, draw: Callable[..., Tensor]) -> tuple[Any, Any]:
        """Returns the pixels, and the (images, rows) labels."""
        like = self.net.input_moments
        rows = draw(targets, classes=self.net.num_classes, device=like.device)
        return self.net.stage(inputs.to(like.device), like.dtype), rows

    @torch.no_grad()
    def goodness(self, index: int, h: Any, output: Any = None) -> list[Tensor]:
        return [self.net.run_head(index, h) if output is None else output.detach()]

    def loss(self, index: int, output: Any, targets: Any) -> tuple[dict[str, Tensor], bool]:
        g, labels, options = output.view(len(targets), -1), targets[:, 0], self.options
        if callable(options.loss):
            return equations.loss_terms(options.loss, g, labels, index), True
        anchored = self.net.architecture.anchored
        return {"loss": equations.image_losses(g, labels, anchored, options).mean()}, True

    def evaluate(
        self, batches: Iterable[Any], backend: str, ranks: Ranks, metric: Any
    ) -> tuple[dict[str, Any], Any]:
        found = evaluation.measure(self.net, batches, backend, self.options.precision, ranks)
        self.net.temperature = found.temperature
        return {name: getattr(found, name) for name in RECORDED}, found
