"""Compiles every launch of the benchmark workloads for real GPUs, and reports on the code.

    python -m bench.gpu_compile                  # all workloads and targets, in half precision
    python -m bench.gpu_compile --workloads small --precisions fp32 --targets sm_90

It needs no GPU, and exits with 1 on a miss: a launch that does not compile, has a hazard or does
not fit its shared memory or, in half precision on matrix units, one that spills, or a convolution
that does not use them. From 64 channels up, a convolution's inner loop on sm_80 may have at most
five instructions for each matrix instruction.
"""

import argparse
import itertools
import json
import multiprocessing
import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Final

from dfkernels.backends.triton.offline.machine_code import Report, SpecialisedKernel, inspect
from dfkernels.backends.triton.runtime.launch import KernelLaunch
from dfkernels.backends.triton.runtime.targets import DTYPES, TARGETS, Target, precisions
from dfkernels.method.architecture import FORMS

from .harness.recording import record
from .harness.workloads import WORKLOADS

MOST_INSTRUCTIONS: Final = 5
HEADER: Final = (
    "target  type  launch                            box, tile, warps, stages  programs  regs  "
    "spill  shared  matrix       loads  pipelined  loop"
)


@dataclass(frozen=True)
class Job:
    label: str
    launch: KernelLaunch
    target: Target
    precision: str


def misses(job: Job, report: Report) -> list[str]:
    found = list(report.hazards)
    if report.shared > job.target.shared_memory:
        found.append(f"needs {report.shared} bytes of shared memory of {job.target.shared_memory}")
    half = job.precision in ("bf16", "fp16")
    if half and job.target.arch != "sm_75":
        if report.spilled:
            found.append(f"spills {report.spilled} bytes")
        if job.launch.name in ("forward", "dgrad", "wgrad"):
            shape, most = (
                job.launch.op.geometry,
                MOST_INSTRUCTIONS * report.loop_matrix_instructions,
            )
            wide = min(shape.in_channels, shape.out_channels) >= 64
            if not report.matrix:
                found.append("uses no matrix instruction")
            elif wide and job.target.arch == "sm_80" and report.loop_instructions > most:
                found.append(
                    f"has over {MOST_INSTRUCTIONS} instructions for each matrix instruction"
                )
    if job.precision == "fp32" and report.matrix and job.target.capability:
        found.append("uses NVIDIA's matrix units, which do not compute in float32")
    return found


def collect(arguments: argparse.Namespace) -> Iterator[Job]:
    """Yields the launches that compile to different code."""
    seen = set()
    for asked, arch, name, form in itertools.product(
        arguments.precisions,
        arguments.targets,
        arguments.workloads,
        arguments.forms,
    ):
        target = TARGETS[arch]
        best_half = "bf16" if "bf16" in precisions(target) else "fp16"
        precision = best_half if asked == "half" else asked
        if precision not in precisions(target):
            continue
        options = dict(arguments.options, predict=arguments.predict)
        for launch in record(
            replace(WORKLOADS[name], form=form, block_size=arguments.block_size),
            target,
            precision,
            **options,
        ):
            shape = getattr(launch.op, "geometry", None)
            short = f"{launch.name}{shape.index if shape else ''}"
            key = arch, SpecialisedKernel(launch).key
            if key not in seen and (not arguments.launches or short in arguments.launches):
                seen.add(key)
                yield Job(f"{name} {form[:3]} {short}", launch, target, precision)


_jobs: list[Job] = []  # workers inherit these by fork: a launch cannot be pickled


def examine(index: int) -> tuple[str, list[str]]:
    job = _jobs[index]
    launch, tile = job.launch, job.launch.tile
    shape = "{}x{}x{}, {}x{}, {}, {}".format(*tile) if tile else "-"
    line = f"{job.target.arch:<8}{job.precision:<6}{job.label:<34}{shape:<26}{launch.programs:>8}"
    try:
        with (kernel := SpecialisedKernel(launch)).guard():
            report = inspect(kernel.compile(), job.target)
    except Exception as error:  # whatever the compiler raises is this launch's result
        return line, [f"does not compile: {error}"]
    line += (
        f"{report.registers:>6}{report.spilled:>7}{report.shared:>8}  {report.matrix or '-':<12}"
    )
    line += f"{report.load_bits:>6}  {'yes' if report.pipelined else 'no':<11}"
    line += f"{report.loop_matrix_instructions} in {report.loop_instructions}"
    return line, misses(job, report)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    lists: dict[str, dict[str, Any]] = {
        "--workloads": {"choices": WORKLOADS, "default": ["small", "paper", "big"]},
        "--forms": {"choices": FORMS, "default": list(FORMS)},
        "--targets": {"choices": TARGETS, "default": list(TARGETS)},
        "--precisions": {"choices": ["half", *DTYPES], "default": ["half"]},
        "--launches": {"help": "only these, as in: forward1 wgrad2 tick"},
    }
    for flag, settings in lists.items():
        parser.add_argument(flag, nargs="+", **settings)
    parser.add_argument(
        "--options", type=json.loads, default={"group_size": 64}, help="Trainer's options, as JSON"
    )
    parser.add_argument("--block-size", type=int, default=1)
    parser.add_argument("--predict", action="store_true", help="prediction instead of training")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args(argv)

    _jobs[:] = collect(arguments)
    if not _jobs:
        parser.error("no launch matches these arguments")
    print(HEADER, flush=True)
    failed = 0
    with multiprocessing.get_context("fork").Pool(arguments.jobs) as pool:
        for line, found in pool.imap(examine, range(len(_jobs))):
            print(line, *(f"\n    MISS: {miss}" for miss in found), flush=True)
            failed += bool(found)
    print(f"{len(_jobs)} distinct launches, {failed} with a miss")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
