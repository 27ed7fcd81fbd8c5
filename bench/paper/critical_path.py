"""Estimates how long gradients would take if every operation had a processor to itself.

Each operation is timed alone, and the result is the longest chain of those that wait for one
another, from the end of the forward pass. It is computed from times, not timed on parallel
hardware. DF runs on our kernels, and backpropagation on PyTorch's.
"""

import statistics
import time
from collections import defaultdict
from functools import partial
from typing import Any, Final
from unittest import mock

import torch

from dfkernels.backends.cpu.call import NativeCall

from ..baselines.backpropagation import Backpropagation
from ..harness.report import print_table
from ..harness.timing import turn
from ..harness.workloads import Workload
from .figures import Outcome, new_figure
from .trials import Bench

DEPTHS: Final = 5, 10, 15, 20, 25
WINDOWS: Final = 2, 3, 4, 6, 8


def _workload(depth: int) -> Workload:
    return Workload((3, 16, 16), ",".join(["64"] * depth), 16)


def distance_forward(rule: str, depth: int, window: int) -> float:
    trainer, batch = _workload(depth).trainer(rule=rule, window=window), _workload(depth).data()
    times: dict[NativeCall, list[float]] = defaultdict(list)
    launch = NativeCall.__call__

    def timed(call: NativeCall) -> None:
        start = time.perf_counter()
        launch(call)
        times[call].append(time.perf_counter() - start)

    with mock.patch.object(NativeCall, "__call__", timed):
        for _ in range(7):
            trainer.step(*batch)
    arrival: dict[int, float] = defaultdict(float)  # of the last feedback into a layer
    longest = chain = 0.0
    for call, each in times.items():  # in the schedule's order
        op, seconds = call.op, statistics.median(each)
        if call.name == "feedback":
            chain = seconds + (
                chain if op.grad_output.upper_losses else 0
            )  # it passes a gradient on
            arrival[op.target.index - 1] = max(arrival[op.target.index - 1], chain)
        elif call.name == "update":
            longest = max(longest, arrival[op.geometry.index] + seconds)
    return longest


def backpropagation(depth: int) -> float:
    workload = _workload(depth)
    stages: Any = Backpropagation(workload.network()).segments
    x = workload.data()[0].contiguous(memory_format=torch.channels_last)
    steps = []
    for block in (block for stage in stages for block in stage):
        y = block(x := x.detach().requires_grad_())
        gradient = partial(
            torch.autograd.grad, y, grad_outputs=torch.ones_like(y), retain_graph=True
        )
        works = partial(gradient, x), partial(gradient, list(block.parameters()))
        steps.append([statistics.median(turn(work, 0) for _ in range(7)) for work in works])
        x = y
    longest = chain = 0.0
    for to_input, to_weights in reversed(steps):
        longest, chain = max(longest, chain + to_weights), chain + to_input
    return longest


def run(_: Bench) -> Outcome:
    rules, end_to_end = ("df-o", "df-r"), {depth: backpropagation(depth) for depth in DEPTHS}
    results = {
        "depth, with window 2": {
            r.upper(): {d: distance_forward(r, d, 2) for d in DEPTHS} for r in rules
        }
        | {"backpropagation": end_to_end},
        "window, with depth 10": {
            r.upper(): {w: distance_forward(r, 10, w) for w in WINDOWS} for r in rules
        }
        | {"backpropagation": dict.fromkeys(WINDOWS, end_to_end[10])},
    }
    figure, panels = new_figure(2)
    for axes, (title, lines) in zip(panels, results.items(), strict=True):
        rows = [[name, *(f"{1e3 * s:.1f}" for s in line.values())] for name, line in lines.items()]
        print_table([f"ms by {title}", *map(str, lines["DF-O"])], rows)
        for name, line in lines.items():
            axes.plot(list(line), [1e3 * each for each in line.values()], marker=".", label=name)
        axes.set(xlabel=title, ylabel="critical path, ms", ylim=(0, None))
        axes.legend()
    return results, figure
