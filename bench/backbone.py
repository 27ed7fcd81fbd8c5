"""Compares DF layers on a frozen backbone, beside a linear probe and beside fine-tuning, on few
images.

    python -m bench.backbone cifar100 --validate   # scores training images that no method sees
    python -m bench.backbone cifar100

It does what examples/backbone.py does. Each time runs from pixels in memory to the trained model,
the backbone's passes included. Every method runs the backbone under bfloat16 autocast if that makes
it faster. It needs timm.
"""

import argparse
import sys
import time
from collections.abc import Callable
from functools import cache
from typing import Any, Final

import timm
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import dfkernels
from dfkernels.data import open_data

from .harness.report import RESULTS, describe_machine, report_table
from .harness.timing import Work, fastest_autocast, keep_freed_memory
from .race import load

MODEL: Final = "hf-hub:timm/resnet18.a1_in1k"

Predict = Callable[[Tensor], Tensor]


@cache
def autocast_for(side: int) -> torch.dtype | None:
    def step(autocast: torch.dtype | None) -> Work:
        model = _prepared(timm.create_model(MODEL, pretrained=True), autocast)
        images = torch.rand(64, 3, side, side).contiguous(memory_format=torch.channels_last)
        return lambda: model(images).sum().backward()

    return fastest_autocast(step)


def _prepared(model: Any, autocast: torch.dtype | None) -> Any:
    model.forward = torch.autocast("cpu", autocast, enabled=autocast is not None)(model.forward)
    return model.to(memory_format=torch.channels_last).eval()


def pretrained(side: int, **options: Any) -> tuple[nn.Module, Predict]:
    """Returns the model, and what turns uint8 images into its input."""
    model = timm.create_model(MODEL, pretrained=True, **options)
    mean, std = (torch.tensor(model.pretrained_cfg[k])[:, None, None] for k in ("mean", "std"))

    def prepare(images: Tensor) -> Tensor:
        x = (F.interpolate(images / 255, side, mode="bilinear") - mean) / std
        return x.contiguous(memory_format=torch.channels_last)

    return _prepared(model, autocast_for(side)), prepare


def in_batches(work: Predict) -> Predict:
    return torch.no_grad()(lambda images: torch.cat([work(some) for some in images.split(50)]))


def frozen_maps(side: int) -> Predict:
    """Returns what turns uint8 images into the maps of the backbone's third stage."""
    model, prepare = pretrained(side, features_only=True, out_indices=[3])
    return in_batches(lambda some: model(prepare(some))[0].float())


def distance_forward(images: Tensor, labels: Tensor, side: int, epochs: int = 4) -> Predict:
    maps = frozen_maps(side)
    settings: dict[str, Any] = {"recipe": "fast", "layers": "256,256", "cells": 1, "epochs": epochs}
    net = dfkernels.train((maps(images), labels), batch_size=128, progress=False, **settings).model
    return lambda some: net.predict(maps(some))


def fit_probe(features: Tensor, labels: Tensor, decay: float) -> Predict:
    mean, spread = features.mean(dim=0), features.std(dim=0) + 1e-3
    x, linear = (features - mean) / spread, nn.Linear(features.shape[1], int(labels.max()) + 1)
    optimiser = torch.optim.LBFGS(linear.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def objective() -> Tensor:
        optimiser.zero_grad()
        loss = F.cross_entropy(linear(x), labels) + decay * linear.weight.square().sum()
        loss.backward()
        return loss

    optimiser.step(objective)
    return lambda some: linear((some - mean) / spread).argmax(dim=1)


def linear_probe(images: Tensor, labels: Tensor, side: int, decay: float = 1e-2) -> Predict:
    """Fits a linear classifier to the same maps, pooled to 2 by 2."""
    maps = frozen_maps(side)
    features = in_batches(lambda some: F.adaptive_avg_pool2d(maps(some), 2).flatten(1))
    probe = fit_probe(features(images), labels, decay)
    return lambda some: probe(features(some))


def fine_tuning(
    images: Tensor, labels: Tensor, side: int, lr: float = 3e-3, epochs: int = 2
) -> Predict:
    """Fine-tunes every layer with AdamW."""
    model, prepare = pretrained(side, num_classes=int(labels.max()) + 1)
    batches = [some for _ in range(epochs) for some in torch.randperm(len(labels)).split(64)]
    optimiser = torch.optim.AdamW(model.train().parameters(), lr, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, lr, len(batches), pct_start=0.15)
    for some in batches:
        optimiser.zero_grad()
        scores = model(prepare(images[some])).float()
        F.cross_entropy(scores, labels[some], label_smoothing=0.1).backward()
        optimiser.step()
        schedule.step()
    model.eval()
    return in_batches(lambda some: model(prepare(some)).argmax(dim=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--each", type=int, default=50, help="training images a class")
    parser.add_argument("--side", type=int, default=64, help="of the backbone's input")
    parser.add_argument("--scored", type=int, default=2000, help="images")
    parser.add_argument("--validate", action="store_true")
    arguments = parser.parse_args()
    keep_freed_memory()
    training, held_out = open_data(arguments.data)
    if held_out is None:
        parser.error("the data has no test split")
    held_out.relabel(training.names)
    images, labels = load(training)
    taken = F.one_hot(labels).cumsum(dim=0)[range(len(labels)), labels] <= arguments.each
    test = (images[~taken], labels[~taken]) if arguments.validate else load(held_out)
    torch.manual_seed(0)
    scored, rows = torch.randperm(len(test[1]))[: arguments.scored], []
    print(describe_machine())
    pretrained(arguments.side)  # the download and the choice of autocast are not timed
    print("autocast:", autocast_for(arguments.side))
    for method in (distance_forward, linear_probe, fine_tuning):
        started = time.perf_counter()
        predict = method(images[taken], labels[taken], arguments.side)
        seconds, right = time.perf_counter() - started, predict(test[0][scored]) == test[1][scored]
        rows.append(
            [method.__name__.replace("_", " "), f"{seconds:.0f}", f"{right.float().mean():.1%}"]
        )
        print(*rows[-1], sep=", ", file=sys.stderr)
    report_table(RESULTS / "backbone.json", ["method", "seconds", "accuracy"], rows)


if __name__ == "__main__":
    main()
