"""Times a step of backpropagation under ``accelerate``, beside eager and compiled PyTorch.

    python -m bench.own.accelerate [--cases resnet50 ...] [--no-compile]

Ours takes precision="auto" and also "fp32". Memory is what a warm step adds to a fresh process. The
compiler takes some minutes for each model.
"""

import argparse
import ctypes
import gc
from typing import Final

import torch
import torch.nn.functional as F

import dfkernels
from dfkernels.ops import binding

from ..baselines import resnet
from ..harness.report import RESULTS, describe_machine, report_table
from ..harness.timing import Work, has_bfloat16, keep_freed_memory, take_turns
from ..memory import start_measuring, status
from .local import batch_of, in_fresh_process, return_freed_memory

# Each case is one of torchvision's models, the images' side, and the batch size.
CASES: Final = {
    "resnet18": ("resnet18", 160, 16),
    "resnet50": ("resnet50", 160, 16),
    "mobilenet_v2": ("mobilenet_v2", 160, 16),
    "cifar": ("resnet18", 32, 64),
}
OURS: Final = {"accelerated": "auto", "accelerated, fp32": "fp32"}
THEIRS: Final = "eager", "eager, channels-last", "compiled, channels-last"
WITH_AUTOCAST: Final = tuple(f"{kind}, bfloat16 autocast" for kind in THEIRS[1:])


def step_of(case: str, kind: str) -> Work:
    """Returns a forward and a backward pass. At 32 pixels a ResNet has CIFAR's stem."""
    name, side, count = CASES[case]
    model = resnet.from_torchvision(name, small_stem=side == 32)
    images, labels = batch_of(count, side, channels_last=kind != "eager")
    if kind in OURS:
        dfkernels.accelerate(model, precision=OURS[kind])
    elif kind != "eager":
        model.to(memory_format=torch.channels_last)
    call = torch.compile(model, fullgraph=True) if kind.startswith("compiled") else model

    def step() -> None:
        with torch.autocast("cpu", torch.bfloat16, enabled=kind in WITH_AUTOCAST):
            loss = F.cross_entropy(call(images), labels)
        loss.backward()
        model.zero_grad()

    return step


def _memory(case: str, kind: str) -> float:
    """The compiler's own memory is not counted. The scratch that our kernels keep is."""
    return_freed_memory()
    (step := step_of(case, kind))()
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    before = start_measuring()
    step()
    return status("VmHWM") - before + binding.scratch_bytes() / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--compile", action=argparse.BooleanOptionalAction, default=True)
    arguments = parser.parse_args()
    print(describe_machine())
    keep_freed_memory()
    kinds = [*OURS, *THEIRS, *WITH_AUTOCAST * has_bfloat16()]
    kinds = [kind for kind in kinds if arguments.compile or "compiled" not in kind]
    rows = []
    for case in arguments.cases:
        seconds = take_turns({kind: step_of(case, kind) for kind in kinds}, rounds=5)
        for kind, each in seconds.items():
            ratio, peak = each / seconds[kinds[0]], in_fresh_process(_memory, case, kind)
            rows.append([*CASES[case], kind, round(each, 3), round(ratio, 2), round(peak)])
    titles = "model", "pixels", "batch", "way", "seconds", "times ours", "peak MB"
    report_table(RESULTS / "accelerate.json", titles, rows)


if __name__ == "__main__":
    main()
