"""Measures what integer products cost in accuracy, on held-out training images.

    python -m bench.precision cifar10 [--images 40000] [--epochs 4]

Each seed trains the fast recipe twice, with the same weights at the start and the same batches.
"""

import argparse
from pathlib import Path
from statistics import mean, stdev

import dfkernels
from dfkernels.data import open_data
from dfkernels.data.splits.base import IndexedSplit

from .harness.report import RESULTS, report_table

PRECISIONS = "fp32", "int16"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--images", type=int, default=40_000, help="to train on")
    parser.add_argument("--epochs", type=int, default=4)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=RESULTS)
    arguments = parser.parse_args(argv)
    whole = open_data(arguments.data)[0]
    if not isinstance(whole, IndexedSplit) or arguments.images >= 0.99 * whole.size():
        parser.error("the data must have more training images than --images, to score on")
    rest, chosen = whole.hold_out(arguments.images / whole.size())
    training, held_out = ((split.read(split.rows), split.labels) for split in (chosen, rest))
    rows = []
    for precision in PRECISIONS:
        accuracies = []
        for seed in range(arguments.seeds):
            run = dfkernels.train(
                training,
                recipe="fast",
                epochs=arguments.epochs,
                precision=precision,
                seed=seed,
                progress=False,
            )
            found = dfkernels.evaluate(run.model, held_out, precision=precision)
            accuracies.append(round(100 * found.accuracy, 2))
        spread = round(stdev(accuracies), 2) if len(accuracies) > 1 else None
        sizes = arguments.images, arguments.epochs
        rows.append([precision, *sizes, accuracies, round(mean(accuracies), 2), spread])
    titles = "precision", "images", "epochs", "accuracy of each seed", "mean", "deviation"
    report_table(arguments.out / f"precision-{Path(arguments.data).stem}.json", titles, rows)


if __name__ == "__main__":
    main()
