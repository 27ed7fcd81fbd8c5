"""Measures accuracy against wall time, for the fast recipe and for backpropagation in PyTorch.

    python -m bench.race cifar10                          # eight times the fast recipe's time
    python -m bench.race cifar10 --epochs 7 --only fast rival-3x

Every point is a whole run, timed from the call to the trained model, on images that are already in
memory. The rival gets the time that the fast recipe took, or three times that. Results gather in
one file for each data set, from which the plot is drawn. Run it on an idle machine.
"""

import argparse
import json
import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Final

import torch
from torch import Tensor

import dfkernels
from dfkernels.data import open_data
from dfkernels.data.splits.base import ArraySplit, BatchOrder, Split
from dfkernels.runner.settings import merge

from .baselines import rival
from .harness.report import RESULTS, describe_machine, print_table, write_json
from .harness.timing import Work, fastest_autocast, keep_freed_memory, take_turns

TITLES: Final = {
    "fast": 'recipe="fast"',
    "every-layer": "the same, a loss on every layer",
    "one-block": "the same, one block",
    "embedded": "the embedded form",
    "rival-1x": "PyTorch backpropagation",
    "rival-3x": "PyTorch backpropagation",
}
EMBEDDED_SHARE: Final = 5  # the embedded form takes about the same time for a fifth of the epochs
FEW_CLASSES: Final = 10  # for which the rival does best with airbench's head, and not with ours

Data = tuple[Tensor, Tensor]


def load(split: Split) -> Data:
    images, labels = map(torch.cat, zip(*split.batches(BatchOrder(256)), strict=True))
    pixels = (255 * images).round().byte() if images.is_floating_point() else images
    return pixels.contiguous(), labels


def rival_settings(ours: dict[str, Any], share: float, data: Split) -> dict[str, Any]:
    """Returns the settings of a rival that can afford this ``share`` of our arithmetic. It trades
    width and epochs in the proportions of our own rule, which then chooses the rest. It does best
    with more weight decay when it is short of time."""
    learned = ours["layers"].split(",", ours.get("freeze", 0))[-1]  # it has a stem of its own
    layers = re.sub(
        r"\d+", lambda width: str(16 * max(1, round(int(width[0]) * share**0.27 / 16))), learned
    )
    chosen = merge({"epochs": max(1, round(ours["epochs"] * share**0.45))}, "fast", data)
    shared = chosen.keys() & {"batch_size", "crop", "lr", "momentum"}
    head = {"head": "max", "cells": 1} if len(data.names) <= FEW_CLASSES else {}
    return {
        **{name: chosen[name] for name in shared},
        **head,
        "layers": layers,
        "flip": chosen["mirror"],
        "weight_decay": min(0.1, chosen["weight_decay"] * (2 if share < 0.5 else 1)),
    }


def rival_step(training: Data, settings: dict[str, Any], autocast: torch.dtype | None) -> Work:
    """Returns the rival's forward and backward pass on one batch."""
    net = rival.train(*training, seconds=1e-9, **settings)
    images = training[0][: settings["batch_size"]]
    forward = torch.autocast("cpu", autocast, enabled=autocast is not None)(net.forward)
    return lambda: forward(images).sum().backward()


def contender(
    name: str, training: Data, epochs: int | None, fast_seconds: float
) -> Callable[[], Any]:
    """Returns a function that trains a contender, and returns something that can ``predict``."""
    given: dict[str, Any] = {} if epochs is None else {"epochs": epochs}
    split = ArraySplit(*training)
    chosen = merge(given, "fast", split)
    if name.startswith("rival"):
        seconds = (3 if name == "rival-3x" else 1) * fast_seconds
        alike = rival_settings(chosen, 1, split)
        autocast = fastest_autocast(partial(rival_step, training, alike))
        work = rival_step(training, alike, autocast)
        step = take_turns({name: work}, rounds=3, seconds=min(1, seconds / 30))[name]
        share = seconds / step / (chosen["epochs"] * split.steps(alike["batch_size"]))
        settings = rival_settings(chosen, share, split)
        print(name, settings, f"autocast to {autocast}" if autocast else "in float32")
        return lambda: rival.train(*training, seconds=seconds, autocast=autocast, **settings)
    if name == "embedded":
        given = {"recipe": "embedded", "epochs": max(1, chosen["epochs"] // EMBEDDED_SHARE)}
    elif name != "fast":
        given = {key: chosen[key] for key in chosen.keys() - {"window", "decode_layers"}}
        given["block_size"] = 1 if name == "every-layer" else sum(chosen["block_size"])
    given.setdefault("recipe", "fast")
    return lambda: dfkernels.train(training, progress=False, **given).model


def plot(path: Path, title: str, results: dict[str, dict[str, dict[str, float]]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    axes, everyone = figure.subplots(), [run for runs in results.values() for run in runs.values()]
    # One slow starter must not flatten the rest; its figure is in the legend.
    floor = max(run["accuracy"] for run in everyone) - 15
    for label, style in zip(
        dict.fromkeys(TITLES.values()), ("o-", "s", "D", "v", "^-"), strict=True
    ):
        runs = [run for runs in results.values() for k, run in runs.items() if TITLES[k] == label]
        points = sorted((run["seconds"] / 60, run["accuracy"]) for run in runs)
        if shown := [point for point in points if point[1] >= floor]:
            axes.plot(*zip(*shown, strict=True), style, label=label)
        elif points:
            axes.plot(
                [], [], style, label="{}: {:.1f}% after {:.1f} min".format(label, *points[-1][::-1])
            )
    axes.set_xscale("log", base=2)  # twice as long is the same distance everywhere
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="minutes of training", ylabel="test accuracy, %", title=title)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, fontsize=9, frameon=False)
    figure.savefig(path, dpi=100)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", help="anything that `dfkernels train` takes, with a test split")
    parser.add_argument("--epochs", type=int, help="of the fast recipe (its default)")
    parser.add_argument("--only", nargs="*", choices=TITLES, default=list(TITLES))
    parser.add_argument("--image-size", type=int)
    parser.add_argument("--out", type=Path, default=RESULTS)
    arguments = parser.parse_args(argv)
    keep_freed_memory()
    main_split, held_out = open_data(
        arguments.data, size=arguments.image_size and (arguments.image_size,) * 2
    )
    if held_out is None:
        parser.error("the data has no test split")
    held_out.relabel(main_split.names)
    training, (images, labels) = load(main_split), load(held_out)
    path = arguments.out / f"race-{Path(arguments.data).stem}.json"
    earlier = json.loads(path.read_text()) if path.exists() else {}
    # Times from two machines do not belong in one plot.
    results = earlier["runs"] if earlier.get("machine") == describe_machine() else {}
    runs = results.setdefault(str(arguments.epochs or "default"), {})
    print(describe_machine())
    for name in TITLES:
        if name not in arguments.only and (name != "fast" or name in runs):
            continue
        train = contender(name, training, arguments.epochs, runs.get("fast", {}).get("seconds", 0))
        started = time.perf_counter()
        net = train()
        seconds = time.perf_counter() - started
        accuracy = 100 * float((net.predict(images).cpu() == labels).to(torch.float64).mean())
        runs[name] = {"seconds": seconds, "accuracy": accuracy}
        write_json(path, {"runs": results})
    rows = [[name, f"{run['seconds']:.0f}", f"{run['accuracy']:.2f}"] for name, run in runs.items()]
    print_table([Path(arguments.data).stem, "seconds", "test accuracy, %"], rows)
    plot(path.with_suffix(".png"), Path(arguments.data).stem, results)


if __name__ == "__main__":
    main()
