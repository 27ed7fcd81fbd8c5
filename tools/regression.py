"""Times this checkout beside another one, in turns, to show that a change has slowed nothing.

    git worktree add ../before <commit> && pip install --target ../before/built --no-deps ../before
    python -m tools.regression ../before/built

The other version runs in a process of its own, on the same workloads. Run it on an idle machine.
"""

import argparse
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Final

import torch
from torch import nn

import dfkernels
from bench.harness.report import describe_machine, print_table
from bench.harness.timing import Work, keep_freed_memory, turn
from bench.harness.workloads import WORKLOADS

# The other version must come first on the path before anything imports the package.
SERVE: Final = (
    "import sys; sys.path[0:0] = sys.argv[1:]; from tools.regression import serve; serve()"
)


def step(name: str, form: str, **options: Any) -> Work:
    workload = replace(WORKLOADS[name], form=form, batch=64)
    return partial(workload.trainer(**options).step, *workload.data())


def predict(name: str, form: str) -> Work:
    workload = replace(WORKLOADS[name], form=form)
    return partial(workload.network().predict, workload.data()[0])


def own_modules(local: bool) -> Work:
    blocks = [
        nn.Sequential(nn.Conv2d(64, 64, 3, padding=1), nn.BatchNorm2d(64), nn.ReLU())
        for _ in range(4)
    ]
    x = torch.rand(32, 64, 16, 16).contiguous(memory_format=torch.channels_last)
    if local:
        net = dfkernels.LocalNetwork(blocks, x.shape[1:], 10, form="anchored")
        return partial(dfkernels.Trainer(net).step, x, torch.arange(32) % 10)
    model = dfkernels.accelerate(nn.Sequential(*blocks))
    return lambda: model(x).sum().backward()


FORMS: Final = "embedded", "anchored"
CASES: Final[dict[str, Callable[[], Work]]] = {
    **{
        f"{name}, {form}, {precision}": partial(step, name, form, precision=precision)
        for name, form, precision in product(WORKLOADS, FORMS, ("fp32", "int16"))
        if name != "big"  # which is for a GPU
    },
    **{f"small, {form}, Muon": partial(step, "small", form, optimizer="muon") for form in FORMS},
    **{f"paper, {form}, Muon": partial(step, "paper", form, optimizer="muon") for form in FORMS},
    **{f"small, {form}, prediction": partial(predict, "small", form) for form in FORMS},
    "accelerate": partial(own_modules, False),
    "LocalNetwork": partial(own_modules, True),
}


def serve() -> None:
    """Answers each case's name on the standard input with the seconds of one turn."""
    keep_freed_memory()
    print(Path(dfkernels.__file__).parent, flush=True)
    current, work = "", None
    for name in map(str.strip, sys.stdin):
        if work is None or name != current:
            current, work = name, CASES[name]()
            work()
        print(turn(work, 0.05), flush=True)


def ask(server: Any, name: str) -> float:
    print(name, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", help="the folder that holds the other version's package")
    parser.add_argument("--only", default="", help="a regular expression for the cases' names")
    parser.add_argument("--seconds", type=float, default=10, help="for each case")
    arguments = parser.parse_args()
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command, rows = [sys.executable, "-c", SERVE], []
    with (
        subprocess.Popen(command, **pipes) as ours,
        subprocess.Popen([*command, arguments.other], **pipes) as other,
    ):
        if len({each.stdout.readline() for each in (ours, other) if each.stdout}) == 1:
            parser.error(f"{arguments.other} holds no other dfkernels")
        for name in (name for name in CASES if re.search(arguments.only, name)):
            ask(ours, name), ask(other, name)
            ratios, end = list[float](), time.perf_counter() + arguments.seconds
            while len(ratios) < 5 or time.perf_counter() < end:  # short turns see the same drift
                ratios.append(ask(ours, name) / ask(other, name))
            rows.append([name, *(f"{each:.2f}" for each in statistics.quantiles(ratios))])
    print(describe_machine())
    print_table(["our time over the other's", "lower quartile", "median", "upper quartile"], rows)


if __name__ == "__main__":
    main()
