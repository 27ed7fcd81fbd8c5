"""What a ``Trainer`` delegates a checked batch to: the fused schedule, or the reference."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import NamedTuple, Protocol

from torch import Tensor

from ..method.model import Model
from ..method.step_options import Options
from ..transfer import upload


class StepResult(NamedTuple):
    """What one step measured, at the weights as they stood before it.

    With ``rule="bp"`` the head counts as the only block, and its scores as the goodness.
    """

    loss: Tensor
    """(blocks,): each block's loss, averaged over the batch. A frozen block's is 0."""
    goodness: Tensor
    """(B, 1 + N, blocks): the positive row of each image, then its negative rows. In the anchored
    form (B, K, blocks): every class, in order."""


def count_correct(
    result: StepResult, blocks: Sequence[int], labels: Tensor | None = None
) -> Tensor:
    """How many positive rows beat all their negatives, with the goodness of ``blocks`` summed.
    The anchored form has no such rows, and needs the ``labels``."""
    scores = reduce(add, (result.goodness[..., index] for index in blocks))
    if labels is None:
        return (scores[:, 0] > scores[:, 1:].amax(dim=1)).sum()
    return (scores.argmax(dim=1) == upload(labels, scores.device)).sum()


class Engine(Protocol):
    """``labels`` is (B,). ``negatives`` is the wrong labels (B, N), or how many to draw:
    none, in the anchored form."""

    options: Options

    def follow(self, model: Model) -> None:
        """Takes the network's tensors as they now are: a user may have replaced some."""

    def step(self, images: Tensor, labels: Tensor, negatives: Tensor | int) -> StepResult: ...

    def gradients(
        self, images: Tensor, labels: Tensor, negatives: Tensor | int
    ) -> dict[str, Tensor]: ...

    def moments(self, images: Tensor, labels: Tensor, negatives: int) -> dict[int, Tensor]:
        """The (mean, variance) of the input of each layer that learns here. It changes nothing."""

    def set_lr(self, lr: float) -> None: ...

    def synchronize(self) -> None:
        """Waits for the steps so far, and raises what went wrong in them."""

    def views(self) -> dict[str, Tensor]:
        """Views of all that is kept between steps, as ``Trainer.state_dict`` names it."""


def non_finite_loss(index: int | None) -> FloatingPointError:
    where = "the head" if index is None else f"layer {index} (layers.{index})"
    return FloatingPointError(
        f"the loss of {where} is not finite, so the step was not applied. "
        "Try a lower lr, or a wider precision"
    )
