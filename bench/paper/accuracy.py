"""Measures the accuracy table, a row at a time, and accuracy by depth."""

from dataclasses import dataclass
from itertools import product
from typing import Any, Final

import dfkernels
from dfkernels.training.recipes import EMBEDDED

from ..harness.report import print_table
from .figures import Outcome, compare, new_figure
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
    runs: dict[str, dict[str, Any]]  # the settings of each rule


def _row(data: str, settings: dict[str, Any], *rules: str) -> Row:
    return Row(data, {rule: settings | RULES[rule] for rule in rules})


def _one_block(layers: str, epochs: int) -> dict[str, Any]:
    """Returns backpropagation through all the layers, on our kernels."""
    return {
        "recipe": "fast",
        "crop_padding": "zeros",
        "layers": layers,
        "block_size": layers.count(",") + 1,
        "epochs": epochs,
    }


_THREE: Final = "DF-O", "DF-R", "backpropagation"
_FIXED_FEEDBACK: Final = "DF-R", "greedy"
_LOCAL: Final = EMBEDDED["embedded"] | {"block_size": 1}
_FEEDBACK: Final[dict[str, dict[str, Any]]] = {
    "cifar10": EMBEDDED["cifar10"] | {"layers": "32p,64p,96,96", "epochs": 5, "crop": 0},
    "fashion-mnist": {"layers": "32p,48p,64,64", "epochs": 2, "margin": 0.4, "ramp": 0.1},
}
ROWS: Final = {
    "defaults": _row("fashion-mnist", {}, *RULES),
    **{name: _row(name, EMBEDDED[name], "DF-O") for name in PAPER},
    "cifar10-backpropagation": Row(
        "cifar10", {"one block": _one_block(EMBEDDED["cifar10"]["layers"], 8)}
    ),
    **{
        f"{name}-feedback": _row(name, _LOCAL | each, *_FIXED_FEEDBACK)
        for name, each in _FEEDBACK.items()
    },
}


def _measure(bench: Bench, seeds: int) -> dict[str, list[dict[str, Any]]]:
    """Trains each rule of the row, and scores it on the test split once, at the end."""
    row, results = ROWS[bench.row], dict[str, list[dict[str, Any]]]()
    training, test = bench.splits(row.data, next(iter(row.runs.values())).get("image_size"))
    for rule, seed in product(bench.rules or row.runs, range(seeds)):
        settings = row.runs[rule] | ({"epochs": bench.epochs} if bench.epochs else {})
        run = bench.trial(bench.data or row.data, training, **settings, seed=seed)
        found = dfkernels.evaluate(run.model, test)
        seconds = sum(len(training[1]) / epoch["images_per_second"] for epoch in run.history)
        kept = {key: getattr(found, key) for key in ("accuracy", "layer_accuracy", "separation")}
        results.setdefault(rule, []).append(kept | {"minutes": seconds / 60, "settings": settings})
    return results


def table(bench: Bench) -> Outcome:
    results = _measure(bench, bench.seeds or 1)
    _, figure = compare(bench.row, {k: [run["accuracy"] for run in v] for k, v in results.items()})
    print("\nMinutes:", ", ".join(f"{k} {runs[0]['minutes']:.1f}" for k, runs in results.items()))
    figures = PAPER[ROWS[bench.row].data]
    paper = dict(zip(_THREE, figures, strict=True))
    print("The paper:", ", ".join(f"{name} {value}" for name, value in paper.items()))
    return {"runs": results, "paper": paper}, figure


def by_depth(bench: Bench) -> Outcome:
    """Plots each layer's accuracy and separation, for the accuracy table's first seed."""
    last = {rule: runs[0] for rule, runs in _measure(bench, 1).items() if rule != "backpropagation"}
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
