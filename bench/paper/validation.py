"""Trains on most of a training split, scores the rest, and keeps each result as a record.

A run whose record exists is not made again, so a search can go on at another time or place.
"""

import hashlib
import json
import time
from typing import Any, Final

import dfkernels
from dfkernels.data import open_data
from dfkernels.data.splits.base import IndexedSplit
from dfkernels.method.plan import Plan
from dfkernels.training.settings import resolve

from ..harness.report import write_json
from .trials import Bench

# So many images are held out, alike from each class. MNIST's few errors take more to count.
HELD_OUT: Final = {"mnist": 10_000}


def recorded(bench: Bench, data: str, settings: dict[str, Any]) -> dict[str, Any] | None:
    path = bench.out / "validation" / f"{_name(data, settings)}.json"
    return json.loads(path.read_text()) if path.exists() else None


def validate(bench: Bench, data: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Returns a run's record: its accuracy, minutes of a core, and convolutions' multiply-adds."""
    if record := recorded(bench, data, settings):
        return record
    whole, _ = open_data(bench.data or data, bench.root)
    assert isinstance(whole, IndexedSplit)
    splits = whole.hold_out(HELD_OUT.get(data, 3000) / len(whole.rows))
    training, held_out = ((split.read(split.rows), split.labels) for split in splits)
    clocks = time.process_time(), time.perf_counter()
    run = bench.trial(f"{data}-validation", training, **settings)
    cores = (time.process_time() - clocks[0]) / (time.perf_counter() - clocks[1])
    found = dfkernels.evaluate(run.model, held_out, precision="auto")
    plan, images = Plan(run.model.architecture, resolve(settings)[1]), len(training[1])
    products = sum(map(plan.products_of, plan))
    record = {
        "data": data,
        "settings": settings,
        "accuracy": found.accuracy,
        "layer_accuracy": found.layer_accuracy,
        "train_accuracy": run.history[-1]["train_accuracy"],
        "minutes": run.seconds * cores / 60,
        "multiply_adds": products * images * len(run.history),
    }
    write_json(bench.out / "validation" / f"{_name(data, settings)}.json", record)
    return record


def _name(data: str, settings: dict[str, Any]) -> str:
    text = json.dumps(settings, sort_keys=True)
    return f"{data}-{hashlib.sha256(text.encode()).hexdigest()[:10]}"
