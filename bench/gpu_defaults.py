"""Tries a GPU's default batch, group and rate on the CPU's kernels, beside a CPU's own defaults.

    python -m bench.gpu_defaults fashion-mnist --form anchored

It trains on nine tenths of the training split, and scores the rest. The defaults were chosen with
seed 0, so the seeds here start at 1.
"""

import argparse
from pathlib import Path

import dfkernels
from dfkernels.data import open_data
from dfkernels.data.splits.base import IndexedSplit
from dfkernels.runner.recipes import ON_GPU

from .harness.report import RESULTS, report_table


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--form", choices=ON_GPU, default="embedded")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--out", type=Path, default=RESULTS)
    arguments = parser.parse_args(argv)
    whole = open_data(arguments.data)[0]
    if not isinstance(whole, IndexedSplit):
        parser.error("the data must be arrays or files, of which some can be held out")
    training, held_out = ((split.read(split.rows), split.labels) for split in whole.hold_out(0.1))
    rows = []
    form = arguments.form
    for device, given in (("CPU", {}), ("GPU", ON_GPU[form])):
        accuracies = []
        for seed in range(1, 1 + arguments.seeds):
            run = dfkernels.train(training, backend="cpu", form=form, seed=seed, **given)
            found = dfkernels.evaluate(run.model, held_out, backend="cpu", precision="auto")
            accuracies.append(round(100 * found.accuracy, 2))
        rows.append([form, device, accuracies, round(sum(accuracies) / len(accuracies), 2)])
    titles = "form", "defaults of a", "accuracy of each seed", "mean"
    name = f"gpu-defaults-{Path(arguments.data).stem}-{form}.json"
    report_table(arguments.out / name, titles, rows)


if __name__ == "__main__":
    main()
