"""A model of the pipeline on many devices, beside backpropagation under 1F1B.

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
from dfkernels.backends.operands import Chunk
from dfkernels.engines import stages
from dfkernels.engines.plan import Move, Plan
from dfkernels.engines.schedule import Schedule
from dfkernels.engines.workspace import Workspace
from dfkernels.method.architecture import LayerShape
from dfkernels.method.step_options import Options

from .baselines import GROUP_SIZE
from .report import print_table
from .workloads import Workload

BYTES_A_SECOND, LATENCY = 1.25e9, 50e-6  # 10 Gbit Ethernet
DEVICES: Final = (4, 8, 16, 32, 64)
DEPTH: Final = 256  # of the network for many devices: the workload's, with its last layer repeated

Times = dict[tuple[str, LayerShape], float]


@dataclass(frozen=True)
class Timing:
    """One stage's seconds for one group."""

    answer: float  # until it has the errors for the stage below
    early: float  # until it hands the group on
    late: float  # after the answer from above
    link: float  # of a message to or from the stage above


def kernel_times(workload: Workload) -> Times:
    """Of one group on one thread, by the kind of kernel and the shape of its layer."""
    torch.set_num_threads(1)
    group = replace(workload, batch=GROUP_SIZE)
    engine = group.engine(backends.select("cpu", "fp32", torch.device("cpu")), "cpu")
    engine.step(*group.data(), group.negatives)
    (buffers,) = engine.buffers.values()
    schedule, found = Schedule(engine.plan, engine.state, buffers, GROUP_SIZE, True, False), []
    for move in [*engine.plan] * 15:
        (launch,) = getattr(engine.kernels, move.kind)(schedule.of(move))
        started = time.perf_counter()
        launch()
        found.append((_key(engine.plan, move), time.perf_counter() - started))
    return {k: float(torch.tensor([t for of, t in found if of == k]).median()) for k in dict(found)}


def _key(plan: Plan, move: Move) -> tuple[str, LayerShape]:
    return move.kind, replace(plan.architecture.layers[plan.source(move)], index=0)


def _seconds(plan: Plan, moves: Iterable[Move], times: Times) -> float:
    return sum(times[_key(plan, move)] for move in moves)


def _group_bytes(shape: LayerShape, rows: int = 1) -> int:
    return 4 * GROUP_SIZE * rows * math.prod(shape.stored)


def ours(timings: list[Timing], groups: int, steps: int = 24) -> float:
    """Seconds a step once the pipeline is full, by following every group through every stage."""
    count, ends = len(timings), []
    free, answered = [0.0] * count, [[0.0] * groups for _ in timings]

    def conclude(rank: int, group: int) -> None:
        if rank + 1 < count:
            arrival = answered[rank + 1][group] + timings[rank].link
            free[rank] = max(free[rank], arrival) + timings[rank].late

    for _ in range(steps):
        for group in range(groups):
            arrival = 0.0
            for rank, timing in enumerate(timings):
                start = max(free[rank], arrival)
                answered[rank][group], free[rank] = start + timing.answer, start + timing.early
                arrival = free[rank] + timing.link
                if group:
                    conclude(rank, group - 1)
        for rank in range(count):
            conclude(rank, groups - 1)
        ends.append(free[-1])
    return (ends[-1] - ends[steps // 2 - 1]) / (steps - steps // 2)


def one_forward_one_backward(timings: list[Timing], groups: int) -> float:
    """One group goes up and down, and the others follow at the pace of the slowest stage."""
    work = [each.early + each.late for each in timings]
    return sum(work) + 2 * sum(each.link for each in timings[:-1]) + (groups - 1) * max(work)


def predict(workload: Workload, devices: int, times: Times) -> tuple[float, float, float, float]:
    """Images a second and the fullest device's megabytes: ours, and then those of 1F1B."""
    with torch.device("meta"):
        net = workload.network()
    whole, groups, rows = (
        Plan(net.architecture, Options()),
        workload.batch // GROUP_SIZE,
        1 + workload.negatives,
    )
    timings, sizes, their_sizes = [], [], []
    for rank, own in enumerate(stages.cut(whole, devices)):
        plan, shapes = replace(whole, own=own), net.architecture.layers[own.start : own.stop]
        answer, early, late = (_seconds(plan, moves, times) for moves in plan.phases().values())
        link = LATENCY + _group_bytes(shapes[-1], rows) / BYTES_A_SECOND
        timings.append(Timing(answer, answer + early, late, link))
        state = 4 * sum(p.nbytes for index in own for p in net.layers[index].parameters())
        slots, chunk = 1 + (rank > 0) + (rank + 1 < devices), Chunk(GROUP_SIZE, rows, GROUP_SIZE, 1)
        space = Workspace(plan, chunk, torch.float32, torch.device("meta"), slots)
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
    print_table(["modelled layers", "devices", "images/s", "MB", "1F1B: images/s", "MB"], rows)
