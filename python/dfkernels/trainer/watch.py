"""Watches the steps of a loop for what would spoil a run without any error."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Final

from torch import Tensor

from ..checks.doubts import refuse
from ..checks.scale import in_unit_range, is_binary
from ..method.step_options import Options
from ..network import Network

LEAST_GROUP: Final = 4
PATIENCE: Final = 8  # small steps in a row, so that the last batch of an epoch is not refused


@dataclass
class Watch:
    steps: int = 0
    small_steps: int = 0
    scale_noted: bool = False

    def count(self, net: Any, options: Options, group: int | None) -> None:
        """Counts a step that is to come, in which any batch norm sees ``group`` images at once."""
        planned = (options.decay_steps or 0) * options.accumulate
        small = self.small_steps + 1 if group is not None and group < LEAST_GROUP else 0
        past = f"this step is past total_steps={options.total_steps}, where the learning rate is 0"
        if planned and self.steps == planned:
            warnings.warn(f"{past}, so nothing more is learned", stacklevel=6)
        if planned and self.steps == 2 * planned + PATIENCE:
            refuse("steps", f"{past}, and so were most before it. It counts steps, not epochs", net)
        erases = f"batch norm sees only {group} image(s) at once, and erases what tells them apart"
        if small == PATIENCE and group == 1:
            refuse("groups", f"{erases}: use a larger batch and group_size", net)
        elif small == PATIENCE:
            warnings.warn(f"{erases}: a larger batch and group_size learn better", stacklevel=6)
        self.steps, self.small_steps = self.steps + 1, small

    def note_scale(self, net: Any, images: Tensor) -> Tensor:
        """Gives a new network its input stage from its first batch, and returns that as read."""
        self.scale_noted = bool(images.isfinite().all())  # on a GPU, only the kernels have checked
        if not (self.scale_noted and net.is_untrained()):
            return images
        binary = not images.is_floating_point() and is_binary(images)
        net.stage = replace(net.stage, binary=binary, unit_range=in_unit_range(images))
        images = images * 255 if binary else images
        net.stage = net.stage.begun(images) if isinstance(net, Network) else net.stage
        return images
