"""Measures ``LocalNetwork`` on ResNets.

    python -m bench.own.local memory      local against end-to-end training, at 224 pixels
    python -m bench.own.local accuracy DATA --epochs 2      the same on CIFAR-10

Memory is the peak resident size of a fresh process, with large blocks returned to the system as
they are freed, so that it counts live tensors. It needs Linux.
"""

import argparse
import ctypes
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, Final

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

import dfkernels
from dfkernels.data import open_data
from dfkernels.data.augment import augment
from dfkernels.data.splits.base import BatchOrder, IndexedSplit, Split
from dfkernels.method.rates import lr_share

from ..baselines import resnet
from ..harness.report import RESULTS, describe_machine, report_table
from ..harness.timing import keep_freed_memory
from ..memory import start_measuring, status

Training = Callable[[Tensor, Tensor], object]

# These are the parts in each block. ResNet-50's hold about equal activations.
CUTS: Final = {18: (3, 2, 2, 2), 50: (1, 1, 1, 1, 2, 2, 4, 5)}
DEEP: Final = "32p,64p" + ",64" * 11 + ",128p" + ",128" * 10
RATES: Final = 3e-4, 1e-3, 3e-3


def batch_of(count: int, side: int, channels_last: bool = True) -> tuple[Tensor, Tensor]:
    layout = torch.channels_last if channels_last else torch.contiguous_format
    images = torch.rand(count, 3, side, side).contiguous(memory_format=layout)
    return images, torch.arange(count) % 10


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def return_freed_memory() -> None:
    mmap_threshold = -3
    ctypes.CDLL(None).mallopt(mmap_threshold, 1 << 17)


def _end_to_end(checkpointed: bool) -> Training:
    blocks = dfkernels.accelerate(nn.ModuleList(resnet.cut(resnet.units(50), CUTS[50])))
    head = resnet.head(50, 10)
    optimiser = torch.optim.AdamW([*blocks.parameters(), *head.parameters()], fused=True)

    def step(x: Tensor, labels: Tensor) -> None:
        for block in blocks:
            x = (
                checkpoint(block, x, use_reentrant=False)
                if checkpointed and block is not blocks[-1]
                else block(x)
            )
        F.cross_entropy(head(x), labels).backward()
        optimiser.step()
        optimiser.zero_grad()

    return step


def _local(window: int) -> Training:
    net = dfkernels.LocalNetwork(
        resnet.cut(resnet.units(50), CUTS[50]), (3, 224, 224), 10, form="anchored", cells=1
    )
    return dfkernels.Trainer(net, window=window).step


def _fused(block_size: int) -> Training:
    net = dfkernels.Network(
        (3, 224, 224), 10, DEEP, form="anchored", cells=1, block_size=block_size
    )
    return dfkernels.Trainer(net, group_size=16).step


# Each name ends with the batch size.
TRAINERS: Final[dict[str, dict[str, Callable[[], Training]]]] = {
    "ResNet-50, batch 32": {
        "end to end": partial(_end_to_end, False),
        "end to end, checkpointed": partial(_end_to_end, True),
        "8 blocks, window 2": partial(_local, 2),
        "8 blocks, window 1": partial(_local, 1),
    },
    "Network of 24 layers, one group of 16": {
        "end to end": partial(_fused, 24),
        "6 blocks": partial(_fused, 4),
        "24 blocks": partial(_fused, 1),
    },
}


def _training_cost(network: str, way: str) -> tuple[float, float]:
    return_freed_memory()
    imports = start_measuring()
    step, (images, labels) = TRAINERS[network][way](), batch_of(int(network.split()[-1]), 224)
    step(images[:2], labels[:2])  # which allocates the optimiser's state
    step(images, labels)
    peak = status("VmHWM") - imports
    keep_freed_memory()  # or page faults would take a third of the time
    step(images, labels)
    start = time.perf_counter()
    step(images, labels)
    return peak, time.perf_counter() - start


