"""Measures how a ``Learner`` adds a class to a trained network, and what a glitch costs it.

    python -m bench.device.new_class fashion-mnist --name fashion-mnist
    python -m bench.device.new_class digits.npz --name spoken-digits --signal

A network learns nine classes, and then gets 200 samples of the tenth alone. The test split is
scored. The stream comes after the first 20,000 rows or, in a smaller set, is made of the same rows.
"""

import argparse
import copy
from typing import Any

import torch

import dfkernels
from dfkernels.data import open_data

from ..harness.report import RESULTS, report_table
from .accuracy import FIRST, KEYWORDS, USUAL


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--name", required=True, help="names the record")
    parser.add_argument("--signal", action="store_true")
    arguments = parser.parse_args()
    splits: Any = open_data(arguments.data, signal=arguments.signal)
    (x, labels), (test, truths) = ((each.read(each.rows), each.labels) for each in splits)
    settings: Any = USUAL | {"epochs": 2} if not arguments.signal else KEYWORDS | {"epochs": 20}
    later, rows = slice(FIRST if len(x) > FIRST else 0, None), list[list[Any]]()
    for new in (1, 5, 8):  # none of these was among the classes that the method was tuned on
        y, truth = (torch.where(k == new, 9, k - (k > new).long()) for k in (labels, truths))
        known = x[:FIRST][y[:FIRST] < 9], y[:FIRST][y[:FIRST] < 9]
        net = dfkernels.train(known, **settings, signal=arguments.signal, progress=False).model
        spoilt, before, least = copy.deepcopy(net), _recalls(net, test, truth), 1.0
        learner = dfkernels.Learner(net, spare_classes=1)
        for count, sample in enumerate(x[later][y[later] == 9][:200], 1):
            learner.learn(sample, 9)
            if count <= 10 or count % 10 == 0:
                after = _recalls(net, test, truth)
                least = min(least, float((after / before)[:9].min()))
        learner = dfkernels.Learner(spoilt)
        for count, index in enumerate((y[later] < 9).nonzero()[:101, 0]):
            learner.learn(x[later][index], y[later][index])
            if count == 0:
                learner.learn(torch.full(x.shape[1:], 32767.0), 0)
        percents = before.mean(), after.mean(), least, _recalls(spoilt, test, truth).mean()
        rows.append([new, *(round(100 * float(each), 1) for each in percents)])
    titles = "new class", "before", "after", "least share of an old recall", "a glitch instead"
    report_table(RESULTS / f"new-class-{arguments.name}.json", titles, rows)


def _recalls(net: Any, inputs: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
    return labels[net.predict(inputs) == labels].bincount(minlength=10) / labels.bincount()


if __name__ == "__main__":
    main()
