"""Binds a kernel to its arguments, and holds the memory that launches share."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, Final

import torch
import triton
from torch import Tensor

from ...method.geometry import Geometry
from ..operands import MicroBatch
from .compiler import safe_compiler
from .interpreter import interpret
from .targets import DTYPES, INTERPRETER, Target
from .tiles import Tile

SMALLEST: Final = 16  # tl.dot's least extent
TYPICAL_PROCESSORS: Final = 128


@dataclass(eq=False)
class KernelLaunch:
    kernel: Any
    op: Any  # the operands that it was built from
    programs: int
    tile: Tile | None
    arguments: dict[str, Any]
    device: torch.device
    runner: Callable[["KernelLaunch"], None]
    target: Target = INTERPRETER
    compiled: bool = False  # once it has run, Triton finds its code without compiling

    def __call__(self) -> None:
        self.runner(self)

    @property
    def name(self) -> str:
        return str(self.kernel.fn.__name__).removesuffix("_kernel")

    @property
    def from_registers(self) -> bool:
        """Tells whether it forms an operand of its matrix products: it takes the weights' signs, or
        it transposes values of 32 bits, which Hopper cannot do in shared memory."""
        given = self.arguments
        wide = given.get("PRECISION") == "tf32"
        return (given.get("sizes") is not None and self.tile is not None) or wide

    @property
    def options(self) -> dict[str, int]:
        options = {"num_warps": 4, "enable_fp_fusion": True}  # Triton's default is due to change
        if self.tile is not None:
            options.update(num_warps=self.tile.warps, num_stages=self.tile.stages)
            if self.tile.registers:
                options.update(maxnreg=self.tile.registers)
        return options


def run(launch: KernelLaunch) -> None:
    if launch.device.type != "cuda":
        interpret(launch.kernel, launch.programs, launch.arguments)
        return
    guard = (
        nullcontext() if launch.compiled else safe_compiler(launch.target, launch.from_registers)
    )
    # Triton launches on the current device, not on the one that holds the data.
    with torch.cuda.device(launch.device), guard:
        launch.kernel[(launch.programs,)](**launch.arguments, **launch.options)
    launch.compiled = True


class LaunchBuilder:
    """Holds what every launcher needs: the precision, the target and the scratch memory."""

    def __init__(
        self,
        precision: str,
        device: torch.device,
        target: Target,
        runner: Callable[[KernelLaunch], None],
    ) -> None:
        self.precision, self.device, self.target, self.runner = precision, device, target, runner
        self.dtype = DTYPES[precision]
        self.pools: dict[str, Tensor] = {}

    def scratch(self, name: str, count: int) -> Tensor:
        """Returns float32 memory that holds nothing from one use to the next."""
        if name not in self.pools or len(self.pools[name]) < count:
            self.pools[name] = torch.empty(count, dtype=torch.float32, device=self.device)
        return self.pools[name][:count]

    def operand(self, name: str, shape: Sequence[int]) -> Tensor:
        """Returns scratch memory in the type that the matrix units take."""
        dtype, count = self.dtype, math.prod(shape)
        return self.scratch(name, count * dtype.itemsize // 4).view(dtype).view(*shape)

    def or_unused(self, tensor: Tensor | None, dtype: str = "float32") -> Tensor:
        """Stands in for a missing tensor that a run-time flag keeps the kernel from reading.
        ``None`` would compile the kernel once more."""
        return self.scratch("unused", 2).view(getattr(torch, dtype)) if tensor is None else tensor

    @property
    def interpreted(self) -> bool:
        return self.target == INTERPRETER

    def elementwise_block(self, on_gpu: int, extent: int) -> int:
        """Returns the block of a kernel that has no tile. The interpreter is faster with few."""
        return self.block_for(4096, extent) if self.interpreted else on_gpu

    def counters(self, count: int) -> Tensor:
        """Returns zeroed counters. Every kernel sets them back to zero before it ends."""
        if "counters" not in self.pools or len(self.pools["counters"]) < count:
            self.pools["counters"] = torch.zeros(
                max(count, 256), dtype=torch.int32, device=self.device
            )
        return self.pools["counters"][:count]

    def typical(self, micro_batch: MicroBatch) -> MicroBatch:
        """Returns the micro-batch that tiles are fitted to. On a GPU it is a fixed one, because a
        tile is compiled in and a new batch size should need no new kernel."""
        if self.interpreted:
            return micro_batch
        return MicroBatch(256, 1, 64, 1) if micro_batch.rows == 1 else MicroBatch(64, 10, 16, 1)

    def suit(self, tile: Tile, geometry: Geometry) -> Tile:
        """A depthwise filter holds an operand as large as its sums, so its tile is smaller."""
        if geometry.depthwise and not self.interpreted:
            return replace(tile, m=min(tile.m, 64), n=min(tile.n, 64), warps=max(tile.warps, 4))
        return tile

    def fit(self, tile: Tile, m: int, n: int, depth: int | None, splits: int = 1) -> Tile:
        """Shrinks a tile to a GEMM's size, then further until every processor has a program.
        If there is a ``depth``, the tile's k divides it."""
        fitted = replace(tile, m=self.block_for(tile.m, m), n=self.block_for(tile.n, n))
        wanted = 1 if self.interpreted else TYPICAL_PROCESSORS
        while splits * triton.cdiv(m, fitted.m) * triton.cdiv(n, fitted.n) < wanted:
            if fitted.m >= fitted.n and fitted.m > 32:
                fitted = replace(fitted, m=fitted.m // 2)
            elif fitted.n > 32:
                fitted = replace(fitted, n=fitted.n // 2)
            else:
                break
        # Fewer warps keep each one's part of a small tile large, which saves loads of fragments.
        share = tile.m * tile.n // (fitted.m * fitted.n)
        if depth is not None:
            # A smaller tile takes longer steps, so that its loop still has enough products.
            longer = share > 1 and self.dtype.itemsize == 2 and tile.k == 32
            fitted = replace(fitted, k=min(tile.k << longer, depth & -depth))
        if (self.target.capability or 0) >= 100 and fitted.m == tile.m:  # it loads no fragments
            return fitted
        return replace(fitted, warps=max(min(tile.warps, 4), tile.warps // share))

    @staticmethod
    def block_for(block: int, extent: int) -> int:
        return int(max(SMALLEST, min(block, triton.next_power_of_2(extent))))

    def launch(
        self, kernel: Any, op: Any, programs: int, tile: Tile | None, **arguments: Any
    ) -> KernelLaunch:
        """Binds a kernel. It also gets the sizes of ``op.micro_batch`` that it has a name for."""
        sizes = vars(op.micro_batch) if hasattr(op, "micro_batch") else {}
        arguments |= {name: sizes[name] for name in kernel.arg_names if name in sizes}
        if tile is not None:
            # tl.dot takes TF32 for float32 unless it is told otherwise.
            precision = "tf32" if self.precision == "tf32" else "ieee"
            arguments.update(PRECISION=precision, BLOCK_M=tile.m, BLOCK_N=tile.n, BLOCK_K=tile.k)
        return KernelLaunch(
            kernel, op, programs, tile, arguments, self.device, self.runner, self.target
        )
