"""Sums up an epoch's steps, and shows them in a progress bar."""

import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from tqdm.auto import tqdm

from ...device_copy import AsyncCopy
from ...engines.protocol import StepResult, count_correct
from ...engines.task import Task

_SHOWN = {
    "loss": "loss {:.4f}",
    "train_accuracy": "train {:.1%}",
    "images_per_second": "{:.0f} images/s",
    "accuracy": "accuracy {:.1%}",
    "val_loss": "held-out loss {:.4f}",
    "metric": "metric {:.4f}",
}


@dataclass
class Position:
    """Records how far a run has come. A checkpoint keeps it."""

    history: list[dict[str, Any]] = field(default_factory=list)
    batches: int = 0  # taken in the epoch under way
    images: int = 0
    sums: list[float] | None = None  # these two are that epoch's meter's
    terms: dict[str, list[float]] = field(default_factory=dict)
    seconds: float = 0.0  # of all epochs so far
    stopped: bool = False  # by a callback


class EpochMeter:
    """Keeps its sums on the device, and the bar shows them once they have reached the host."""

    def __init__(self, title: str, steps: int, task: Task, show: bool, start: Position) -> None:
        self.decode_layers, self.anchored = task.decode_layers, task.net.architecture.anchored
        self.images = self.earlier_images = start.images
        self.earlier_seconds = start.seconds
        # The sums have each layer's loss and then the correct images. A term's end with its rows.
        self.sums = None if start.sums is None else torch.tensor(start.sums, device=task.device)
        self.terms = {k: torch.tensor(v, device=task.device) for k, v in start.terms.items()}
        self.asked: tuple[AsyncCopy, int] | None = None  # some sums, and their images
        self.started = self.drawn = time.perf_counter()
        self.interval = 0.25 if sys.stderr and sys.stderr.isatty() else 10.0  # spare a log file
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        looks: dict[str, Any] = {"bar_format": layout, "mininterval": self.interval}
        self.bar = tqdm(desc=title, total=steps, initial=start.batches, disable=not show, **looks)

    def note(self, position: Position) -> None:
        position.sums = None if self.sums is None else self.sums.tolist()
        position.terms = {name: each.tolist() for name, each in self.terms.items()}
        position.images, position.seconds = self.images, self.seconds

    def add(self, result: StepResult, labels: Any, terms: Mapping[str, torch.Tensor]) -> None:
        self.bar.update()
        if not (count := len(result.goodness)):  # all its targets were ignored
            return
        decode, labels = self.decode_layers, labels if self.anchored else None
        correct = count_correct(result, decode, labels) if decode else result.loss.new_zeros(())
        sums = torch.cat([result.loss * count, correct[None]])
        self.sums = sums if self.sums is None else self.sums + sums
        for name, each in terms.items():
            self.terms[name] = self.terms.get(name, 0) + count * torch.cat([each, each.new_ones(1)])
        self.images += count
        if not self.bar.disable and time.perf_counter() - self.drawn >= self.interval:
            self.asked = self.asked or (AsyncCopy(self.sums), self.images)
            if self.asked[0].ready():
                self.show(self._record(self.asked[0].get(), self.asked[1]))
                self.asked = None

    @property
    def seconds(self) -> float:
        return self.earlier_seconds + time.perf_counter() - self.started

    def summary(self) -> dict[str, Any]:
        if self.sums is None:
            raise ValueError(
                "the training data gave no images, or only ignored targets: it must be readable "
                "once an epoch"
            )
        terms = {f"layer_loss.{k}": (v[:-1] / v[-1]).tolist() for k, v in self.terms.items()}
        return self._record(self.sums, self.images) | terms

    def _record(self, sums: torch.Tensor, images: int) -> dict[str, Any]:
        *layer_loss, accuracy = (sums / images).tolist()
        rate = (images - self.earlier_images) / (time.perf_counter() - self.started)
        return {
            "loss": sum(layer_loss) / max(1, sum(map(bool, layer_loss))),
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
