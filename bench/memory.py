"""Measures the peak memory of training, beside PyTorch's DF-O and three kinds of backpropagation.

    python -m bench.memory [--workloads memory deep]

Each figure is the peak resident size of a fresh process over two steps, above what its imports
took. The batch, weights, optimiser state and native scratch are all in it. It needs Linux.
"""

import argparse
import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, Final

import torch

from .baselines.backpropagation import Backpropagation
from .baselines.distance_forward import GROUP_SIZE, DistanceForward
from .harness.report import RESULTS, describe_machine, plot_bars, print_table, write_json
from .harness.workloads import WORKLOADS, Workload

Contender = str | Callable[[Workload], Any]

OURS, BACKPROPAGATION = "anchored", "backpropagation"
CONTENDERS: Final[dict[str, Callable[[Workload], Any]]] = {
    OURS: lambda w: w.anchored().trainer(),
    "anchored, int16": lambda w: w.anchored().trainer(precision="int16"),
    "anchored, blocks of four": lambda w: w.anchored(4).trainer(),
    "anchored, one block": lambda w: w.anchored(w.layers.count(",") + 1).trainer(),
    "embedded": Workload.trainer,
    BACKPROPAGATION: lambda w: Backpropagation(w.network()),
    "backpropagation, checkpointed": lambda w: Backpropagation(w.network(), checkpointed=True),
    "backpropagation, accumulated": lambda w: Backpropagation(w.network(), micro_batch=GROUP_SIZE),
    "PyTorch DF-O, a group at a time": lambda w: DistanceForward(w.network(), by_group=True),
}


def status(field: str) -> float:
    match = re.search(rf"{field}:\s+(\d+) kB", Path("/proc/self/status").read_text())
    assert match is not None
    return int(match[1]) * 1024 / 1e6


def start_measuring() -> float:
    """Returns the resident megabytes of the imports."""
    # The first optimiser imports a part of PyTorch, which must not count against the baselines.
    torch.optim.Adam([torch.zeros(1)])
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    return status("VmRSS")


def _measure_here(contender: Contender, workload: Workload) -> float:
    imports = start_measuring()
    make = CONTENDERS[contender] if isinstance(contender, str) else contender
    trainer, (images, labels) = make(workload), workload.data()
    # Two groups reach the peak of a contender that takes one at a time, and this one is slow.
    count = 2 * GROUP_SIZE if isinstance(trainer, DistanceForward) else len(images)
    for _ in range(2):  # the second step has the optimiser's state beside its activations
        trainer.step(images[:count], labels[:count])
    return status("VmHWM") - imports


def measure(contender: Contender, workload: Workload) -> float:
    """Returns the peak megabytes of a contender, in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure_here, contender, workload).result()


def growth() -> dict[str, dict[str, float]]:
    """Our peak as depth and batch grow, and the part of it that is neither weights nor images."""
    base = replace(WORKLOADS["deep"], layers="64,64p,128,128,128p" + ",128" * 3, batch=32)
    cases = {
        "8 layers, batch 32": base,
        "8 layers, batch 320": replace(base, batch=320),
        "25 layers, batch 32": replace(WORKLOADS["deep"], batch=32),
    }
    results = {}
    for name, workload in cases.items():
        parameters = workload.anchored().network().parameters()
        weights = 4 * sum(each.nbytes for each in parameters) / 1e6  # with a gradient and moments
        images = workload.data()[0].nbytes / 1e6
        peak = measure(OURS, workload)
        results[name] = {"peak": peak, "weights": weights, "rest": peak - weights - images}
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=["memory", "deep"])
    parser.add_argument("--out", type=Path, default=RESULTS)
    arguments = parser.parse_args()
    print(describe_machine())
    peaks = {}
    for name in arguments.workloads:
        peaks[name] = found = {each: measure(each, WORKLOADS[name]) for each in CONTENDERS}
        rows = [[each, f"{mb:,.0f}", f"{found[OURS] / mb:.2f}"] for each, mb in found.items()]
        print_table([name, "peak MB", "anchored / this"], rows)
    grown = growth()
    print_table(
        [OURS, "peak MB", "weights and their state", "activations and scratch"],
        [[name, *(f"{mb:,.0f}" for mb in parts.values())] for name, parts in grown.items()],
    )
    results = {"peak_mb": peaks, "growth": grown}
    write_json(arguments.out / "memory.json", results)
    plot_bars(arguments.out / "memory.png", peaks, "peak MB")


if __name__ == "__main__":
    main()
