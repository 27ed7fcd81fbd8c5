"""Defines the interface through which a ``Trainer`` gives a checked batch to an engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import Backend
from ..device_copy import as_array, upload
from ..method.model import Model
from ..method.step_options import Options


class StepResult(NamedTuple):
    """Holds what one step measured, at the weights as they stood before it.

    With ``rule="bp"`` a ``Network``'s head is its only block, and the scores are the goodness.
    """

    loss: Tensor
    """This is each block's loss (blocks,), averaged over the batch. It is 0 for a block that is
    frozen or has no loss."""
    goodness: Tensor
    """This is the goodness (B, 1 + N, blocks) of each image's positive row and then its negative
    rows. A row that a cascade has dropped has minus infinity. In the anchored form it is (B, K,
    blocks), with every class in order. With a user's heads it is (B, 0, blocks)."""


class Drawn(NamedTuple):
    """Stands for a batch that a GPU draws itself, as the first part of the step's graph."""

    take: Callable[[int], tuple[Tensor, Tensor]]  # gives that many images, and their labels
    images: int


def count_correct(
    result: StepResult, blocks: Sequence[int], labels: Tensor | None = None
) -> Tensor:
    """Counts how many positive rows beat all their negatives, with the goodness of ``blocks``
    summed. The anchored form has no such rows, and needs the ``labels``."""
    scores = reduce(add, (as_array(result.goodness)[..., index] for index in blocks))
    if labels is None:
        return torch.as_tensor((scores[:, :1] > scores[:, 1:]).all(1).sum())
    return (torch.as_tensor(scores.argmax(1)) == upload(labels, result.loss.device)).sum()


class Engine(ABC):
    """Takes training steps. ``labels`` is (B,), and ``negatives`` is either the wrong labels (B, N)
    or how many to draw, which is 0 in the anchored form."""

    model: Model
    options: Options
    backend: Backend
    checks_on_device = False  # it finds a bad label or pixel without the host's reading them
    whole_batches = True  # each rank is given the whole batch, and takes its share
    seeds = True  # each step, so that a resumed run repeats dropout's masks
    waiting = 0  # batches, whose gradients are accumulated and not yet applied
    terms: Mapping[str, Tensor] = {}  # of the last batch's losses, by name

    @abstractmethod
    def follow(self, model: Any) -> None:
        """Takes the network's tensors as they now are: a user may have replaced some."""

    @abstractmethod
    def step(self, images: Tensor, labels: Tensor, negatives: Tensor | int) -> StepResult: ...

    @abstractmethod
    def gradients(self, images: Tensor, labels: Tensor, negatives: Any) -> dict[str, Tensor]: ...

    def calibrate(self, batches: Sequence[tuple[Tensor, Tensor]], negatives: int) -> None:
        """Sets the running statistics to those of these batches of images and labels."""
        count, totals = sum(len(labels) for _, labels in batches), dict[int, Any]()
        for images, labels in batches:
            share, found = len(labels) / count, self.moments(images, labels, negatives)
            totals = {index: totals.get(index, 0) + share * each for index, each in found.items()}
        for index, (mean, variance) in totals.items():
            self.model.layers[index].running_mean.copy_(mean)
            self.model.layers[index].running_var.copy_(variance)

    def moments(self, images: Tensor, labels: Tensor, negatives: int) -> dict[int, Tensor]:
        """Returns the mean and the variance (2, channels) of each learning layer's input."""
        raise NotImplementedError

    @abstractmethod
    def views(self) -> dict[str, Tensor]:
        """Returns views of all that is kept between steps, as ``Trainer.state_dict`` names it."""

    def expect(self, state: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        """Makes room for a saved state, and returns it as ``views`` has it."""
        return state

    def flush(self) -> None:  # noqa: B027
        """Steps on the batches that are ``waiting``."""

    def synchronize(self) -> None:  # noqa: B027
        """Waits for the steps so far, and raises what went wrong in them and was not yet raised."""

    def set_rates(self, lr: float, weight_decay: float) -> None:
        self.options = replace(self.options, lr=lr, weight_decay=weight_decay)

    def describe(self) -> str:
        return self.backend.described

    def group(self, batch: int) -> int | None:
        """Returns how many images batch norm sees at once, or None if there is no batch norm."""
        return min(batch, self.options.group_size or batch)


def non_finite_loss(index: int | None) -> FloatingPointError:
    where = "the head" if index is None else f"layer {index} (layers.{index})"
    advice = "so the step was not applied. Try a lower lr, or a wider precision"
    return FloatingPointError(f"the loss of {where} is not finite, {advice}")
