"""Measures what a ``Learner`` learns from a stream, at its defaults.

    python -m bench.device.accuracy fashion-mnist

It scores the test split. The trained networks have had two epochs of the first 20,000 images.
"""

import argparse
import copy
from typing import Any, Final

import torch
from torch import Tensor

import dfkernels
from dfkernels.data import open_data
from dfkernels.data.splits.base import IndexedSplit

from ..harness.report import RESULTS, report_table

USUAL: Final[dict[str, Any]] = {"layers": "16p,32p,32", "form": "anchored"}
TINY: Final[dict[str, Any]] = {"layers": "12p,24p", "form": "anchored"}
KEYWORDS: Final[dict[str, Any]] = {"layers": "16p,16p,16p", "form": "anchored"}
FIRST: Final = 20_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--name", default="fashion-mnist", help="names the record")
    arguments = parser.parse_args()
    training, test = open_data(arguments.data)
    assert isinstance(training, IndexedSplit)
    assert isinstance(test, IndexedSplit)
    images, labels, held_out = training.read(training.rows), training.labels, test.read(test.rows)
    rows: list[list[Any]] = []

    def score(net: dfkernels.Network, flipped: bool = False) -> float:
        found = net.predict(held_out.flip(2) if flipped else held_out)
        return round(100 * (found == test.labels).double().mean().item(), 1)

    def feed(name: str, learner: dfkernels.Learner, some: Tensor, flipped: bool = False) -> None:
        before = score(learner.net, flipped)
        for image, label in zip(images[some], labels[some].tolist(), strict=True):
            learner.learn(image.flip(1) if flipped else image, label)
        rows.append([name, len(some), before, score(learner.net, flipped)])

    def trained(some: Tensor) -> Any:
        return dfkernels.train(
            (images[some], labels[some]), **USUAL, epochs=2, progress=False
        ).model

    first, later = torch.arange(len(images)).split([FIRST, len(images) - FIRST])
    for name, network, options in (
        ("new", USUAL, {}),
        ("new, by plain descent", USUAL, {"optimizer": "sgd"}),
        ("new, embedded", USUAL | {"form": "embedded"}, {}),
        ("new, for a Cortex-M", TINY, {}),
    ):
        net = dfkernels.Network(training.input_shape, 10, **network, seed=0)
        feed(name, dfkernels.Learner(net, **options), first)
    net = trained(first)
    feed("trained", dfkernels.Learner(copy.deepcopy(net)), later[:1500])
    feed(
        "trained, by descent", dfkernels.Learner(copy.deepcopy(net), optimizer="sgd"), later[:1500]
    )
    feed("upside down", dfkernels.Learner(copy.deepcopy(net)), later[:3000], flipped=True)
    feed("upside down, anchors", dfkernels.Learner(net, freeze=3), later[:3000], flipped=True)
    titles = "stream", "samples", "accuracy before", "after"
    report_table(RESULTS / f"device-{arguments.name}.json", titles, rows)


if __name__ == "__main__":
    main()
