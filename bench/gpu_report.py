"""Checks the kernels on a GPU, times steps beside cuDNN, and writes a report to send us.

    python -m bench.gpu_report    # writes results/gpu-report.md

It covers both forms, and most of its time goes to compiling. The report names the GPU and the
versions of libraries. Without a GPU it reports on the ``cpu`` back end, and says so.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Final

import torch

from dfkernels.cli import doctor
from dfkernels.engines import selfcheck
from dfkernels.files import write_atomically
from dfkernels.method.architecture import FORMS
from dfkernels.method.draws import draw_wrong_labels

from .baselines.backpropagation import Backpropagation
from .harness.timing import Work, take_turns
from .harness.workloads import WORKLOADS, Workload

GPU: Final = torch.cuda.is_available()
DEVICE, BACKEND = ("cuda", "triton") if GPU else ("cpu", "cpu")
HALF: Final = GPU and torch.cuda.is_bf16_supported(including_emulation=False)
AUTOCAST: Final = torch.bfloat16 if HALF or not GPU else torch.float16  # a T4 has only the latter
# In a real network, rounding flips some ReLUs and pools, and moves gradients by percents.
TOLERANCE: Final = 0.3 if HALF else 0.1
STEPS: Final = 20 if GPU else 1  # between two waits for the device


def check(workload: Workload) -> list[str]:
    """Compares every gradient with the reference, at the workload's real size."""
    images, labels = workload.data()
    # A new network's negatives all but tie, so rounding would choose another as the hardest. Each
    # image therefore has one wrong label, in all of its negative rows.
    wrong = draw_wrong_labels(labels, workload.classes, 1, 0, 0).repeat(1, workload.negatives)
    # As in the self-check: with a small `reg`, the rows' terms cancel and leave mostly rounding.
    found, more = [], {"reg": 1.0} if workload.negatives else {}
    for backend in (BACKEND, "reference"):
        trainer = workload.trainer(backend, precision="auto", **more)
        for layer in trainer.net.layers:
            if layer.anchors is not None:  # at zero, they would pass no gradient down
                drawn = torch.randn(layer.anchors.shape, generator=torch.Generator().manual_seed(0))
                layer.anchors.data.copy_(drawn)
        found.append(trainer.gradients(images, labels, wrong if workload.negatives else None))
    errors = {name: selfcheck.relative_error(found[0][name], found[1][name]) for name in found[1]}
    worst = max(errors, key=errors.__getitem__)
    verdict = "agrees" if errors[worst] <= TOLERANCE else "FAILED"
    return [
        f"{verdict}: the furthest gradient from the reference is {worst}, by {errors[worst]:.1e}"
    ]


def race(workload: Workload, compiled: bool, seconds: float) -> list[str]:
    batch = [tensor.to(DEVICE) for tensor in workload.data()]

    def timed(step: Callable[..., Any]) -> Work:
        def work() -> None:
            for _ in range(STEPS):
                step(*batch)
            if GPU:
                torch.cuda.synchronize()

        return work

    contenders = {
        f"dfkernels, cuda_graph={graph}": timed(
            workload.trainer(BACKEND, precision="auto", cuda_graph=graph).step
        )
        for graph in (True, False)
    }
    for name in ("eager", "torch.compile")[: 1 + compiled]:
        net, autocast = workload.network().to(DEVICE), AUTOCAST if GPU else None
        rival = Backpropagation(net, compiled=name != "eager", autocast=autocast)
        contenders[f"backpropagation, channels-last{', autocast' * GPU}, {name}"] = timed(
            rival.step
        )
    times = take_turns(contenders, rounds=3, seconds=seconds)
    return [
        f"{name}: {STEPS * workload.batch / each:,.0f} images/s" for name, each in times.items()
    ]


def section(title: str, work: Callable[[], list[str]]) -> list[str]:
    """One part's failure must not lose the others."""
    print(title, flush=True)
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            lines = work()
        except Exception as error:
            lines = [f"FAILED: {type(error).__name__}: {error}"]
    lines += dict.fromkeys(f"warning: {each.message}" for each in caught)
    return [
        "",
        f"## {title} ({time.perf_counter() - started:.0f} s)",
        "",
        *(f"- {x}" for x in lines),
    ]


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=["small", "paper"])
    parser.add_argument("--compile", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--batch", type=int, default=256, help="of the timed steps")
    parser.add_argument("--seconds", type=float, default=1.0, help="of each turn")
    parser.add_argument("--out", type=Path, default=Path("results/gpu-report.md"))
    arguments = parser.parse_args(argv)
    torch.backends.cudnn.benchmark = True
    parts: dict[str, Callable[[], list[str]]] = {
        "The doctor": lambda: doctor.describe(doctor.examine()).splitlines(),
    }
    for name, form in product(arguments.workloads, FORMS):
        workload = replace(WORKLOADS[name], form=form, batch=arguments.batch)
        few = replace(workload, batch=min(16, arguments.batch))
        parts[f"Gradients, {form}, {name}"] = partial(check, few)
        parts[f"Steps, {form}, {name}, batch {arguments.batch}"] = partial(
            race, workload, arguments.compile, arguments.seconds
        )
    where = torch.cuda.get_device_name() if GPU else "the CPU, since there is no GPU"
    lines = [f"# dfkernels on {where}, in {'bf16' if HALF else 'fp32'}"]
    for title, work in parts.items():
        lines += section(title, work)
        write_atomically(arguments.out, "\n".join([*lines, ""]).encode())
    print(*lines, f"\nThis is in {arguments.out}.", sep="\n")
    return int(any("FAILED" in line for line in lines))


if __name__ == "__main__":
    raise SystemExit(main())
