"""Measures transfer learning: the accuracy with new classes, and what frozen layers save.

python -m bench.transfer mnist                # accuracy, for any data of ten numbered classes
python -m bench.transfer                      # speed and memory, on an idle machine
"""

import argparse
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

import dfkernels
from dfkernels.data import open_data
from dfkernels.method.architecture import FORMS
from dfkernels.method.plan import Plan
from dfkernels.method.step_options import Options

from . import memory
from .harness.report import RESULTS, describe_machine, report_table
from .harness.timing import take_turns
from .harness.workloads import WORKLOADS, Workload
from .race import load

KEPT, REPEATS = 100, 5  # images of each old class that stay, and how often an epoch shows each


def accuracy(data: str, form: str, count: int, validate: bool) -> list[list[str]]:
    """The classes under 5 are the old ones. Every run has two epochs."""
    training, held_out = open_data(data)
    assert held_out is not None
    images, labels = load(training)
    test = (images[-3000:], labels[-3000:]) if validate else load(held_out)
    images, labels = images[:count], labels[:count]
    rows, places = [], torch.arange(count)

    def train(title: str, chosen: Tensor, **more: Any) -> dfkernels.Network:
        subset = images[chosen], labels[chosen]
        net = dfkernels.train(subset, form=form, epochs=2, progress=False, **more).model
        right = (net.predict(test[0]) == test[1]).float()
        parts = right, right[test[1] < 5], right[test[1] >= 5]
        rows.append([title, *(f"{100 * part.mean():.1f}" for part in parts)])
        return net

    old, new = train("the old classes", places[labels < 5]), places[labels >= 5]
    train("all, from nothing", places)
    train("all, from the old network with freeze=1", places, init=old, freeze=1)
    train("the new classes only, likewise", new, init=old, freeze=1)
    kept = torch.cat([places[labels == label][:KEPT] for label in range(5)]).repeat(REPEATS)
    train(f"the same, with {KEPT} of each old class", torch.cat([new, kept]), init=old, freeze=1)
    return rows


def products(workload: Workload, freeze: int) -> float:
    """Counts the multiplications of a step's convolutions, for one image and one tap."""
    plan = Plan(workload.network().architecture, Options(freeze=freeze))
    return sum(map(plan.products_of, plan))


def savings(workload: Workload) -> list[str]:
    """Returns the time and the memory with the lower half frozen, beside training every layer."""
    half, batch = len(workload.network().layers) // 2, workload.data()
    steps = {str(n): partial(workload.trainer(freeze=n).step, *batch) for n in (half, 0)}
    frozen, whole = take_turns(steps, rounds=3).values()
    peaks = [memory.measure(partial(Workload.trainer, freeze=n), workload) for n in (half, 0)]
    sizes = [sum(p.nbytes for p in layer.parameters()) for layer in workload.network().layers]
    return [
        f"{frozen / whole:.2f}",
        f"{products(workload, half) / products(workload, 0):.2f}",
        f"{peaks[1] - peaks[0]:.0f} of {peaks[1]:.0f}",
        f"{3 * sum(sizes[:half]) / 1e6:.0f}",
    ]


def first_layer() -> list[str]:
    """Times a step of one layer on feature maps, over what that layer adds as the second of two."""
    row = []
    for form in FORMS:
        one = Workload((128, 8, 8), "128", 64, form=form)
        both = {"one": one, "two": replace(one, layers="128,128")}
        steps = {k: partial(each.trainer(window=1).step, *one.data()) for k, each in both.items()}
        alone, with_second = take_turns(steps, rounds=3, seconds=0.5).values()
        row.append(f"{alone / (with_second - alone):.2f}")
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?")
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    parser.add_argument("--images", type=int, default=10_000)
    parser.add_argument("--validate", action="store_true", help="score the last training images")
    arguments = parser.parse_args()
    if arguments.data:
        for form in arguments.forms:
            rows = accuracy(arguments.data, form, arguments.images, arguments.validate)
            report_table(
                RESULTS / f"transfer-{form}.json",
                [f"{form}, trained on", "all, %", "old", "new"],
                rows,
            )
        return
    print(describe_machine())
    deep = replace(WORKLOADS["deep"], batch=32)
    workloads = {"anchored": deep.anchored(), "embedded": replace(deep, batch=16)}
    titles = ["deep, half frozen", "time", "arithmetic", "MB saved", "MB of their optimiser state"]
    report_table(
        RESULTS / "frozen-layers.json",
        titles,
        [[name, *savings(each)] for name, each in workloads.items()],
    )
    report_table(
        RESULTS / "first-layer.json",
        ["a first layer's time over a second's", *FORMS],
        [["128 channels", *first_layer()]],
    )


if __name__ == "__main__":
    main()
