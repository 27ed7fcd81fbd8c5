"""Finds how the paper's method gains from arithmetic, for each row of the accuracy table.

Each rung has a few candidates, and the best on validation images counts. The row's own run is the
last point. If that misses the paper's figure, a straight line in the logarithms of error and
arithmetic, with the slope that fits all the points, says what the figure would take.
"""

import json
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator

from ..harness.report import print_table
from .accuracy import ROWS, paper_figures
from .figures import Outcome, new_figure
from .rungs import LADDERS
from .trials import Bench
from .validation import validate

Record = dict[str, Any]


def extrapolate(points: list[Record], goal: float) -> tuple[float, float | None]:
    """Returns the exponent of error in arithmetic, and how many times the last point's arithmetic
    would reach the accuracy ``goal``. That is ``None`` if the error does not fall."""
    costs = np.log([float(point["multiply_adds"]) for point in points])
    errors = np.log([1 - point["accuracy"] for point in points])
    slope = float(np.polyfit(costs, errors, 1)[0])
    return slope, float(np.exp((np.log(1 - goal) - errors[-1]) / slope)) if slope < 0 else None


def run(bench: Bench) -> Outcome:
    """Climbs the ladder of ``--row``, or every ladder."""
    figure, (axes,) = new_figure()
    results: dict[str, Record] = {}
    for row in [bench.row] if bench.row in LADDERS else LADDERS:
        data, (rule,) = ROWS[row].data, ROWS[row].runs
        rungs = [[validate(bench, data, each) for each in rung] for rung in LADDERS[row]]
        points = [max(rung, key=lambda record: record["accuracy"]) for rung in rungs]
        header = [row, "epochs", "10¹² multiply-adds", "validation accuracy, %"]
        print_table(header, [_row(record) for rung in rungs for record in rung])
        if (path := bench.out / f"accuracy-{row}.json").exists():
            points.append(json.loads(path.read_text())["results"]["runs"][rule][0])
        goal = paper_figures(row)[rule] / 100
        slope, factor = extrapolate(points, goal)
        results[row] = {"points": points, "exponent": slope, "factor_for_the_paper": factor}
        costs = [point["multiply_adds"] for point in points]
        errors = [100 * (1 - point["accuracy"]) for point in points]
        top = len(rungs)
        (line,) = axes.loglog(costs[:top], errors[:top], "o-", label=row, markersize=4)
        axes.loglog(costs[top:], errors[top:], "*", color=line.get_color(), markersize=8)
        if factor and factor > 1:
            print(f"\nThe paper's figure would take {factor:.1f} times the last run's arithmetic.")
            ends = [costs[-1], factor * costs[-1]], [errors[-1], 100 * (1 - goal)]
            axes.loglog(*ends, ":", color=line.get_color())
    # A line that ends far away leaves the picture, and does not stretch it.
    costs = [point["multiply_adds"] for each in results.values() for point in each["points"]]
    limits = min(costs) / 1.5, max(costs) * 8
    axes.set(xlabel="multiply-adds in training", ylabel="error, %", xlim=limits)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    figure.set_size_inches(7.5, 4.5)
    figure.legend(loc="outside right upper", frameon=False)
    return results, figure


def _row(record: Record) -> list[Any]:
    settings, tera = record["settings"], record["multiply_adds"] / 1e12
    return [
        settings["layers"],
        settings["epochs"],
        f"{tera:.0f}",
        f"{100 * record['accuracy']:.1f}",
    ]
