"""Models the pipeline on many devices, beside backpropagation under 1F1B.

A device is one thread of this machine. Each kernel's time is measured, and both methods get those
same kernels, so only their schedules differ. Messages have their real sizes, and cross a link whose
speed is assumed. Memory counts weights, optimiser state and buffers, and no native scratch.
"""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Final

import torch

from dfkernels import backends
from dfkernels.backends.operands import MicroBatch
from dfkernels.engines.fused.binding import OperandBinder
from dfkernels.engines.fused.workspace import Workspace
from dfkernels.engines.pipeline import partition
from dfkernels.method.architecture import LayerShape
from dfkernels.method.plan import Action, Plan
from dfkernels.method.step_options import Options

from ..baselines.distance_forward import GROUP_SIZE
from ..harness.report import RESULTS, report_table
from ..harness.workloads import Workload

BYTES_A_SECOND, LATENCY = 1.25e9, 50e-6  # 10 Gbit Ethernet
DEVICES: Final = (4, 8, 16, 32, 64)
DEPTH: Final = 256  # of the network for many devices: the workload's, with its last layer repeated

Times = dict[tuple[str, LayerShape], float]


@dataclass(frozen=True)
class Timing:
    """Holds one stage's seconds for one group."""

    to_gradients: float  # until it has the gradients for the stage below
    to_activations: float  # until it hands the group on
    deferred: float  # after the gradients from above have come
    link: float  # of a message to or from the stage above


def kernel_times(workload: Workload) -> Times:
    """Times one group on one thread, by the kind of kernel and the shape of its layer."""
    torch.set_num_threads(1)
    group = replace(workload, batch=GROUP_SIZE)
    engine = group.engine(backends.select("cpu", "fp32", torch.device("cpu")), "cpu")
    engine.step(*group.data(), group.negatives)
    (buffers,) = engine.buffers.values()
    schedule, found = OperandBinder(engine.plan, engine.state, buffers, GROUP_SIZE, True, False), []
    for action in [*engine.plan] * 15:
        (launch,) = engine.kernels.launches(schedule.of(action))
        started = time.perf_counter()
        launch()
        found.append((_key(engine.plan, action), time.perf_counter() - started))
    return {k: float(torch.tensor([t for of, t in found if of == k]).median()) for k in dict(found)}


def _key(plan: Plan, action: Action) -> tuple[str, LayerShape]:
    return action.kind, replace(plan.architecture.layers[plan.source(action)], index=0)


def _seconds(plan: Plan, actions: Iterable[Action], times: Times) -> float:
    return sum(times[_key(plan, action)] for action in actions)


def _group_bytes(shape: LayerShape, rows: int = 1) -> int:
    return 4 * GROUP_SIZE * rows * math.prod(shape.stored)


def ours(timings: list[Timing], groups: int, steps: int = 24) -> float:
    """Returns the seconds of a step in a full pipeline, by following every group through every
    stage."""
    count, ends = len(timings), []
    free, gradients_sent = [0.0] * count, [[0.0] * groups for _ in timings]

    def finish_deferred(rank: int, group: int) -> None:
        if rank + 1 < count:
            arrival = gradients_sent[rank + 1][group] + timings[rank].link
            free[rank] = max(free[rank], arrival) + timings[rank].deferred

    for _ in range(steps):
        for group in range(groups):
            arrival = 0.0
            for rank, timing in enumerate(timings):
                start = max(free[rank], arrival)
                gradients_sent[rank][group], free[rank] = (
                    start + timing.to_gradients,
                    start + timing.to_activations,
                )
                arrival = free[rank] + timing.link
                if group:
                    finish_deferred(rank, group - 1)
        for rank in range(count):
            finish_deferred(rank, groups - 1)
        ends.append(free[-1])
    return (ends[-1] - ends[steps // 2 - 1]) / (steps - steps // 2)


def one_forward_one_backward(timings: list[Timing], groups: int) -> float:
    """One group goes up and down, and the others follow at the pace of the slowest stage."""
    work = [each.to_activations + each.deferred for each in timings]
    return sum(work) + 2 * sum(each.link for each in timings[:-1]) + (groups - 1) * max(work)


def predict(workload: Workload, devices: int, times: Times) -> tuple[float, float, float, float]:
    """Returns images a second and the fullest device's megabytes, for ours and then for 1F1B."""
    with torch.device("meta"):
        net = workload.network()
    whole, groups, rows = (
        Plan(net.architecture, Options()),
        workload.batch // GROUP_SIZE,
        1 + workload.negatives,
    )
    timings, sizes, their_sizes = [], [], []
    for rank, own in enumerate(partition.cut(whole, devices)):
        plan, shapes = replace(whole, own=own), net.architecture.layers[own.start : own.stop]
        first, second, deferred = (
            _seconds(plan, actions, times) for actions in plan.phases().values()
        )
        link = LATENCY + _group_bytes(shapes[-1], rows) / BYTES_A_SECOND
        timings.append(Timing(first, first + second, deferred, link))
        state = 4 * sum(p.nbytes for index in own for p in net.layers[index].parameters())
        slots, micro_batch = (
            1 + (rank > 0) + (rank + 1 < devices),
            MicroBatch(GROUP_SIZE, rows, GROUP_SIZE, 1),
        )
        space = Workspace(plan, micro_batch, torch.float32, torch.device("meta"), slots)
        sizes.append(state + space.arena.memory.nbytes)
        # It keeps the input and every output, for each group that is on its way up or down.
        kept = net.architecture.layers[max(own.start - 1, 0) : own.stop]
        their_sizes.append(state + min(devices - rank, groups) * sum(map(_group_bytes, kept)))
    seconds = ours(timings, groups), one_forward_one_backward(timings, groups)
    return (
        workload.batch / seconds[0],
        max(sizes) / 1e6,
        workload.batch / seconds[1],
        max(their_sizes) / 1e6,
    )


def report(workload: Workload) -> None:
    times, layers = kernel_times(workload), workload.layers.split(",")
    longer = replace(workload, layers=",".join(layers + layers[-1:] * (DEPTH - len(layers))))
    cases = [(workload, 1), (workload, 2), *((longer, devices) for devices in DEVICES)]
    rows = [
        [each.layers.count(",") + 1, devices, *(f"{x:.1f}" for x in predict(each, devices, times))]
        for each, devices in cases
    ]
    report_table(
        RESULTS / "pipeline-modelled.json",
        ["modelled layers", "devices", "images/s", "MB", "1F1B: images/s", "1F1B: MB"],
        rows,
    )
