"""Trains on most of a training split, scores the rest, and keeps each result as a record.

A run whose record exists is not made again, so a search can go on at another time or place.
"""

import hashlib
import json
import time
from pathlib import Path
from typing import Any, Final

import dfkernels
from dfkernels.data.splits.base import IndexedSplit

from ..harness.report import write_json
from .trials import Bench, multiply_adds

# So many images are held out, alike from each class, or else 3,000. Few errors take more to count.
HELD_OUT: Final = {"mnist": 10_000, "fashion-mnist": 6000, "imagenette": 1500}


def recorded(bench: Bench, data: str, settings: dict[str, Any]) -> dict[str, Any] | None:
    path = _path(bench, data, settings)
    return json.loads(path.read_text()) if path.exists() else None


def validate(bench: Bench, data: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Returns a run's record: its accuracy, minutes of a core, and multiply-adds."""
    if not (path := _path(bench, data, settings)).exists():
        write_json(path, _measure(bench, data, settings))
    return dict(json.loads(path.read_text()))


def _measure(bench: Bench, data: str, settings: dict[str, Any]) -> dict[str, Any]:
    whole, _ = bench.open(data, settings.get("image_size"))
    assert isinstance(whole, IndexedSplit)
    splits = whole.hold_out(HELD_OUT.get(data, 3000) / len(whole.rows))
    training, held_out = ((split.read(split.rows), split.labels) for split in splits)
    clocks = time.process_time(), time.perf_counter()
    run = bench.trial(f"{data}-validation", training, **settings)
    cores = (time.process_time() - clocks[0]) / (time.perf_counter() - clocks[1])
    found = dfkernels.evaluate(run.model, held_out, precision="auto")
    return {
        "data": data,
        "settings": settings,
        "accuracy": found.accuracy,
        "layer_accuracy": found.layer_accuracy,
        "train_accuracy": run.history[-1]["train_accuracy"],
        "minutes": run.seconds * cores / 60,
        "multiply_adds": multiply_adds(run, settings, len(training[1])),
    }


def _path(bench: Bench, data: str, settings: dict[str, Any]) -> Path:
    text = json.dumps({"precision": "auto"} | settings, sort_keys=True)  # the default counts too
    return (
        bench.out / "validation" / f"{data}-{hashlib.sha256(text.encode()).hexdigest()[:10]}.json"
    )
