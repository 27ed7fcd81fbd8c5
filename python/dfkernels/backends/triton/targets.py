"""What the kernels are built for: a GPU's architecture and size, or the interpreter."""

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
        """NVIDIA's compute capability, as 80 for 8.0."""
        return int(self.arch[3:]) if self.arch.startswith("sm_") else None


INTERPRETER: Final = Target("interpreter", "interpreter", processors=1, shared_memory=1 << 30)


def target_of(device: torch.device) -> Target:
    if device.type != "cuda":
        return INTERPRETER
    from triton.runtime import driver

    gpu = torch.cuda.get_device_properties(device)
    arch = gpu.gcnArchName.split(":")[0] if torch.version.hip else f"sm_{gpu.major}{gpu.minor}"
    shared_memory = driver.active.utils.get_device_properties(device.index)["max_shared_mem"]
    return Target(arch, gpu.name, gpu.multi_processor_count, shared_memory)


def precisions(target: Target) -> tuple[str, ...]:
    """The precisions that give right results on a target."""
    if target == INTERPRETER:  # its bfloat16 tl.dot multiplies the bit patterns as integers
        return "fp32", "tf32", "fp16"
    if target.capability is None:
        return tuple(DTYPES) if target.arch == "gfx942" else ("fp32", "bf16", "fp16")
    return tuple(DTYPES) if target.capability >= 80 else ("fp32", "fp16")


def check_precision(precision: str, target: Target) -> None:
    if precision not in precisions(target):
        where = (
            "Triton's interpreter" if target == INTERPRETER else f"{target.name} ({target.arch})"
        )
        raise ValueError(
            f"{where} cannot compute in precision={precision!r}: choose from "
            f"{', '.join(precisions(target))}"
        )
