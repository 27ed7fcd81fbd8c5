"""Lists the report's timings: steps beside their rivals, each kernel, and whole runs.

A rival that is not captured in a CUDA graph is up to five times slower, so each is captured.
"""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, Final

import torch

import dfkernels
from dfkernels import backends
from dfkernels.method.architecture import FORMS

from ..baselines.backpropagation import Backpropagation
from ..baselines.distance_forward import DistanceForward
from ..harness.timing import Work, take_turns
from ..harness.workloads import WORKLOADS, Workload
from .parts import BACKEND, DEVICE, GPU, INTERPRETED, Part, precisions

STEPS: Final = 20 if GPU else 1  # between two waits for the device
GROUP_SIZE: Final = 64
# These are the form and the batch of each workload, unless the report is given a batch.
RACES: Final = {"big": ("embedded", 128), "paper": ("anchored", 512), "small": ("anchored", 256)}
PRODUCTS: Final = "forward", "dgrad", "wgrad"
RUN_IMAGES: Final = 51_200


def timings(
    names: Sequence[str], batch: int | None, compiled: bool, seconds: float
) -> dict[str, Part]:
    """``torch.compile`` takes minutes, so it comes after all else."""
    chosen, found = dict[str, Workload](), dict[str, Part]()
    for name, form in () if INTERPRETED else product(names, FORMS):
        usual_form, usual_batch = RACES.get(name, (form, WORKLOADS[name].batch))
        if batch or form == usual_form:
            size = batch or usual_batch
            chosen[f"{form}, {name}, batch {size}"] = replace(
                WORKLOADS[name], form=form, batch=size
            )
    for title, workload in chosen.items() if GPU else ():
        found[f"Kernels, {title}"] = partial(kernels, workload, seconds)
        found[f"A whole run, {title}"] = partial(whole_run, workload, RUN_IMAGES)
    for rival, title in product((False, True)[: 1 + compiled], chosen):
        found[f"Steps, {title}{', compiled rivals' * rival}"] = partial(
            race, chosen[title], rival, seconds
        )
    return found


def captured(work: Work) -> Work:
    """Returns what replays some work from a graph. Its first calls compile and allocate."""
    if not GPU:
        return work
    side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        for _ in range(3):
            work()
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph):
        work()
    return partial(lambda kept: graph.replay(), work)  # the graph points into what `work` holds


def repeated(work: Work, count: int) -> None:
    for _ in range(count):
        work()


def seconds_of(contenders: dict[str, Work], seconds: float) -> dict[str, float]:
    def finished(work: Work) -> None:
        repeated(work, STEPS)
        if GPU:
            torch.cuda.synchronize()

    turns = take_turns({k: partial(finished, v) for k, v in contenders.items()}, 3, seconds)
    return {name: each / STEPS for name, each in turns.items()}


def race(workload: Workload, compiled: bool, seconds: float) -> list[str]:
    torch.backends.cudnn.benchmark = True
    batch, narrow = [each.to(DEVICE) for each in workload.data()], GPU and "bf16" in precisions()
    own: dict[str, Any] = {"compiled": compiled, "bfloat16": narrow, "group_size": GROUP_SIZE}
    autocast = (torch.bfloat16 if narrow else torch.float16) if GPU else None
    makers: dict[str, Callable[[dfkernels.Network], Any]] = {
        "dfkernels": lambda net: dfkernels.Trainer(
            net, backend=BACKEND, precision="auto", group_size=GROUP_SIZE, **workload.options
        ),
        "backpropagation": partial(Backpropagation, compiled=compiled, autocast=autocast),
    }
    if workload.form == "embedded":
        makers["DF-O in PyTorch"] = partial(DistanceForward, **own)
        makers["DF-O in PyTorch, with our live rows"] = partial(
            DistanceForward, **own, live_rows=True
        )
    contenders, megabytes = {}, {}
    for name, make in makers.items():
        before = torch.cuda.memory_allocated() if GPU else 0
        step = partial(make(workload.network().to(DEVICE)).step, *batch)
        step()  # which may tune, in memory that no later step needs
        if GPU:
            torch.cuda.reset_peak_memory_stats()
        contenders[name] = step if name == "dfkernels" else captured(step)  # a Trainer has its own
        repeated(contenders[name], 2)
        megabytes[name] = (
            f", {(torch.cuda.max_memory_allocated() - before) / 1e6:,.0f} MB" if GPU else ""
        )
    times = seconds_of(contenders, seconds)
    return [
        f"{name}: {1e3 * each:.3f} ms, {each / times['dfkernels']:.2f} times ours{megabytes[name]}"
        for name, each in times.items()
    ]


def kernels(workload: Workload, seconds: float) -> list[str]:
    """Times each launch of a step alone, from a graph that repeats it. Its operands are then in the
    L2 cache if they fit, so a step's small launches are a little slower than these."""
    backend = backends.select(BACKEND, "auto", torch.empty(0, device=DEVICE).device)
    engine = workload.engine(backend, DEVICE, group_size=GROUP_SIZE)
    engine.step(*workload.data(), workload.negatives)
    launches: list[Any] = [each for some in engine.launches.values() for each in some]
    totals, lines = Counter[str](), []
    for launch in launches:
        graph = captured(partial(repeated, launch, 5))
        micros = 1e6 / 5 * seconds_of({"": graph}, seconds / 100)[""]
        totals[launch.name] += micros  # type: ignore[assignment]
        if launch.name in PRODUCTS and not (geometry := launch.op.geometry).planar:
            rows = launch.arguments["rows"] * launch.arguments.get("images", 1)
            rate = 2 * rows * geometry.products / micros / 1e6
            lines.append(f"{launch.name} of {geometry}: {micros:.1f} us, {rate:.0f} TFLOP/s")
    summary = ", ".join(f"{name} {micros:.0f}" for name, micros in totals.most_common())
    return [
        f"{len(launches)} launches, {totals.total():.0f} us one after another: {summary}",
        *lines,
    ]


def whole_run(workload: Workload, count: int) -> list[str]:
    """Trains on noise of the workload's shape, with crops and flips."""
    images = torch.randint(256, (count, *workload.input_shape), dtype=torch.uint8)
    given: dict[str, Any] = {"layers": workload.layers, "form": workload.form, "epochs": 3}
    given |= {"batch_size": workload.batch, "group_size": GROUP_SIZE, "crop": 2, "flip": True}
    given |= {"ramp": 0} if workload.negatives else {}
    started = time.perf_counter()
    run = dfkernels.train((images, torch.arange(count) % workload.classes), progress=False, **given)
    step = workload.batch / run.history[-1]["images_per_second"]
    seconds = time.perf_counter() - started
    return [f"{1e3 * step:.3f} ms a step in the last epoch, and {seconds:.0f} s in all"]
