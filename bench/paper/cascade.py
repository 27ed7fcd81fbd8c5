"""Measures what a cascade in training gains in time, and what it costs in accuracy."""

from functools import partial
from itertools import product
from typing import Final

from ..harness.report import print_table
from ..harness.timing import take_turns
from ..harness.workloads import Workload
from .figures import Outcome, new_figure
from .rungs import MIRRORED
from .trials import Bench
from .validation import validate

LAYERS: Final = "48p,96p,192,192,192,192p,256,256"
CASCADE: Final = 2, 3
SETTINGS: Final = MIRRORED | {"layers": LAYERS, "crop": 0}


def speed(bench: Bench) -> Outcome:
    """Times a step with and without the cascade, in turns. Run it on an idle machine."""
    workload = Workload((3, 32, 32), LAYERS, 64)
    steps = {
        f"{precision}, cascade={cascade}": partial(
            workload.trainer(precision=precision, cascade=cascade).step, *workload.data()
        )
        for precision, cascade in product(("auto", "fp32"), (None, CASCADE))
    }
    seconds = take_turns(steps, rounds=15, seconds=0.1)
    rates = {name: workload.batch / each for name, each in seconds.items()}
    print_table([LAYERS, "images/s"], [[name, f"{rate:.1f}"] for name, rate in rates.items()])
    figure, (axes,) = new_figure()
    axes.barh(list(rates), list(rates.values()))
    return rates, figure


def accuracy(bench: Bench) -> Outcome:
    """Trains that network with and without the cascade, for equal epochs and for equal time."""
    runs = {
        f"cascade={cascade}, {epochs} epochs": validate(
            bench,
            "cifar10",
            SETTINGS | {"epochs": epochs} | ({"cascade": cascade} if cascade else {}),
        )
        for cascade, epochs in ((None, 2), (CASCADE, 2), (CASCADE, 3))
    }
    found = {name: (run["minutes"], 100 * run["accuracy"]) for name, run in runs.items()}
    rows = [[name, *(f"{value:.1f}" for value in pair)] for name, pair in found.items()]
    print_table([LAYERS, "minutes", "validation accuracy, %"], rows)
    figure, (axes,) = new_figure()
    for name, pair in found.items():
        axes.plot(*pair, "o", label=name)
    axes.set(xlabel="minutes", ylabel="validation accuracy, %")
    axes.legend()
    return found, figure
