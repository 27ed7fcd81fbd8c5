"""Describes what the kernels are built for, which is a GPU or the interpreter."""

import functools
from dataclasses import dataclass
from typing import Final

import torch

DTYPES: Final = {
    "fp32": torch.float32,
    "tf32": torch.float32,
    "bf16": torch.bfloat16,
    "fp16": torch.float16,
}


@dataclass(frozen=True)
class Target:
    arch: str  # "sm_80", "gfx942", or "interpreter"
    name: str
    processors: int  # streaming multiprocessors, or compute units
    shared_memory: int  # bytes that one program may use

    @property
    def capability(self) -> int | None:
        """Returns NVIDIA's compute capability, as 80 for 8.0."""
        return int(self.arch[3:]) if self.arch.startswith("sm_") else None


INTERPRETER: Final = Target("interpreter", "interpreter", processors=1, shared_memory=1 << 30)
# Each architecture is represented by a large card, with the most shared memory that one program may
# ask for.
TARGETS: Final = {
    target.arch: target
    for target in (
        Target("sm_75", "T4", 40, 64 << 10),
        Target("sm_80", "A100", 108, 163 << 10),
        Target("sm_89", "RTX 4090", 128, 99 << 10),
        Target("sm_90", "H100", 132, 227 << 10),
        Target("sm_100", "B200", 148, 227 << 10),
        Target("gfx942", "MI300X", 304, 64 << 10),
    )
}


@functools.cache
def target_of(device: torch.device) -> Target:
    if device.type != "cuda":
        return INTERPRETER
    from triton.runtime import driver

    gpu = torch.cuda.get_device_properties(device)
    arch = gpu.gcnArchName.split(":")[0] if torch.version.hip else f"sm_{gpu.major}{gpu.minor}"
    shared_memory = driver.active.utils.get_device_properties(device.index)["max_shared_mem"]
    return Target(arch, gpu.name, gpu.multi_processor_count, shared_memory)


def precisions(target: Target) -> tuple[str, ...]:
    """Returns the precisions that give right results on a target."""
    if target == INTERPRETER:
        return tuple(DTYPES)
    if target.capability is None:
        return tuple(DTYPES) if target.arch == "gfx942" else ("fp32", "bf16", "fp16")
    return tuple(DTYPES) if target.capability >= 80 else ("fp32", "fp16")


def choose_precision(precision: str, target: Target) -> str:
    """``"auto"`` is bfloat16 wherever that reaches matrix units, and otherwise float32."""
    if precision == "auto":
        return "bf16" if target != INTERPRETER and "bf16" in precisions(target) else "fp32"
    if precision not in precisions(target):
        raise ValueError(
            f"{target.name} ({target.arch}) cannot compute in precision={precision!r}: choose from "
            f"{', '.join(precisions(target))}"
        )
    return precision
