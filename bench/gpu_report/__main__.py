"""Checks the kernels on a GPU, trains, times kernels, steps and runs, and writes a report.

    PYTHONPATH=python python -m bench.gpu_report    # writes results/gpu-report.md

It needs no network, no installation and no native build. Each part has a process of its own, so
that a fault of the GPU loses nothing else, and is written as it ends. The checks mostly compile,
and run side by side. The timings then run alone. Without a GPU it reports on the CPU, and says so.
"""

import argparse
import multiprocessing
import os
import re
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Final

from dfkernels.files import write_atomically

from ..harness.workloads import WORKLOADS
from . import parts
from .timings import RACES, timings

CHECKS_SHARE: Final = 0.6  # of the time, so that some is left for the timings


def section(title: str, work: parts.Part, deadline: float) -> list[str]:
    started, context = time.monotonic(), multiprocessing.get_context("forkserver")
    ours, theirs = context.Pipe(duplex=False)
    (process := context.Process(target=parts.attempt, args=(work, theirs))).start()
    theirs.close()
    try:
        lines = ours.recv() if ours.poll(max(deadline - started, 0)) else ["FAILED: out of time"]
    except EOFError:
        lines = ["FAILED: its process died"]
    process.kill()
    process.join()
    return ["", f"## {title} ({time.monotonic() - started:.0f} s)", "", *(f"- {x}" for x in lines)]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(RACES))
    parser.add_argument("--compile", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--batch", type=int, help="times both forms at this batch")
    parser.add_argument("--seconds", type=float, default=1.0, help="of each turn")
    parser.add_argument("--minutes", type=float, default=9.5, help="what is left then is stopped")
    parser.add_argument("--only", default="", help="a pattern that the parts' titles must hold")
    parser.add_argument("--out", type=Path, default=Path("results/gpu-report.md"))
    given, start = parser.parse_args(argv), time.monotonic()
    multiprocessing.set_forkserver_preload(["dfkernels"])  # which does not touch the GPU
    timed = timings(given.workloads, given.batch, given.compile, given.seconds)
    rounds = (parts.checks(given.workloads), os.cpu_count(), CHECKS_SHARE), (timed, 1, 1)
    lines = [f"# dfkernels on {parts.place()}"]
    for named, workers, share in rounds:
        deadline = start + 60 * given.minutes * share
        with ThreadPoolExecutor(workers) as pool:
            chosen = [each for each in named.items() if re.search(given.only, each[0])]
            for done in as_completed([pool.submit(section, *each, deadline) for each in chosen]):
                print(*done.result(), sep="\n", flush=True)
                lines += done.result()
                write_atomically(given.out, "\n".join([*lines, ""]).encode())
    if len(lines) == 1:
        parser.error(f"no part's title holds {given.only!r}")
    print(f"\nThis is in {given.out}.")
    return int(any("FAILED" in line for line in lines))


if __name__ == "__main__":
    raise SystemExit(main())
