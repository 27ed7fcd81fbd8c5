"""Makes each training run once, keeps it, and resumes it if it was stopped."""

import hashlib
import json
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Final

import dfkernels
from dfkernels.data import open_data
from dfkernels.data.splits.base import IndexedSplit, Split
from dfkernels.method.plan import Plan
from dfkernels.runner.settings import resolve

# The ablations and the hardware study take one pass over part of the training split. As in the
# paper, every step has all its negatives.
SMALL: Final = {"layers": "16p,32p,48,48p,64,64", "epochs": 1, "ramp": 0}
SMALL_IMAGES: Final = 24_000
# Tuned on held-out training images, as DF's defaults were.
BACKPROPAGATION: Final = {"rule": "bp", "group_size": None, "batch_size": 32, "lr": 2e-3}
RULES: Final[dict[str, dict[str, Any]]] = {
    "DF-O": {},
    "DF-R": {"rule": "df-r"},
    "greedy": {"rule": "df-r", "window": 1},  # DF-R's initial weights, and no feedback
    "backpropagation": BACKPROPAGATION,
}


def multiply_adds(run: dfkernels.Run, settings: dict[str, Any], images: int) -> int:
    """Counts a run's products as direct convolutions have them, with all its wrong labels from the
    first step, and no row skipped for having met its margin."""
    plan = Plan(run.model.architecture, resolve(settings)[1])
    return sum(map(plan.products_of, plan)) * images * len(run.history)


@dataclass(frozen=True)
class Bench:
    out: Path
    data: str | None = None
    root: str | None = None
    seeds: int | None = None
    row: str = "defaults"
    epochs: int | None = None
    rules: list[str] | None = None

    def trial(self, name: str, data: Any, val: Any = None, **given: Any) -> dfkernels.Run:
        """``name`` stands for the data, in the name of the run's folder."""
        keywords = {name: value for name, value in given.items() if name != "recipe"}
        settings = [asdict(part) for part in resolve(keywords, given.get("recipe"))]
        digest = hashlib.sha256(json.dumps([name, settings]).encode()).hexdigest()[:10]
        folder = self.out / "runs" / f"{Path(name).name}-{given.get('rule', 'df-o')}-{digest}"
        if (folder / "settings.json").exists():
            return dfkernels.resume(folder, data, val=val)
        return dfkernels.train(data, val=val, root=self.root, out=folder, **given)

    def open(self, name: str, side: int | None) -> tuple[Split, Split | None]:
        return open_data(self.data or name, self.root, size=(side, side) if side else None)

    def splits(
        self, name: str, side: int | None = None, most: int | None = None
    ) -> list[tuple[Any, Any]]:
        """Returns up to ``most`` training images and the whole test split, as (images, labels)."""
        training, test = self.open(name, side)
        if not (isinstance(training, IndexedSplit) and isinstance(test, IndexedSplit)):
            raise SystemExit("the experiments need data with a test split")
        test.relabel(training.names)
        if most and len(training.rows) > most:
            training = training.hold_out(most / len(training.rows))[1]
        return [(split.read(split.rows), split.labels) for split in (training, test)]

    @cached_property
    def small_data(self) -> list[tuple[Any, Any]]:
        return self.splits("fashion-mnist", most=SMALL_IMAGES)

    def small_accuracy(self, net: dfkernels.Network, images: Any, **options: Any) -> float:
        """``images`` are the test split's, or a changed copy of them."""
        labels = self.small_data[1][1]
        return float((net.predict(images, **options).cpu() == labels).double().mean())

    def small_trials(self, seeds: int = 3, **given: Any) -> list[dfkernels.Run]:
        name = f"{self.data or 'fashion-mnist'}-{SMALL_IMAGES}"
        training, test = self.small_data
        return [
            self.trial(name, training, test, **SMALL, **given, seed=seed)
            for seed in range(self.seeds or seeds)
        ]
