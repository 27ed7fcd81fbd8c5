"""Times the ``cpu`` back end beside PyTorch, in one run in which the contenders take turns.

    python -m bench.speed [--parts train predict scaling] [--workloads small paper]
    python -m bench.speed --form embedded   # beside the same method in PyTorch
    python -m bench.speed --avx2            # holds both dfkernels and PyTorch to AVX2

The anchored form races backpropagation through the same layers, and a single block is
backpropagation on our kernels. Ours take precision="auto", and PyTorch also tries bfloat16 autocast
if the processor has instructions for it.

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
from .harness.timing import Work, has_bfloat16, keep_freed_memory, take_turns, turn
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
    "DF-O, eager, autocast": {"bfloat16": True},
    "DF-O with our live rows, eager": {"live_rows": True},
    "DF-O with our live rows, compiled": {"live_rows": True, "compiled": True},
}
BACKPROPAGATION: Final[dict[str, dict[str, Any]]] = {
    "backpropagation, eager": {},
    "backpropagation, compiled": {"compiled": True},
    "backpropagation, 16 images at a time": {"micro_batch": 16},
    "backpropagation, Conv1d": {"one_axis": True},
    "backpropagation, Conv1d, compiled": {"one_axis": True, "compiled": True},
    "backpropagation, eager, autocast": {"autocast": torch.bfloat16},
    "backpropagation, compiled, autocast": {"autocast": torch.bfloat16, "compiled": True},
}
PREDICTED_ROWS: Final = 1600
PREDICTED_IMAGES: Final = 512  # by the anchored form
CASCADE: Final = 2, 10


def train(workload: Workload, arguments: argparse.Namespace) -> tuple[int, dict[str, Work]]:
    """Returns how many images a call takes, and the contenders."""
    net, batch = workload.network(), workload.data()
    ours = {OURS: workload}
    if workload.form == "anchored":
        ours[f"{OURS}, blocks of four"] = workload.anchored(4)
        ours[f"{OURS}, one block"] = workload.anchored(len(net.layers))
        ours[f"{OURS}, embedded"] = replace(workload, form="embedded")
    trainers: dict[str, Any] = {name: w.trainer(precision="auto") for name, w in ours.items()}
    trainers |= {f"{OURS}, {name}": workload.trainer(precision=name) for name in ("fp32", "int16")}
    for name, options in (BACKPROPAGATION if workload.form == "anchored" else DF_O).items():
        if "compiled" in options and not arguments.compile:
            continue
        if "autocast" in name and not has_bfloat16():
            continue
        if "one_axis" in options and len(workload.input_shape) > 2:
            continue
        trainers[name] = (DistanceForward if name in DF_O else Backpropagation)(net, **options)
    return workload.batch, {name: partial(each.step, *batch) for name, each in trainers.items()}


def predict(workload: Workload, arguments: argparse.Namespace) -> tuple[int, dict[str, Work]]:
    net = workload.network()
    if workload.form == "anchored":
        images, _ = replace(workload, batch=PREDICTED_IMAGES).data()
        passes: dict[str, Work] = {
            OURS: partial(net.predict, images, backend="cpu", precision="auto")
        }
        types = [None, torch.bfloat16][: 1 + has_bfloat16()]
        for size, compiled, dtype in product((16, 64, 256), {False, arguments.compile}, types):
            rival = Backpropagation(net, micro_batch=size, compiled=compiled, autocast=dtype)
            name = f"{'compiled' if compiled else 'eager'}, {size} images at a time"
            passes[name + ", autocast" * bool(dtype)] = partial(rival.predict, images)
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


def _print_rates(title: str, rates: dict[str, float]) -> None:
    theirs = {name: rate for name, rate in rates.items() if not name.startswith(OURS)}
    best = max(theirs.values())
    plain = max(rate for name, rate in theirs.items() if "autocast" not in name)
    rows = [[name, f"{r:,.1f}", f"{r / plain:.2f}", f"{r / best:.2f}"] for name, r in rates.items()]
    print_table([title, "images/s", "over PyTorch's best in float32", "over its best"], rows)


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
            _print_rates(title, rate)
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
