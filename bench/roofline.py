"""Measures each native kernel's arithmetic rate, layer by layer, beside the machine's measured
peak.

    python -m bench.roofline [--workloads small paper]

"Done" counts the multiply-adds that the kernel's matrix products really do, on whole tiles and
padded channels; packing, transforms, anchors and Adam take time but count nothing. "Direct"
counts those that a direct convolution of the same rows needs, so Winograd takes it past the peak.
"""

import argparse
import ctypes
import statistics
import time
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any
from unittest import mock

import torch

from dfkernels.backends.cpu import library
from dfkernels.backends.cpu.call import NativeCall
from dfkernels.method.architecture import FORMS

from .harness.report import describe_machine, print_table
from .harness.timing import turn
from .harness.workloads import WORKLOADS, Workload


def peak() -> float:
    """Returns the best GFLOP/s that independent multiply-adds on registers reach in a few turns."""
    run = library.load(library.instruction_set()).df_peak
    run.restype, run.argtypes = ctypes.c_double, (ctypes.c_int64, ctypes.c_int64)
    arguments = 2_000_000, torch.get_num_threads()
    seconds = min(turn(lambda: run(*arguments), 0.1) for _ in range(10))
    return float(run(*arguments)) / seconds / 1e9


def operations(name: str, op: Any) -> tuple[float, float]:
    """Returns the floating-point operations that a kernel does, and that a direct one would."""
    if name not in ("forward", "feedback", "update"):
        return 0, 0
    shape, micro_batch = op.geometry, op.micro_batch
    rows = micro_batch.images * micro_batch.rows
    if name != "forward" and not shape.cells:  # a row that two losses both chose is live once
        hardest = op.grad_output.hardest.T.tolist()
        rows = micro_batch.images + sum(len(set(each)) for each in hardest)
    direct = 2 * shape.taps * shape.height * shape.width * shape.out_channels
    if shape.index == 0:  # each image and each label once; the update also sends to the embedding
        labels = micro_batch.groups * op.input.classes * (2 if name == "update" else 1)
        if shape.cells:
            return (direct * rows * shape.colours,) * 2
        planes = micro_batch.images * shape.colours + labels
        return direct * planes, direct * rows * (shape.in_channels + (name == "update"))
    down, across = (6 * -(-side // 4) - bool(side % 4) for side in (shape.height, shape.width))
    return (
        2 * rows * down * across * shape.in_padded * shape.out_padded,
        direct * rows * shape.in_channels,
    )


@dataclass
class Line:
    seconds: list[float] = field(default_factory=list)  # for each step
    done: float = 0
    direct: float = 0


def profile(workload: Workload, steps: int, precision: str) -> dict[tuple[int, str], Line]:
    """Returns the times and the operations of one step, by (layer, kernel)."""
    trainer, batch = workload.trainer(precision=precision), workload.data()
    trainer.step(*batch)
    lines: dict[tuple[int, str], Line] = defaultdict(lambda: Line([0.0] * steps))
    run = NativeCall.__call__

    def timed(call: NativeCall) -> None:
        start = time.perf_counter()
        run(call)
        seconds, op = time.perf_counter() - start, call.op
        line = lines[op.geometry.index, call.name]
        line.seconds[step] += seconds
        done, direct = operations(call.name, op)
        line.done += done / steps
        line.direct += direct / steps

    with mock.patch.object(NativeCall, "__call__", timed):
        for step in range(steps):  # noqa: B007 (`timed` reads it)
            trainer.step(*batch)
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=["small", "paper"])
    parser.add_argument("--form", choices=FORMS, default="anchored")
    parser.add_argument("--precision", choices=["auto", "fp32", "int16"], default="auto")
    parser.add_argument("--steps", type=int, default=9)
    arguments = parser.parse_args()
    best = peak()
    print(f"{describe_machine()}. Peak in float32: {best:.0f} GFLOP/s.")
    for name in arguments.workloads:
        lines = profile(
            replace(WORKLOADS[name], form=arguments.form), arguments.steps, arguments.precision
        )
        seconds = {key: statistics.median(line.seconds) for key, line in lines.items()}
        rows = []
        for shape in replace(WORKLOADS[name], form=arguments.form).network().architecture.layers:
            size = f"{shape.height}x{shape.width}{' pool' * shape.pool}"
            rows.append([f"{shape.in_channels} to {shape.out_channels}, {size}"])
            for key in ((shape.index, kernel) for kernel in ("forward", "feedback", "update")):
                if key not in lines:
                    rows[-1] += [""] * 3
                    continue
                done, direct = (
                    n / seconds[key] / 1e9 for n in (lines[key].done, lines[key].direct)
                )
                rows[-1] += [
                    f"{seconds[key] * 1e3:.1f}",
                    f"{done:.0f} ({done / best:.0%})",
                    f"{direct:.0f}",
                ]
        header = [
            cell
            for k in ("forward", "feedback", "update")
            for cell in (f"{k} ms", "done", "direct")
        ]
        print_table([name, *header], rows)
        print(f"All kernels: {sum(seconds.values()) * 1e3:.1f} ms.")


if __name__ == "__main__":
    main()
