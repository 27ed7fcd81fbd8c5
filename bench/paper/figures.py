"""Makes tables and plots of accuracies, each a list with an entry a seed."""

from collections.abc import Mapping, Sequence
from statistics import mean, stdev
from typing import Any

from matplotlib.figure import Figure

from dfkernels import Run

from ..harness.report import print_table

Outcome = tuple[Any, Figure]
Curves = Mapping[str, Mapping[str, Sequence[float]]]  # by contender, then by place on the x axis


def percent(seeds: Sequence[float]) -> str:
    return f"{100 * mean(seeds):.1f}" + (f" ± {100 * stdev(seeds):.1f}" if len(seeds) > 1 else "")


def new_figure(panels: int = 1) -> tuple[Figure, Any]:
    figure = Figure(figsize=(1 + 4 * panels, 3.2), layout="constrained")
    return figure, figure.subplots(1, panels, squeeze=False)[0]


def compare(title: str, accuracies: Mapping[str, Sequence[float]]) -> Outcome:
    """Plots a dot for each seed."""
    print_table([title, "test accuracy, %"], [[k, percent(v)] for k, v in accuracies.items()])
    figure, (axes,) = new_figure()
    for name, seeds in accuracies.items():
        axes.plot([100 * each for each in seeds], [name] * len(seeds), "o", color="C0", alpha=0.6)
    axes.set(xlabel="test accuracy, %", title=title)
    axes.invert_yaxis()
    axes.grid(axis="y", alpha=0.3)
    return accuracies, figure


def compare_runs(title: str, runs: Mapping[str, Sequence[Run]]) -> Outcome:
    return compare(title, {k: [run.history[-1]["accuracy"] for run in v] for k, v in runs.items()})


def sweep(panels: Mapping[str, Curves]) -> Outcome:
    """Plots a line for each contender, in a band that spans its seeds."""
    figure, grid = new_figure(len(panels))
    for axes, (title, curves) in zip(grid, panels.items(), strict=True):
        places = list(next(iter(curves.values())))
        rows = [[name, *map(percent, curve.values())] for name, curve in curves.items()]
        print_table([title, *places], rows)
        for name, curve in curves.items():
            low, middle, high = ([100 * f(v) for v in curve.values()] for f in (min, mean, max))
            axes.plot(places, middle, marker=".", label=name)
            axes.fill_between(places, low, high, alpha=0.2)
        axes.set(xlabel=title, ylabel="test accuracy, %")
        axes.legend()
    return panels, figure
