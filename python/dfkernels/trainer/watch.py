"""Watches the steps of a loop for what would spoil a run without any error."""

import warnings
from dataclasses import dataclass
from typing import Final

from torch import Tensor

from ..checks.scale import in_unit_range, is_binary, scale_binary
from ..network.classifier import Classifier, trained_scale

LEAST_GROUP: Final = 4
PATIENCE: Final = 8  # small steps in a row, so that the last batch of an epoch draws no warning


@dataclass
class Watch:
    steps: int = 0
    small_steps: int = 0
    scale_noted: bool = False

    def count(self, total_steps: int | None, accumulate: int, group: int | None) -> None:
        """Counts a step, in which batch norm saw ``group`` images at once, or was not used."""
        if total_steps and self.steps == total_steps * accumulate:
            _warn(
                f"this step is past total_steps={total_steps}, where the learning rate is 0, so "
                "nothing more is learned. It counts steps, not epochs"
            )
        self.steps += 1
        self.small_steps = self.small_steps + 1 if group is not None and group < LEAST_GROUP else 0
        if self.small_steps == PATIENCE:
            _warn(
                f"batch norm sees only {group} image(s) at once, so it erases what tells them "
                "apart, and prediction will not match training: use a larger batch and group_size"
            )

    def note_scale(self, net: Classifier, images: Tensor) -> Tensor:
        """Records the pixels' scale in the network as ``train`` does, and returns the images as
        prediction would read them."""
        if not self.scale_noted and not trained_scale(net).spread:  # it has never been trained
            integers = not images.is_floating_point()
            net.unit_range, net.binary = True, integers and is_binary(images) and bool(images.any())
        self.scale_noted = True
        net.unit_range = net.unit_range and in_unit_range(images)
        return scale_binary(images) if net.binary else images


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=6)
