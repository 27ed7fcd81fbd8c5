"""Layers in parallel on two ranks of one thread, beside the other ways to use them.

    python -m bench.pipeline [--workload deep] [--form anchored]

Each contender runs in fresh processes, joined by gloo. Memory is a rank's peak resident size above
its imports. The model of ``pipeline_model`` follows, and is checked against this run.
"""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, Final

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.distributed.pipelining import PipelineStage, Schedule1F1B

from dfkernels.engines import stages
from dfkernels.engines.plan import Plan
from dfkernels.method.architecture import FORMS
from dfkernels.method.step_options import Options
from dfkernels.trainer.stage import Stage

from . import memory, pipeline_model
from .backpropagation import Backpropagation
from .baselines import GROUP_SIZE
from .report import describe_machine, print_table
from .timing import Work, keep_freed_memory
from .workloads import LR, WORKLOADS, Workload

Contender = Callable[[Workload], tuple[Work, Work]]  # a step, and the wait for its end


def whole_network(workload: Workload) -> tuple[Work, Work]:
    trainer = workload.trainer(distributed=dist.get_world_size() > 1)
    return partial(trainer.step, *workload.data()), trainer.synchronize


def by_layers(workload: Workload) -> tuple[Work, Work]:
    stage = Stage(workload.network(), distributed=True, backend="cpu", **workload.options)
    return partial(stage.feed, *workload.data()), stage.drain


def one_forward_one_backward(workload: Workload) -> tuple[Work, Work]:
    """Cut where ours is, with our groups as its micro-batches."""
    net, rank, (images, labels) = workload.network(), dist.get_rank(), workload.data()
    own = stages.cut(Plan(net.architecture, Options()), 2)[rank]
    rival = Backpropagation(net)
    layers = [layer for some in rival.stages for layer in some][own.start : own.stop]
    module = nn.Sequential(*layers, *([nn.Flatten(), rival.head] if rank else []))
    del rival, net
    stage = PipelineStage(_ChannelsLast(module), rank, 2, torch.device("cpu"))
    schedule = Schedule1F1B(stage, workload.batch // GROUP_SIZE, F.cross_entropy)
    optimiser = torch.optim.Adam(module.parameters(), LR, fused=True)

    def step() -> None:
        optimiser.zero_grad()
        schedule.step(target=labels, return_outputs=False) if rank else schedule.step(images)
        optimiser.step()

    return step, keep_freed_memory


class _ChannelsLast(nn.Module):
    """Ranks exchange contiguous tensors."""

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, x: torch.Tensor) -> Any:
        if x.requires_grad:
            x = x.view_as(x)
            x.register_hook(torch.Tensor.contiguous)
        return self.inner(x.contiguous(memory_format=torch.channels_last)).contiguous()


CONTENDERS: Final[dict[str, tuple[Contender, int]]] = {
    "one rank": (whole_network, 1),
    'parallel="layers"': (by_layers, 2),
    'parallel="data"': (whole_network, 2),
    "backpropagation, 1F1B": (one_forward_one_backward, 2),
}


def _rank(name: str, workload: Workload, steps: int, store: str, rank: int) -> tuple[float, float]:
    """Seconds a step, and megabytes."""
    contender, count = CONTENDERS[name]
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=count)
    imports = memory.start_measuring()
    step, finish = contender(workload)
    step(), finish(), dist.barrier()
    # The rival's allocator is now told to keep its memory, which is for its speed alone.
    peak, started = memory.status("VmHWM"), time.perf_counter()
    for _ in range(steps):
        step()
    finish(), dist.barrier()
    seconds = (time.perf_counter() - started) / steps
    peak = peak if contender is one_forward_one_backward else memory.status("VmHWM")
    dist.destroy_process_group()
    return seconds, peak - imports


def measure(name: str, workload: Workload, steps: int) -> tuple[float, list[float]]:
    """Images a second, and each rank's megabytes."""
    count, fresh = CONTENDERS[name][1], multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(count, fresh) as pool:
        found = list(
            pool.map(partial(_rank, name, workload, steps, f"{folder}/store"), range(count))
        )
    return workload.batch / found[0][0], [megabytes for _, megabytes in found]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workload", choices=WORKLOADS, default="deep")
    parser.add_argument("--form", choices=FORMS, default="anchored")
    parser.add_argument("--steps", type=int, default=3)
    arguments = parser.parse_args()
    workload = replace(WORKLOADS[arguments.workload], form=arguments.form)
    print(describe_machine())
    found = {name: measure(name, workload, arguments.steps) for name in CONTENDERS}
    alone, (size,) = found["one rank"]
    rows = [
        [
            name,
            f"{rate:.1f}",
            f"{rate / alone:.2f}",
            ", ".join(f"{mb:.0f} ({mb / size:.0%})" for mb in peaks),
        ]
        for name, (rate, peaks) in found.items()
    ]
    print_table([arguments.workload, "images/s", "over one rank", "MB a rank"], rows)
    pipeline_model.report(workload)


if __name__ == "__main__":
    main()
