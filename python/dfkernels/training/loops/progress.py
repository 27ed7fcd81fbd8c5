"""Sums up an epoch's steps, and shows them in a progress bar."""

import sys
import time
from collections.abc import Sequence
from typing import Any

import torch
from tqdm.auto import tqdm

from ...device_copy import AsyncCopy
from ...engines.protocol import StepResult, count_correct

_SHOWN = {
    "loss": "loss {:.4f}",
    "train_accuracy": "train {:.1%}",
    "images_per_second": "{:.0f} images/s",
    "accuracy": "accuracy {:.1%}",
    "val_loss": "held-out loss {:.4f}",
    "metric": "metric {:.4f}",
}


class EpochMeter:
    """Keeps its sums on the device, and the bar shows them once they have reached the host."""

    def __init__(
        self, title: str, steps: int, decode_layers: Sequence[int], show: bool, taken: int
    ) -> None:
        self.decode_layers = decode_layers
        self.images = self.earlier_images = 0
        self.earlier_seconds = 0.0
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

    def carry_on(
        self, sums: list[float] | None, images: int, seconds: float, like: torch.Tensor
    ) -> None:
        """Continues from the sums that a checkpoint kept of this epoch."""
        self.sums = None if sums is None else like.new_tensor(sums)
        self.images, self.earlier_images, self.earlier_seconds = images, images, seconds

    def add(self, result: StepResult, labels: torch.Tensor | None) -> None:
        count = len(result.goodness)
        decode, none = self.decode_layers, result.loss.new_zeros(())  # own heads decode nothing
        correct = count_correct(result, decode, labels) if decode else none
        sums = torch.cat([result.loss * count, correct[None]])
        self.sums = sums if self.sums is None else self.sums + sums
        self.images += count
        if not self.bar.disable and time.perf_counter() - self.drawn >= self.interval:
            self.asked = self.asked or (AsyncCopy(self.sums), self.images)
            if self.asked[0].ready():
                self.show(self._record(self.asked[0].get(), self.asked[1]))
                self.asked = None
        self.bar.update()

    @property
    def seconds(self) -> float:
        return self.earlier_seconds + time.perf_counter() - self.started

    def summary(self) -> dict[str, Any]:
        if self.sums is None:
            raise ValueError("the training data gave no images: it must be readable once an epoch")
        return self._record(self.sums, self.images)

    def _record(self, sums: torch.Tensor, images: int) -> dict[str, Any]:
        *layer_loss, accuracy = (sums / images).tolist()
        rate = (images - self.earlier_images) / (time.perf_counter() - self.started)
        losses = len(layer_loss) if self.decode_layers else max(1, sum(map(bool, layer_loss)))
        return {
            "loss": sum(layer_loss) / losses,
            "layer_loss": layer_loss,
            **({"train_accuracy": accuracy} if self.decode_layers else {}),
            "images_per_second": rate,
        }

    def show(self, record: dict[str, Any]) -> None:
        parts = (text.format(record[name]) for name, text in _SHOWN.items() if name in record)
        text = ", ".join(parts).replace("images", "images" if self.decode_layers else "rows")
        self.bar.set_postfix_str(text, refresh=False)
        self.drawn = time.perf_counter()

    def close(self) -> None:
        self.bar.close()
