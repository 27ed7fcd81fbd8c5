"""Times each feature as users call it, on inputs that the kernels were not tuned on.

    python -m bench.features [--only predict evaluate] [--compile]

Each row has a rival. That is the fastest PyTorch program of the same job or, where there is none,
our own bare step. PyTorch tries bfloat16 autocast if the processor has instructions for it.
"""

import argparse
import copy
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Final

import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn

import dfkernels

from .baselines.backpropagation import Backpropagation
from .baselines.distance_forward import Predictor
from .harness.report import RESULTS, describe_machine, report_table
from .harness.timing import Work, has_bfloat16, keep_freed_memory, take_turns
from .harness.workloads import Workload

SIZES: Final = {
    "small": Workload((3, 20, 20), "24p,40p,40", 32, form="anchored"),
    "large": Workload((3, 44, 44), "48p,96p,96,160p,160", 96, form="anchored"),
}
STEPS: Final = {"small": 1000, "large": 60}  # of a whole run
BARE: Final = "our bare step"
Race = tuple[str, Work, dict[str, Work]]  # a title, our call, and its rivals
Variants = list[dict[str, Any]]  # the ways to run PyTorch


def _pixels(workload: Workload, count: int) -> tuple[Tensor, Tensor]:
    images, labels = replace(workload, batch=count).data()
    return (255 * images).byte(), labels


def _each(variants: Variants, make: Callable[..., Work]) -> dict[str, Work]:
    return {f"PyTorch {each or ''}": make(**each) for each in variants}


def step(workload: Workload, steps: int, variants: Variants) -> Iterator[Race]:
    net, batch = workload.network(), workload.data()
    rivals = _each(variants, lambda **how: partial(Backpropagation(net, **how).step, *batch))
    yield "Trainer.step", partial(workload.trainer(precision="auto").step, *batch), rivals


def train(workload: Workload, steps: int, variants: Variants) -> Iterator[Race]:
    images, labels = _pixels(workload, steps // 4 * workload.batch)
    bare = partial(workload.trainer(precision="auto").step, *_pixels(workload, workload.batch))
    rivals: dict[str, Work] = {BARE: lambda: [bare() for _ in range(steps)]}
    settings: Any = {"layers": workload.layers, "form": workload.form, "batch_size": workload.batch}
    run: Any = partial(dfkernels.train, **settings, epochs=4, progress=False)
    yield "train on arrays", partial(run, (images, labels)), rivals
    with tempfile.TemporaryDirectory() as room:
        yield (
            "the same with out=",
            lambda: run((images, labels), out=tempfile.mkdtemp(dir=room)),
            rivals,
        )
        for number, (image, label) in enumerate(zip(images, labels.tolist(), strict=True)):
            (folder := Path(room, "images", str(label))).mkdir(parents=True, exist_ok=True)
            Image.fromarray(image.permute(1, 2, 0).numpy()).save(folder / f"{number}.png")
        yield "train on a folder", partial(run, Path(room, "images")), rivals


def predict(workload: Workload, steps: int, variants: Variants) -> Iterator[Race]:
    net = workload.network()
    for title, count in ("predict one image", 1), ("predict 1,000", 1000):
        images = replace(workload, batch=count).data()[0]
        rivals = _each(variants, partial(_forward, net, images))
        yield title, partial(net.predict, images, precision="auto"), rivals


def _forward(net: dfkernels.Network, images: Tensor, **how: Any) -> Work:
    return partial(Backpropagation(net, micro_batch=64, **how).predict, images)


def evaluate(workload: Workload, steps: int, variants: Variants) -> Iterator[Race]:
    for form, classes in product(("anchored", "embedded"), (10, 100)):
        count = 2000 if form == "anchored" else 3200 // classes
        chosen = replace(workload, form=form, classes=classes, batch=count)
        net, data = chosen.network(), chosen.data()
        rivals = _each(variants, partial(_forward, net, data[0]))
        if form == "embedded":
            rivals = {"PyTorch": partial(Predictor(net).predict, data[0])}
        ours = partial(dfkernels.evaluate, net, data, precision="auto")
        yield f"evaluate, {form}, {classes} classes", ours, rivals


def _blocks(workload: Workload) -> list[nn.Module]:
    return [
        nn.Sequential(
            nn.Conv2d(s.in_channels, s.out_channels, 3, padding=1, bias=False),
            *(nn.BatchNorm2d(s.out_channels), nn.ReLU(), *[nn.MaxPool2d(2)] * s.pool),
        ).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        for s in workload.network().architecture.layers
    ]


def _plain_step(
    blocks: Any, heads: Any, x: Tensor, y: Tensor, compiled: bool = False, autocast: Any = None
) -> Work:
    """Steps each block on its own head's loss."""
    optimiser = torch.optim.Adam(nn.ModuleList([*blocks, *heads]).parameters(), fused=True)
    parts = [torch.compile(each) if compiled else each for each in blocks]

    def work() -> None:
        h = x.contiguous(memory_format=torch.channels_last)
        optimiser.zero_grad()
        for block, head in zip(parts, heads, strict=True):
            with torch.autocast("cpu", torch.bfloat16, enabled=bool(autocast)):
                loss = F.cross_entropy(head(h := block(h.detach())), y)
            loss.backward()
        optimiser.step()

    return work


def own_modules(workload: Workload, steps: int, variants: Variants) -> Iterator[Race]:
    blocks, batch = _blocks(workload), workload.data()
    widths = (each.out_channels for each in workload.network().architecture.layers)
    heads = [nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(w, 10)) for w in widths]
    whole = [nn.Sequential(*blocks)], heads[-1:]
    rivals = _each(variants, lambda **how: _plain_step(*copy.deepcopy(whole), *batch, **how))
    model = dfkernels.accelerate(copy.deepcopy(whole[0][0]), precision="auto")
    yield "accelerate", _plain_step([model], heads[-1:], *batch), rivals
    rivals = _each(
        variants, lambda **how: _plain_step(*copy.deepcopy((blocks, heads)), *batch, **how)
    )
    net = dfkernels.LocalNetwork(blocks, heads=heads)
    trainer = dfkernels.Trainer(net, loss=F.cross_entropy, window=1, precision="auto")
    yield "a step with heads", partial(trainer.step, *batch), rivals


