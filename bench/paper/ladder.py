"""Finds how the paper's method gains from arithmetic, for each row of the accuracy table.

Each rung has a few candidates, and the best on validation images counts. The row's own run is the
last point.
"""

import json
from typing import Any

from matplotlib.ticker import LogLocator

from ..harness.report import print_table
from .accuracy import ROWS
from .figures import Outcome, new_figure
from .rungs import LADDERS
from .trials import Bench
from .validation import validate

Record = dict[str, Any]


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
        results[row] = {"points": points}
        costs = [point["multiply_adds"] for point in points]
        errors = [100 * (1 - point["accuracy"]) for point in points]
        top = len(rungs)
        (line,) = axes.loglog(costs[:top], errors[:top], "o-", label=row, markersize=4)
        axes.loglog(costs[top:], errors[top:], "*", color=line.get_color(), markersize=8)
    axes.set(xlabel="multiply-adds in training", ylabel="error, %")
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
