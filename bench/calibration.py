"""Measures how well ``predict_proba`` is calibrated, in both forms.

    python -m bench.calibration [data] [--images 20000]

The temperature is fitted on a tenth of the training images, and the error is taken on the test
split: the expected calibration error, over 15 bins of confidence of equal width.
"""

import argparse
from typing import Any, Final

import torch
from torch import Tensor

import dfkernels
from dfkernels.data import open_data
from dfkernels.data.splits.base import BatchOrder

from .harness.report import RESULTS, report_table

BINS: Final = 15
RUNS: Final[dict[str, dict[str, Any]]] = {
    "anchored": {"recipe": "fast", "epochs": 2},
    "embedded": {"recipe": "embedded", "layers": "16p,32p,64,64", "epochs": 1},
}


def calibration_error(probabilities: Tensor, labels: Tensor) -> float:
    confidence, chosen = probabilities.max(dim=1)
    bins = (confidence * BINS).long().clamp(max=BINS - 1)
    gaps = torch.zeros(BINS).index_add_(0, bins, confidence - (chosen == labels).float())
    return float(gaps.abs().sum()) / len(labels)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", default="cifar10")
    parser.add_argument("--images", type=int, default=20_000)
    arguments = parser.parse_args()
    training, test = open_data(arguments.data)
    assert test is not None
    some = next(training.batches(BatchOrder(arguments.images, seed=0)))
    images, labels = next(test.batches(BatchOrder(test.size())))
    rows = []
    for form, settings in RUNS.items():
        net = dfkernels.train(some, val=0.1, progress=False, **settings).model
        found = net.predict_proba(images)
        accuracy = float((found.argmax(dim=1) == labels).float().mean())
        rows.append(
            [
                form,
                settings,
                arguments.images,
                round(accuracy, 4),
                round(calibration_error(found, labels), 4),
            ]
        )
    titles = "form", "settings", "images", "accuracy", "calibration error"
    report_table(RESULTS / "calibration.json", titles, rows)


if __name__ == "__main__":
    main()
