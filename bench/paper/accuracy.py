"""Measures the accuracy table, a row at a time, and accuracy by depth."""

from dataclasses import dataclass
from itertools import product
from typing import Any, Final

import torch

import dfkernels
from dfkernels.runner.recipes import EMBEDDED

from ..harness.report import print_table
from .figures import Outcome, compare, new_figure
from .rungs import MIRRORED
from .trials import RULES, Bench, multiply_adds

# These are DF-O, DF-R and backpropagation in the paper's Table 1, in percent.
PAPER: Final = {
    "mnist": (99.70, 99.53, 99.63),
    "fashion-mnist": (93.89, 92.5, 93.74),
    "svhn": (95.91, 94.97, 95.2),
    "cifar10": (88.15, 84.75, 90.1),
    "cifar100": (59.01, 48.16, 60.4),
    "imagenette": (82.5, 81.2, 85.3),
}


@dataclass(frozen=True)
class Row:
    data: str
    runs: dict[str, dict[str, Any]]  # the settings of each rule


# Each row but the first is the recipe of that name.
ROWS: Final = {
    "defaults": Row("fashion-mnist", RULES),
    **{name: Row(name, {"DF-O": EMBEDDED[name]}) for name in PAPER},
    **{
        f"{name}-feedback": Row(name, {"DF-R": EMBEDDED[f"{name}-feedback"]})
        for name in ("fashion-mnist", "cifar10")
    },
    # This recipe fits its flips and its crop to the data.
    "paper": Row("cifar10", {"DF-O": MIRRORED | EMBEDDED["paper"] | {"crop": 4}}),
}
# The training accuracy is that of this many unaugmented images, with every label scored.
TRAINING_SAMPLE: Final = 2000


def paper_figures(row: str) -> dict[str, float]:
    return dict(zip(("DF-O", "DF-R", "backpropagation"), PAPER[ROWS[row].data], strict=True))


def measure(bench: Bench, row: Row, seeds: int) -> dict[str, list[dict[str, Any]]]:
    """Trains each rule of the row, and scores it on the test split once, at the end."""
    results = dict[str, list[dict[str, Any]]]()
    training, test = bench.splits(row.data, next(iter(row.runs.values())).get("image_size"))
    images = len(training[1])
    rows = torch.randperm(images, generator=torch.Generator().manual_seed(0))[:TRAINING_SAMPLE]
    sample = tuple(part[rows] for part in training)
    for rule, seed in product(bench.rules or row.runs, range(seeds)):
        settings = row.runs[rule] | ({"epochs": bench.epochs} if bench.epochs else {})
        run = bench.trial(bench.data or row.data, training, **settings, seed=seed)
        precision = str(settings.get("precision", "auto"))
        found = dfkernels.evaluate(run.model, test, precision=precision)
        seen = dfkernels.evaluate(run.model, sample, precision=precision)
        record = {key: getattr(found, key) for key in ("accuracy", "layer_accuracy", "separation")}
        record |= {
            "train_accuracy": seen.accuracy,
            "minutes": run.seconds / 60,
            "multiply_adds": multiply_adds(run, settings, images),
            "settings": settings,
        }
        results.setdefault(rule, []).append(record)
    return results


def table(bench: Bench) -> Outcome:
    results = measure(bench, ROWS[bench.row], bench.seeds or 1)
    _, figure = compare(bench.row, {k: [run["accuracy"] for run in v] for k, v in results.items()})
    print("\nMinutes:", ", ".join(f"{k} {runs[0]['minutes']:.1f}" for k, runs in results.items()))
    paper = paper_figures(bench.row)
    print("The paper:", ", ".join(f"{name} {value}" for name, value in paper.items()))
    return {"runs": results, "paper": paper}, figure


def by_depth(bench: Bench) -> Outcome:
    """Plots each layer's accuracy and separation, for the accuracy table's first seed."""
    last = {
        rule: runs[0]
        for rule, runs in measure(bench, ROWS[bench.row], 1).items()
        if rule != "backpropagation"
    }
    rules = list(last)
    figure, panels = new_figure(2)
    kinds = {"layer_accuracy": ("test accuracy, %", 100), "separation": ("separation", 1)}
    for axes, (key, (label, scale)) in zip(panels, kinds.items(), strict=True):
        lines = {rule: [scale * value for value in last[rule][key]] for rule in rules}
        rows = [[rule, *(f"{value:.3g}" for value in line)] for rule, line in lines.items()]
        print_table([label, *(f"layer {i}" for i in range(len(rows[0]) - 1))], rows)
        for rule, line in lines.items():
            axes.plot(line, marker=".", label=rule)
        axes.set(xlabel="layer", ylabel=label, xticks=range(len(line)))
        axes.legend()
    return {rule: {key: last[rule][key] for key in kinds} for rule in rules}, figure