def memory() -> None:
    rows = []
    for network, ways in TRAINERS.items():
        costs = {way: in_fresh_process(_training_cost, network, way) for way in ways}
        for way, (peak, seconds) in costs.items():
            rows.append(
                [
                    network,
                    way,
                    round(peak),
                    f"{peak / costs['end to end'][0]:.1%}",
                    round(seconds, 1),
                ]
            )
    titles = "network", "training", "peak MB", "of end to end", "seconds a step"
    report_table(RESULTS / "local-memory.json", titles, rows)


def train_resnet18(local: bool, lr: float, epochs: int, training: Split, held_out: Split) -> float:
    """Returns the accuracy. Both ways have the same weights at the start, batches, flips, optimiser
    and schedule, and statistics that are measured afresh at the end."""
    torch.manual_seed(0)
    blocks, steps = resnet.cut(resnet.units(18), CUTS[18]), epochs * training.steps(128)
    batches = (
        (augment(images, 0, True, epoch * steps + number), labels)
        for epoch in range(epochs)
        for number, (images, labels) in enumerate(training.batches(BatchOrder(128, seed=epoch)))
    )
    sample, warmup = training.sample(), steps // 10
    if local:
        net = dfkernels.LocalNetwork(blocks, training.input_shape, 10, form="anchored", cells=2)
        trainer = dfkernels.Trainer(
            net, lr=lr, total_steps=steps, warmup_steps=warmup, schedule="linear"
        )
        for batch in batches:
            trainer.step(*batch)
        trainer.calibrate(*sample)
        predict = net.predict
    else:
        model = dfkernels.accelerate(nn.Sequential(*blocks, resnet.head(18, 10)))
        optimiser = torch.optim.Adam(model.parameters(), lr, fused=True)
        for number, (images, labels) in enumerate(batches):
            optimiser.param_groups[0]["lr"] = lr * lr_share(number, steps, warmup, linear=True)
            F.cross_entropy(model(_pixels(images)), labels).backward()
            optimiser.step()
            optimiser.zero_grad()
        torch.optim.swa_utils.update_bn(_pixels(sample[0]).split(256), model)
        predict = torch.no_grad()(lambda images: model.eval()(_pixels(images)).argmax(dim=1))  # type: ignore[assignment]
    right = sum(int((predict(x) == y).sum()) for x, y in held_out.batches(BatchOrder(256)))
    return right / held_out.size()


def _pixels(images: Tensor) -> Tensor:
    return (images / 255 if images.dtype == torch.uint8 else images).contiguous(
        memory_format=torch.channels_last
    )


def accuracy(data: str, epochs: int) -> None:
    """Chooses each way's rate in one epoch of 5,000 training images, on 2,000 others."""
    training, test = open_data(data)
    assert isinstance(training, IndexedSplit)
    assert test is not None
    rest, validation = training.hold_out(0.04)
    few, rows = rest.hold_out(5000 / rest.size())[1], []
    for way, local in (("4 blocks, window 2", True), ("backpropagation", False)):
        tried = {lr: train_resnet18(local, lr, 1, few, validation) for lr in RATES}
        lr = max(tried, key=tried.__getitem__)
        print(way, tried, flush=True)
        rows.append(
            [
                way,
                epochs,
                tried,
                lr,
                round(100 * train_resnet18(local, lr, epochs, training, test), 2),
            ]
        )
        print(rows[-1], flush=True)
    titles = "ResNet-18", "epochs", "validation accuracy by rate", "rate", "test accuracy"
    report_table(RESULTS / "local-accuracy.json", titles, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["memory", "accuracy"])
    parser.add_argument("data", nargs="?", default="cifar10")
    parser.add_argument("--epochs", type=int, default=2)
    arguments = parser.parse_args()
    print(describe_machine())
    if arguments.what == "accuracy":
        keep_freed_memory()
        accuracy(arguments.data, arguments.epochs)
    else:
        memory()


if __name__ == "__main__":
    main()
