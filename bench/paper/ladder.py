"""Finds how the paper's method gains from arithmetic, at three budgets of one core's time.

Each rung has a few widths and lengths, and the best on validation images counts. A straight line
through those, in the logarithms of error and arithmetic, says what the paper's figure would take.
"""

from typing import Any, Final

import numpy as np

from dfkernels.training.recipes import EMBEDDED

from ..harness.report import print_table
from . import cascade
from .accuracy import PAPER
from .figures import Outcome, new_figure
from .trials import Bench
from .validation import validate


def _cifar10(layers: str, epochs: int, crop: int) -> dict[str, Any]:
    more = {"layers": layers, "epochs": epochs, "crop": crop, "crop_padding": "reflect"}
    return EMBEDDED["cifar10"] | more | {"cascade": (2, 3)}


def _cifar100(layers: str, epochs: int) -> dict[str, Any]:
    return EMBEDDED["cifar100"] | {"layers": layers, "epochs": epochs, "crop": 0, "ramp": 0.2}


# These are the candidates, by data set and by minutes.
LADDERS: Final = {
    "cifar10": {
        7: [_cifar10("48p,96p,192,192p,256,256", 2, 0), _cifar10("32p,64p,128,128p,192,192", 4, 0)],
        20: [cascade.SETTINGS | {"epochs": 3, "cascade": cascade.CASCADE}],
        60: [_cifar10("64p,128p,256,256p,384,384", 10, 2)],
    },
    "cifar100": {
        7: [_cifar100("128p,128p,128,128p,192", 2)],
        20: [_cifar100("128p,160p,192,192p,256", 4)],
        60: [EMBEDDED["cifar100"]],
    },
}


def run(bench: Bench) -> Outcome:
    """Climbs the ladder of ``--row``, or every ladder."""
    figure, (axes,) = new_figure()
    results = {}
    for data in [bench.row] if bench.row in LADDERS else LADDERS:
        rungs = [[validate(bench, data, each) for each in rung] for rung in LADDERS[data].values()]
        best = [max(rung, key=lambda record: record["accuracy"]) for rung in rungs]
        costs = np.array([record["multiply_adds"] for record in best], dtype=float)
        errors = np.array([100 * (1 - record["accuracy"]) for record in best])
        slope, height = np.polyfit(np.log(costs), np.log(errors), 1)
        goal = 100 - PAPER[data][0]
        needed = float(np.exp((np.log(goal) - height) / slope)) if slope < 0 else None
        results[data] = {"best": best, "exponent": slope, "multiply_adds_for_the_paper": needed}
        header = [data, "epochs", "minutes", "10¹² multiply-adds", "validation accuracy, %"]
        print_table(header, [_row(record) for rung in rungs for record in rung])
        (line,) = axes.loglog(costs, errors, "o-", label=data)
        if needed:
            print(f"\nThe line reaches the paper's figure at {needed / costs[-1]:.1f} top rungs.")
            axes.loglog([costs[-1], needed], [errors[-1], goal], ":", color=line.get_color())
    axes.set(xlabel="multiply-adds in training", ylabel="validation error, %")
    axes.yaxis.set_minor_formatter("{x:g}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.legend()
    return results, figure


def _row(record: dict[str, Any]) -> list[Any]:
    settings, tera = record["settings"], record["multiply_adds"] / 1e12
    measured = f"{record['minutes']:.0f}", f"{tera:.0f}", f"{100 * record['accuracy']:.1f}"
    return [settings["layers"], settings["epochs"], *measured]
