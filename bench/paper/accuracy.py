"""Measures the accuracy table, a row at a time, and accuracy by depth."""

from dataclasses import dataclass
from statistics import harmonic_mean
from typing import Any, Final

import dfkernels
from dfkernels.training.recipes import EMBEDDED

from ..harness.report import print_table
from .figures import Outcome, compare_runs, new_figure
from .trials import RULES, Bench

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
    settings: dict[str, Any]
    rules: tuple[str, ...] = ("DF-O", "DF-R", "backpropagation")


ROWS: Final = {
    "defaults": Row("fashion-mnist", {}, tuple(RULES)),
    **{name: Row(name, EMBEDDED[name]) for name in PAPER},
}


def _runs(bench: Bench, rule: str) -> list[dfkernels.Run]:
    row = ROWS[bench.row]
    data, settings = bench.data or row.data, row.settings | RULES[rule]
    return [bench.trial(data, data, **settings, seed=seed) for seed in range(bench.seeds or 1)]


def table(bench: Bench) -> Outcome:
    row = ROWS[bench.row]
    runs = {rule: _runs(bench, rule) for rule in row.rules}
    results, figure = compare_runs(bench.row, runs)
    rates = {
        rule: harmonic_mean(epoch["images_per_second"] for run in seeds for epoch in run.history)
        for rule, seeds in runs.items()
    }
    print("\nTraining images/s:", ", ".join(f"{name} {rate:.0f}" for name, rate in rates.items()))
    paper = dict(zip(("DF-O", "DF-R", "backpropagation"), PAPER[row.data], strict=True))
    print("The paper:", ", ".join(f"{name} {value}" for name, value in paper.items()))
    return {"accuracy": results, "images_per_second": rates, "paper": paper}, figure


def by_depth(bench: Bench) -> Outcome:
    """Plots each layer's accuracy and separation, for the accuracy table's first seed."""
    rules = [rule for rule in ROWS[bench.row].rules if rule != "backpropagation"]
    last = {rule: _runs(bench, rule)[0].history[-1] for rule in rules}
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