def estimator(workload: Workload, steps: int, variants: Variants) -> Iterator[Race]:
    from dfkernels.estimator import DFClassifier

    width = workload.batch * 2
    rows = Workload((width, 1, 1), f"{width}fc,{width}fc", 128, form="anchored")
    values, labels = replace(rows, batch=250 * rows.batch).data()
    net, batch = rows.network(), rows.data()

    def rival(**how: Any) -> Work:
        plain: Any = Backpropagation(net, **how)
        return lambda: [plain.step(*batch) for _ in range(1000)]

    ours = DFClassifier(layers=rows.layers, batch_size=rows.batch, epochs=4, optimizer="adam")
    fit = partial(ours.fit, values.flatten(1).numpy(), labels.numpy())
    yield "DFClassifier.fit on features", fit, _each(variants, rival)


def learner(workload: Workload, steps: int, variants: Variants) -> Iterator[Race]:
    net, (image, label) = workload.network(), replace(workload, batch=1).data()
    rivals = _each(variants, lambda **how: partial(Backpropagation(net, **how).step, image, label))
    yield "Learner.learn", partial(dfkernels.Learner(net).learn, image, label), rivals


PARTS: Final = {
    part.__name__: part
    for part in (step, train, predict, evaluate, own_modules, estimator, learner)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--compile", action="store_true", help="PyTorch also tries torch.compile")
    parser.add_argument("--out", type=Path, default=RESULTS)
    arguments = parser.parse_args()
    casts: Variants = [{}, {"autocast": torch.bfloat16}][: 1 + has_bfloat16()]
    variants = [*casts, *(each | {"compiled": True} for each in casts if arguments.compile)]
    keep_freed_memory()
    warnings.simplefilter("ignore", UserWarning)  # the data is noise
    print(describe_machine())
    rows = []
    for part, (size, workload) in product(arguments.only, SIZES.items()):
        for title, ours, rivals in PARTS[part](workload, STEPS[size], variants):
            seconds = take_turns({"ours": ours, **rivals}, arguments.rounds, seconds=0.3)
            ours_took, best = seconds.pop("ours"), min(seconds, key=seconds.__getitem__)
            ratio = round(seconds[best] / ours_took, 2)
            rows.append([title, size, round(1e3 * ours_took, 2), best.strip(), ratio])
    titles = "feature", "input", "our ms", "rival", "our speed over the rival's"
    report_table(arguments.out / "features.json", titles, rows)


if __name__ == "__main__":
    main()
