"""Times the ``cpu`` back end beside PyTorch, in one run in which the contenders take turns.

    python -m bench.speed [--parts train predict scaling] [--workloads small paper]
    python -m bench.speed --form embedded   # beside the same method in PyTorch
    python -m bench.speed --avx2            # holds both dfkernels and PyTorch to AVX2

The anchored form races backpropagation through the same layers, and a single block is
backpropagation on our kernels.

Run it on an idle machine. ``torch.compile`` takes minutes the first time; ``--no-compile`` leaves
it out.
"""

import argparse
import os
import statistics
import sys
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Final

import torch

from dfkernels.method.architecture import FORMS

from .baselines.backpropagation import Backpropagation
from .baselines.distance_forward import DistanceForward, Predictor
from .harness.report import RESULTS, describe_machine, plot_bars, print_table, write_json
from .harness.timing import Work, keep_freed_memory, take_turns, turn
from .harness.workloads import WORKLOADS, Workload

OURS: Final = "dfkernels"
AVX2: Final = {
    "DFKERNELS_ISA": "avx2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
}
DF_O: Final[dict[str, dict[str, Any]]] = {
    "DF-O, eager": {},
    "DF-O, eager, a group at a time": {"by_group": True},
    "DF-O, compiled": {"compiled": True},
    "DF-O, eager bf16": {"bfloat16": True},
    "DF-O with our live rows, eager": {"live_rows": True},
    "DF-O with our live rows, compiled": {"live_rows": True, "compiled": True},
}
BACKPROPAGATION: Final[dict[str, dict[str, Any]]] = {
    "backpropagation, eager": {},
    "backpropagation, compiled": {"compiled": True},
    "backpropagation, 16 images at a time": {"micro_batch": 16},
}
PREDICTED_ROWS: Final = 1600
PREDICTED_IMAGES: Final = 512  # by the anchored form
CASCADE: Final = 2, 10


def train(workload: Workload, arguments: argparse.Namespace) -> tuple[int, dict[str, Work]]:
    """Returns how many images a call takes, and the contenders."""
    net, batch = workload.network(), workload.data()
    trainers: dict[str, Any] = {OURS: workload.trainer()}
    if workload.form == "anchored":
        trainers[f"{OURS}, blocks of four"] = workload.anchored(4).trainer()
        trainers[f"{OURS}, one block"] = workload.anchored(len(net.layers)).trainer()
        trainers[f"{OURS}, embedded"] = replace(workload, form="embedded").trainer()
    for name, options in (BACKPROPAGATION if workload.form == "anchored" else DF_O).items():
        if "compiled" in options and not arguments.compile:
            continue
        if "bfloat16" in options and not torch.ops.mkldnn._is_mkldnn_bf16_supported():
            continue
        trainers[name] = (DistanceForward if name in DF_O else Backpropagation)(net, **options)
    return workload.batch, {name: partial(each.step, *batch) for name, each in trainers.items()}


def predict(workload: Workload, arguments: argparse.Namespace) -> tuple[int, dict[str, Work]]:
    net = workload.network()
    if workload.form == "anchored":
        images, _ = replace(workload, batch=PREDICTED_IMAGES).data()
        passes: dict[str, Work] = {OURS: partial(net.predict, images, backend="cpu")}
        for size, compiled in product((16, 64, 256), {False, arguments.compile}):
            rival = Backpropagation(net, micro_batch=size, compiled=compiled)
            name = f"{'compiled' if compiled else 'eager'}, {size} images at a time"
            passes[name] = partial(rival.predict, images)
        return len(images), passes
    images, _ = replace(workload, batch=PREDICTED_ROWS // workload.classes).data()
    contenders: dict[str, Work] = {
        OURS: partial(net.predict, images, backend="cpu"),
        "eager": partial(Predictor(net).predict, images),
    }
    if arguments.compile:
        contenders["compiled"] = partial(Predictor(net, compiled=True).predict, images)
    if workload.classes > CASCADE[1]:
        cascade = partial(net.predict, images, backend="cpu", cascade=CASCADE)
        contenders[f"dfkernels, cascade={CASCADE}"] = cascade
    return len(images), contenders


def scaling(form: str, rounds: int) -> dict[str, float]:
    """Returns how many times as long a step of ours takes after each change."""
    threads = torch.get_num_threads()

    def step(workload: Workload, count: int = threads) -> Work:
        trainer, batch = replace(workload, form=form).trainer(), workload.data()

        def work() -> None:
            torch.set_num_threads(count)
            trainer.step(*batch)

        return work

    small, paper = WORKLOADS["small"], WORKLOADS["paper"]
    shallow = Workload((3, 16, 16), "64" + ",64" * 4, 64)
    pairs = {
        f"small, 1 thread for {threads}": (step(small), step(small, 1)),
        f"paper, 1 thread for {threads}": (step(paper), step(paper, 1)),
        "10 times the batch": (step(small), step(replace(small, batch=640))),
        "5 times the hidden layers": (
            step(shallow),
            step(replace(shallow, layers="64" + ",64" * 20)),
        ),
    }
    ratios = {}
    for name, (before, after) in pairs.items():
        before(), after()
        # Neighbouring turns meet the machine in the same state, where two medians may not.
        ratios[name] = statistics.median(turn(after) / turn(before) for _ in range(rounds))
    torch.set_num_threads(threads)
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts, workloads = ["train", "predict", "scaling"], ["small", "paper", "oblong", "widths"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=workloads)
    parser.add_argument("--form", choices=FORMS, default="anchored")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--compile", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--avx2", action="store_true")
    parser.add_argument("--out", type=Path, default=RESULTS)
    arguments = parser.parse_args()
    if arguments.avx2 and not AVX2.items() <= os.environ.items():  # they are read at import
        os.execve(sys.executable, sys.orig_argv, os.environ | AVX2)

    keep_freed_memory()
    print(describe_machine())
    chosen = {name: WORKLOADS[name] for name in arguments.workloads}
    races = {f"train {name}": (train, workload) for name, workload in chosen.items()}
    for name in (name for name in ("small", "paper") if name in chosen):
        races[f"predict {name}"] = predict, chosen[name]
    if arguments.form == "embedded":
        races["predict small, 100 classes"] = predict, replace(WORKLOADS["small"], classes=100)
    rates = {}
    for title, (race, workload) in races.items():
        if race.__name__ in arguments.parts:
            images, contenders = race(replace(workload, form=arguments.form), arguments)
            seconds = take_turns(contenders, arguments.rounds)
            rates[title] = rate = {name: images / each for name, each in seconds.items()}
            best = max(each for name, each in rate.items() if not name.startswith(OURS))
            rows = [
                [name, f"{r:,.1f}", f"{r / best:.2f}", f"{rate[OURS] / r:.2f}"]
                for name, r in rate.items()
            ]
            print_table([title, "images/s", "this / PyTorch's best", "ours / this"], rows)
    results: dict[str, Any] = {"images_per_second": rates}
    if "scaling" in arguments.parts:
        results["time_ratios"] = ratios = scaling(arguments.form, 2 * arguments.rounds + 1)
        print_table(["change", "time ratio"], [[k, f"{v:.2f}"] for k, v in ratios.items()])
    stem = f"speed-{arguments.form}" + "-avx2" * arguments.avx2
    write_json(arguments.out / f"{stem}.json", results)
    if rates:
        plot_bars(arguments.out / f"{stem}.png", rates, "images a second")


if __name__ == "__main__":
    main()
