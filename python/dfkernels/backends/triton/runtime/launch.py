"""Binds kernels to their arguments, holds their scratch memory, and launches them on a GPU."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from triton.tools.tensor_descriptor import TensorDescriptor

from ...operands import Feedback, Forward, Launch, MicroBatch, Update
from ..blocks.signature import Read, Written
from .compiler import safe_compiler
from .targets import DTYPES, INTERPRETER, Target
from .tiles import Map, Tile, block_for


@dataclass(eq=False)
class KernelLaunch:
    kernel: Any
    programs: int
    arguments: dict[str, Any]
    device: torch.device
    target: Target
    runner: Callable[["KernelLaunch"], None]
    op: Any = None  # the operands that it was built for, which reports name
    compiled: bool = False  # once it has run, Triton finds its code without compiling

    def __call__(self) -> None:
        self.runner(self)

    @property
    def name(self) -> str:
        return str(self.kernel.fn.__name__).removesuffix("_kernel")

    @property
    def tile(self) -> Tile | None:
        return self.arguments.get("TILE")

    @property
    def from_registers(self) -> bool:
        """Tells whether an operand of its products may pass through registers, as TF32 does on
        Hopper, which cannot transpose 32 bits in shared memory."""
        return self.tile is not None and self.tile.precision == "tf32"

    @property
    def options(self) -> dict[str, int]:
        options = {"num_warps": 4, "enable_fp_fusion": True}  # Triton's default is due to change
        if self.tile is not None:
            options.update(num_warps=self.tile.warps, num_stages=self.tile.stages)
        return options

    def tensors(self, role: type) -> list[Tensor]:
        """Returns those that the kernel declares as ``Read``, or as ``Written``."""
        named = self.kernel.signature.parameters.items()
        given = (self.arguments[name] for name, each in named if each.annotation is role)
        return [getattr(each, "base", each) for each in given if each is not None]


def run(launch: KernelLaunch) -> None:
    guard = (
        nullcontext() if launch.compiled else safe_compiler(launch.target, launch.from_registers)
    )
    # Triton launches on the current device, not on the one that holds the data.
    with torch.cuda.device(launch.device), guard:
        launch.kernel[(launch.programs,)](**launch.arguments, **launch.options)
    launch.compiled = True


@dataclass(eq=False)
class Builder:
    """Collects the launches of one operation after another, which share its scratch memory."""

    precision: str
    device: torch.device
    target: Target
    runner: Callable[[KernelLaunch], None]

    def __post_init__(self) -> None:
        self.dtype = DTYPES[self.precision]
        self.pools: dict[str, Tensor] = {}
        self.launches: list[Launch] = []
        self.op: Any = None

    def launch(
        self,
        kernel: Any,
        programs: int,
        reads: Sequence[Any],
        writes: Sequence[Any],
        *rest: Any,
        **variant: Any,
    ) -> None:
        """Binds a kernel to the pointers that it reads, those that it writes, and the rest. Any
        argument that is stray or missing raises here, on every device."""
        arguments = kernel.signature.bind(*reads, *writes, *rest, **variant).arguments
        roles = [each.annotation for each in kernel.signature.parameters.values()]
        assert (roles.count(Read), roles.count(Written)) == (len(reads), len(writes))
        place = self.device, self.target, self.runner
        self.launches.append(KernelLaunch(kernel, programs, arguments, *place, self.op))

    def scratch(self, name: str, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        """Returns memory that the next use of its name overwrites. So launches that should run
        side by side must not share a name."""
        size = math.prod(shape) * dtype.itemsize
        if name not in self.pools or len(self.pools[name]) < size:
            self.pools[name] = torch.empty(size, dtype=torch.uint8, device=self.device)
        return self.pools[name][:size].view(dtype).view(shape)

    def operand(self, name: str, *shape: int) -> Tensor:
        """Returns scratch memory in the type of the products."""
        return self.scratch(name, *shape, dtype=self.dtype)

    def block(self, on_gpu: int, extent: int, most: int = 64) -> int:
        """Returns one side of a block. The interpreter is faster with few programs."""
        return block_for(max(on_gpu, most), extent) if self.target == INTERPRETER else on_gpu


def sizes_of(batch: MicroBatch) -> tuple[int, int, int, int]:
    """Returns a micro-batch as kernels take it: its group is no larger than itself."""
    return batch.images, batch.rows, min(batch.group_size, batch.images), batch.statistics_rows


def live_rows_of(op: Forward | Feedback | Update) -> tuple[int, Tensor | None]:
    """Returns each image's live slots and, unless every row has one, the hardest negatives."""
    if isinstance(op, Forward) or op.grad_output.dense:
        return op.micro_batch.rows, None
    return op.grad_output.live_rows(op.micro_batch), op.grad_output.hardest


def boxes_of(tensor: Tensor, stored: Map, tile: Tile, channels: int) -> Tensor | TensorDescriptor:
    """Returns maps as ``load_box`` takes them."""
    if not tile.tma:
        return tensor
    height, width, depth = stored[:3]
    size = height * width * depth
    rows = tensor.numel() // size
    if tile.down * tile.across == 1:
        return TensorDescriptor(tensor, [rows, size], [size, 1], [tile.rows, channels])
    box = [tile.down, tile.across, tile.rows, channels]
    return TensorDescriptor(
        tensor, [height, width, rows, depth], [width * depth, depth, size, 1], box
    )


def matrix_of(weights: Tensor, tile: Tile) -> Tensor | TensorDescriptor:
    """Returns packed weights as ``convolve`` takes them."""
    if not tile.tma:
        return weights
    return TensorDescriptor.from_tensor(weights.flatten(1), [tile.outputs, tile.inputs])
