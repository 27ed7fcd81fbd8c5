"""Times a pipeline on two ranks of one thread, beside the other ways to use them.

    python -m bench.pipeline [--workload deep] [--form anchored]

Ranks are joined by gloo. Contenders take turns, and each time is a median. Memory is the peak
resident size of a fresh rank, above its imports.
"""

import argparse
import multiprocessing
import os
import tempfile
import traceback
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

from dfkernels.engines.pipeline import partition
from dfkernels.engines.ranks import Ranks
from dfkernels.method.architecture import FORMS
from dfkernels.method.plan import Plan
from dfkernels.method.step_options import Options, make_options
from dfkernels.trainer.pipeline import PipelineTrainer

from . import memory
from .baselines.backpropagation import Backpropagation
from .baselines.distance_forward import GROUP_SIZE
from .harness.report import RESULTS, describe_machine, report_table
from .harness.timing import Work, has_bfloat16, keep_freed_memory, take_turns
from .harness.workloads import LR, WORKLOADS, Workload

Contender = Callable[[Workload], tuple[Work, Work]]  # a step, and the wait for its end


def one_rank(workload: Workload) -> tuple[Work, Work]:
    if dist.get_rank():
        return _nothing, _nothing
    return partial(workload.trainer().step, *workload.data()), _nothing


def by_data(workload: Workload) -> tuple[Work, Work]:
    return partial(workload.trainer(distributed=True).step, *workload.data()), _nothing


def _nothing() -> None:
    pass


def _data(workload: Workload) -> tuple[torch.Tensor, torch.Tensor]:
    """In a pipeline, only the first rank reads pixels."""
    if not dist.get_rank():
        return workload.data()
    blank = torch.zeros((), dtype=torch.uint8).expand(workload.batch, *workload.input_shape)
    return blank, torch.arange(workload.batch) % workload.classes


def by_layers(workload: Workload) -> tuple[Work, Work]:
    options = make_options(workload.options | {"backend": "cpu"}, workload.form)
    stage = PipelineTrainer.from_options(workload.network(), options, None, Ranks.current())
    images, labels = _data(workload)
    return partial(stage.feed, images, labels), stage.drain


def one_forward_one_backward(workload: Workload, autocast: bool = False) -> tuple[Work, Work]:
    """Builds PyTorch's 1F1B pipeline, cut where ours is, with our groups as its micro-batches."""
    net, rank, (images, labels) = workload.network(), dist.get_rank(), _data(workload)
    own = partition.cut(Plan(net.architecture, Options()), 2)[rank]
    rival = Backpropagation(net)
    layers = [layer for some in rival.segments for layer in some][own.start : own.stop]
    module = nn.Sequential(*layers, *([nn.Flatten(), rival.head] if rank else []))
    del rival, net
    stage = PipelineStage(_ChannelsLast(module, autocast), rank, 2, torch.device("cpu"))
    schedule = Schedule1F1B(stage, workload.batch // GROUP_SIZE, F.cross_entropy)
    optimiser = torch.optim.Adam(module.parameters(), LR, fused=True)

    def step() -> None:
        optimiser.zero_grad()
        schedule.step(target=labels, return_outputs=False) if rank else schedule.step(images)
        optimiser.step()

    return step, _nothing


class _ChannelsLast(nn.Module):
    """Ranks exchange contiguous float32 tensors."""

    def __init__(self, inner: nn.Module, autocast: bool) -> None:
        super().__init__()
        self.inner, self.autocast = inner, autocast

    def forward(self, x: torch.Tensor) -> Any:
        if x.requires_grad:
            x = x.view_as(x)
            x.register_hook(torch.Tensor.contiguous)
        with torch.autocast("cpu", torch.bfloat16, enabled=self.autocast):
            return self.inner(x.contiguous(memory_format=torch.channels_last)).float().contiguous()


CONTENDERS: Final[dict[str, Contender]] = {
    "one rank": one_rank,
    'parallel="layers"': by_layers,
    'parallel="data"': by_data,
    "backpropagation, 1F1B": one_forward_one_backward,
}
if has_bfloat16():
    CONTENDERS["the same, bfloat16 autocast"] = partial(one_forward_one_backward, autocast=True)


def _peak(name: str, workload: Workload) -> float:
    """Returns the peak megabytes of two steps. The second holds the optimiser's state as well."""
    imports = memory.start_measuring()
    step, finish = CONTENDERS[name](workload)
    step(), step(), finish()
    return memory.status("VmHWM") - imports


def _rates(workload: Workload, rounds: int) -> dict[str, float]:
    """Returns images a second. Only our pipeline overlaps steps, so its turn has three."""

    def turn(steps: int, step: Work, finish: Work) -> None:
        for _ in range(steps):
            step()
        finish(), dist.barrier()

    keep_freed_memory()
    counts = {name: 3 if each is by_layers else 1 for name, each in CONTENDERS.items()}
    turns = {name: partial(turn, counts[name], *CONTENDERS[name](workload)) for name in counts}
    seconds = take_turns(turns, rounds, seconds=0)
    return {name: counts[name] * workload.batch / each for name, each in seconds.items()}


def _rank(work: Callable[[], Any], store: str, rank: int) -> Any:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=2)
    try:
        result = work()
        dist.barrier()
    except Exception:  # the other rank would wait for this one for ever
        traceback.print_exc()
        os._exit(1)
    dist.destroy_process_group()
    return result


def on_two_ranks(work: Callable[[], Any]) -> list[Any]:
    fresh = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(2, fresh) as pool:
        return list(pool.map(partial(_rank, work, f"{folder}/store"), range(2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workload", choices=WORKLOADS, default="deep")
    parser.add_argument("--form", choices=FORMS, default="anchored")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    workload = replace(WORKLOADS[arguments.workload], form=arguments.form)
    print(describe_machine())
    rates = on_two_ranks(partial(_rates, workload, arguments.rounds))[0]
    peaks = {name: on_two_ranks(partial(_peak, name, workload)) for name in CONTENDERS}
    size, rows = peaks["one rank"][0], []
    for name, rate in rates.items():
        held = (f"{mb:.1f} ({mb / size:.1%})" for mb in peaks[name][: 1 + (name != "one rank")])
        rows.append([name, f"{rate:.1f}", f"{rate / rates['one rank']:.2f}", ", ".join(held)])
    report_table(
        RESULTS / "pipeline.json",
        [arguments.workload, "images/s", "over one rank", "MB a rank"],
        rows,
    )


if __name__ == "__main__":
    main()
