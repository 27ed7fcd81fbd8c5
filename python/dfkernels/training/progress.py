"""Sums up an epoch's steps, and shows them in a progress bar."""

import sys
import time
from collections.abc import Sequence
from typing import Any

import torch
from tqdm.auto import tqdm

from ..device_copy import AsyncCopy
from ..engines.protocol import StepResult, count_correct


class EpochMeter:
    """Keeps its sums on the device, and the bar shows them once they have reached the host."""

    def __init__(
        self, title: str, steps: int, decode_layers: Sequence[int], show: bool, taken: int
    ) -> None:
        self.decode_layers = decode_layers
        self.images = self.earlier_images = 0
        self.sums: torch.Tensor | None = None  # each layer's loss, then the correct images
        self.asked: tuple[AsyncCopy, int] | None = None  # some sums, and their images
        self.started = self.drawn = time.perf_counter()
        self.interval = 0.25 if sys.stderr and sys.stderr.isatty() else 10.0  # spare a log file
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        self.bar = tqdm(
            desc=title,
            total=steps,
            initial=taken,
            disable=not show,
            mininterval=self.interval,
            bar_format=layout,
        )

    def carry_on(self, sums: list[float] | None, images: int, like: torch.Tensor) -> None:
        """Continues from the sums that a checkpoint kept of this epoch."""
        self.sums = None if sums is None else like.new_tensor(sums)
        self.images = self.earlier_images = images

    def add(self, result: StepResult, labels: torch.Tensor | None) -> None:
        count = len(result.goodness)
        correct = count_correct(result, self.decode_layers, labels)[None]
        sums = torch.cat([result.loss * count, correct])
        self.sums = sums if self.sums is None else self.sums + sums
        self.images += count
        if not self.bar.disable and time.perf_counter() - self.drawn >= self.interval:
            self.asked = self.asked or (AsyncCopy(self.sums), self.images)
            if self.asked[0].ready():
                self.show(self._record(self.asked[0].get(), self.asked[1]))
                self.asked = None
        self.bar.update()

    def summary(self) -> dict[str, Any]:
        if self.sums is None:
            raise ValueError("the training data gave no images: it must be readable once an epoch")
        return self._record(self.sums, self.images)

    def _record(self, sums: torch.Tensor, images: int) -> dict[str, Any]:
        *layer_loss, accuracy = (sums / images).tolist()
        seconds = time.perf_counter() - self.started
        return {
            "loss": sum(layer_loss) / len(layer_loss),
            "layer_loss": layer_loss,
            "train_accuracy": accuracy,
            "images_per_second": (images - self.earlier_images) / seconds,
        }

    def show(self, record: dict[str, Any]) -> None:
        text = "loss {loss:.4f}, train {train_accuracy:.1%}, {images_per_second:.0f} images/s"
        if "accuracy" in record:
            text += ", accuracy {accuracy:.1%}"
        self.bar.set_postfix_str(text.format(**record), refresh=False)
        self.drawn = time.perf_counter()

    def close(self) -> None:
        self.bar.close()
