"""Measures a user's own heads and losses, on the models of the examples.

    python -m bench.own.rule speed            a function as the fused kernels' loss
    python -m bench.own.rule memory           a transformer of 24 blocks, beside backpropagation
    python -m bench.own.rule vit DATA         its smaller sibling's accuracy, on 28x28 grey images
    python -m bench.own.rule language TEXT    a pretrained language model's held-out loss

The last two choose each rule's rate on validation data.
"""

import argparse
import runpy
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Final

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.checkpoint import checkpoint

import dfkernels
from dfkernels.data import open_data
from dfkernels.data.splits.base import IndexedSplit

from ..harness.report import RESULTS, describe_machine, report_table
from ..harness.timing import keep_freed_memory, take_turns
from ..harness.workloads import LR, WORKLOADS
from ..memory import start_measuring, status
from .local import in_fresh_process, return_freed_memory

WAYS: Final = "backpropagation", "backpropagation, checkpointed", "window 2", "window 1"
RULES: Final[dict[str, dict[str, Any]]] = {
    "backpropagation": {"rule": "bp"},
    "window 2": {"window": 2},
    "window 1": {"window": 1},
}


def example(name: str) -> dict[str, Any]:
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))


def speed() -> None:
    keep_freed_memory()
    workload, steps = WORKLOADS["paper"].anchored(), {}
    batch = torch.rand(workload.batch, *workload.input_shape), torch.arange(workload.batch) % 10
    for name, loss in ("built in", "softmax"), ("a function", F.cross_entropy):
        trainer = dfkernels.Trainer(workload.network(), loss=loss, lr=LR, precision="auto")
        steps[name] = partial(trainer.step, *batch)
    seconds = take_turns(steps, rounds=15)
    rows = [[k, round(1e3 * t, 1), round(seconds["built in"] / t, 2)] for k, t in seconds.items()]
    report_table(RESULTS / "own-loss-speed.json", ["loss", "ms a step", "of the speed"], rows)


def _transformer_step(way: str, batch: int = 32) -> Callable[[], object]:
    """It has 24 layers of width 128, on 196 tokens. Backpropagation is stock PyTorch's."""
    net = example("vit")["vit"](depth=24, width=128, tokens=196)
    images, labels = torch.rand(batch, 1, 56, 56), torch.arange(batch) % 10
    adam = partial(torch.optim.AdamW, fused=True)
    if way in RULES and way != "backpropagation":
        trainer = dfkernels.Trainer(net, loss=F.cross_entropy, optimizer=adam, **RULES[way])
        return partial(trainer.step, images, labels)
    optimiser = adam([*net.blocks.parameters(), *net.heads[-1].parameters()])

    def step() -> None:
        x = images
        for block in net.blocks:
            saves = way.endswith("checkpointed") and block is not net.blocks[-1]
            x = checkpoint(block, x, use_reentrant=False) if saves else block(x)
        F.cross_entropy(net.heads[-1](x), labels).backward()
        optimiser.step()
        optimiser.zero_grad()

    return step


def _peak(way: str) -> float:
    """Counts the weights and the optimiser's state too, but no imported code."""
    return_freed_memory()
    _transformer_step(way, batch=1)()
    before = start_measuring()
    (step := _transformer_step(way))(), step()
    return status("VmHWM") - before


def memory() -> None:
    peaks = {way: in_fresh_process(_peak, way) for way in WAYS}
    keep_freed_memory()
    seconds = take_turns({way: _transformer_step(way) for way in WAYS}, rounds=9)
    rows = [
        [w, round(peaks[w]), f"{peaks[w] / peaks[WAYS[0]]:.1%}", round(seconds[w], 2)] for w in WAYS
    ]
    titles = "training", "peak MB", "of backpropagation", "seconds a step"
    report_table(RESULTS / "own-rule-memory.json", titles, rows)


def _tuned(
    name: str, splits: Sequence[Any], rates: Sequence[float], score: str, **shared: Any
) -> None:
    """Takes each rule's best rate on the second split, and gives that run's score on the third."""
    data, val, test = splits
    rows, sign = [], -1 if score == "val_loss" else 1
    for rule, options in shared.pop("rules", RULES).items():
        tried: dict[float, Any] = {}
        for lr in rates:

            def keep(net: Any, history: Any, lr: float = lr, tried: Any = tried) -> None:
                with torch.no_grad():
                    measure = shared["loss" if score == "val_loss" else "metric"]
                    parts = zip(*(each.split(16) for each in test), strict=True)
                    found = [len(y) * float(measure(net.eval()(x), y)) for x, y in parts]
                tried[lr] = history[-1][score], sum(found) / len(test[1])

            variant = {rule: options | {"lr": lr, "callbacks": [keep]}}
            dfkernels.compare(data, variant, seeds=1, val=val, epochs=1, progress=False, **shared)
            print(rule, lr, tried[lr], flush=True)
        lr = max(tried, key=lambda each: sign * tried[each][0])
        rows.append(
            [rule, {k: round(v[0], 4) for k, v in tried.items()}, lr, round(tried[lr][1], 4)]
        )
    report_table(
        RESULTS / f"own-rule-{name}.json", ["rule", "validation by rate", "rate", "test"], rows
    )


def vit(data: str) -> None:
    training, test = open_data(data)
    assert isinstance(training, IndexedSplit)
    assert isinstance(test, IndexedSplit)
    rest, val = training.hold_out(0.05)
    parts = rest.hold_out(20_000 / rest.size())[1], val, test
    splits: list[tuple[Tensor, Tensor]] = [(p.read(p.rows) / 255, p.labels) for p in parts]
    names = example("vit")
    _tuned("vit", splits, (1e-3, 3e-3, 1e-2), "metric", model=names["vit"], **names["SETTINGS"])


def language(text: str) -> None:
    """Takes 32 steps of four passages. The next 32 passages validate, and 32 more test."""
    names = example("language_model")
    inputs, targets = names["passages"](Path(text).read_text("utf-8")[:100_000])
    splits = list(
        zip(inputs[:192].split([128, 32, 32]), targets[:192].split([128, 32, 32]), strict=True)
    )
    with torch.no_grad():
        before = names["next_token"](names["in_blocks"]().eval()(splits[2][0]), splits[2][1])
    print(f"before tuning, the test loss is {before:.4f}")
    more = {"model": names["in_blocks"], "loss": names["next_token"], "batch_size": 4}
    rules = {rule: RULES[rule] for rule in ("backpropagation", "window 2")}
    _tuned("language", splits, (3e-5, 1e-4, 3e-4), "val_loss", rules=rules, **more)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "memory", "vit", "language"])
    parser.add_argument("data", nargs="?", default="fashion-mnist")
    arguments = parser.parse_args()
    print(describe_machine())
    if arguments.what in ("speed", "memory"):
        {"speed": speed, "memory": memory}[arguments.what]()
    else:
        keep_freed_memory()
        {"vit": vit, "language": language}[arguments.what](arguments.data)


if __name__ == "__main__":
    main()
