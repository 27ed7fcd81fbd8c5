"""Checks a tile configuration before a run uses it.

It runs on small random operands that need the same compiled kernel as the real ones, beside the
interpreter's plain tile, which no compiler has touched.
"""

from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass, replace
from functools import cached_property
from typing import Any, Final

import torch
from torch import Tensor

from ..operands import Feedback, Forward, MicroBatch, Selection, Update
from . import launch, tiles
from .launch import KernelLaunch, LaunchBuilder
from .targets import INTERPRETER

# These bound the largest error over the largest value. Both sides round alike, but sum in another
# order.
TOLERANCES: Final = {"fp32": 1e-3, "tf32": 2e-2, "fp16": 2e-2, "bf16": 2e-2}
FLIPPED_POOL_INDICES: Final = 0.02  # of the pool's, between inputs that are all but equal
IMAGES: Final = 2

Operation = Forward | Feedback | Update


class TileCheck:
    def __init__(
        self,
        launcher: Callable[..., KernelLaunch],
        op: Operation,
        builder: LaunchBuilder,
        **more: Any,
    ) -> None:
        self.launcher, self.op, self.builder, self.more = launcher, op, builder, more

    def why_wrong(self, tile: tiles.Tile) -> str | None:
        real = self.builder
        builder = LaunchBuilder(real.precision, real.device, real.target, real.runner)
        for name, found in self._run(builder, tile).items():
            expected = self._expected[name]
            if name == "pool_indices":
                error, limit = (found != expected).double().mean(), FLIPPED_POOL_INDICES
            else:
                error = (found - expected).abs().max() / expected.abs().max().clamp_min(1e-30)
                limit = TOLERANCES[real.precision]
            if not error <= limit:
                return f"its {name} is off by {error:.1e} of its size"
        return None

    @cached_property
    def _expected(self) -> dict[str, Tensor]:
        real, cpu = self.builder, torch.device("cpu")
        builder = LaunchBuilder(real.precision, cpu, INTERPRETER, launch.run)
        return self._run(builder, tiles.plain(self.launcher.__name__))

    def _run(self, builder: LaunchBuilder, tile: tiles.Tile) -> dict[str, Tensor]:
        stand_ins = _RandomOperands(self.op, builder.device)
        op = stand_ins.of(self.op)
        more = {name: stand_ins.of(each, name) for name, each in self.more.items()}
        self.launcher(op, builder, tile, **more)()
        results = dict(_results(op)) | more
        return {
            name: each.cpu().double() for name, each in results.items() if isinstance(each, Tensor)
        }


def _results(op: Operation) -> Iterator[tuple[str, Tensor | None]]:
    if isinstance(op, Forward):
        epilogue = op.epilogue
        yield from (("h", op.h), ("pool_indices", epilogue.pool_indices))
        yield "goodness", None if epilogue.anchors else epilogue.goodness
        yield "statistics", None if epilogue.statistics is None else epilogue.statistics[:, ::2]
    elif isinstance(op, Feedback):
        yield from (("grad_input", op.grad_input), ("sums", op.sums))
    elif op.gradients:
        yield from ((f"gradient of the {name}", each) for name, each in vars(op.gradients).items())
    elif op.optimiser:  # its first moment starts from zero, so it shows the gradient
        for name in ("weight", "bias"):
            each = getattr(op.optimiser.parameters, name)
            yield f"gradient of the {name}", each.value if each.state is None else each.state[1]


class _RandomOperands:
    """Makes seeded random operands like those of an operation, for one group of two images."""

    def __init__(self, op: Operation, device: torch.device) -> None:
        self.op, self.device, self.generator = op, device, torch.Generator().manual_seed(0)
        rows = op.micro_batch.rows
        rows = min(rows, 3) if rows % 16 else 16  # see `arguments`
        self.micro_batch = MicroBatch(
            IMAGES, rows, IMAGES, rows if op.micro_batch.statistics_rows > 1 else 1
        )

    def of(self, value: Any, name: str = "") -> Any:
        if isinstance(value, MicroBatch):
            return self.micro_batch
        if isinstance(value, Selection):
            rows = self.micro_batch.rows
            return Selection(self.tensor("kept", value.kept), rows, rows)
        if isinstance(value, Tensor):
            return self.tensor(name, value)
        if is_dataclass(value) and not isinstance(value, type):
            parts = {f.name: self.of(getattr(value, f.name), f.name) for f in fields(value)}
            return replace(value, **parts)
        return True if name == "apply" else value

    def tensor(self, name: str, like: Tensor) -> Tensor:
        shape = self._shape(name, like)
        if name in ("fault", "state", "step"):
            values = torch.zeros(shape)
        elif name == "sizes":
            values = torch.ones(shape)
        elif like.is_floating_point():
            values = torch.randn(shape, generator=self.generator)
            values = values.relu() if name == "h" else values
            values = values.abs() + 0.5 if name == "statistics" else values
            values = values / self.op.geometry.in_channels**0.5 if name == "packed" else values
        else:
            low, high = {
                "pool_indices": (0, 4),
                "hardest": (1, self.micro_batch.rows),
                "hardest_of_all": (0, 1),
                "kept": (0, self.micro_batch.rows),
                "labels": (0, 2),
            }[name]
            values = torch.randint(low, high, shape, generator=self.generator)
        return values.to(self.device, like.dtype)

    def _shape(self, name: str, like: Tensor) -> tuple[int, ...]:
        op, shape, rows = self.op, tuple(like.shape), self.micro_batch.rows
        if name in ("x", "h", "pool_indices") and like.ndim == 5:
            return IMAGES, rows, *shape[2:]
        if name in ("source", "grad_output"):
            slots = rows if isinstance(op, Forward) else op.grad_output.live_rows(self.micro_batch)
            return IMAGES, slots, *shape[2:]
        if name in ("offsets", "means", "gains", "packed") and like.ndim > 1:  # these are folded
            return 1, *shape[1:]
        if name == "bias_parts":
            return IMAGES, *shape[1:]
        if name in ("labels", "kept") or (
            name == "goodness" and like.shape[1] == op.micro_batch.rows
        ):
            return IMAGES, rows
        if name in (
            "x",
            "goodness",
            "values",
            "grad_energy",
            "energy",
            "energies",
            "grad_goodness",
        ):
            return IMAGES, *shape[1:]
        if name.startswith("hardest"):
            return *shape[:-1], IMAGES
        if name in ("statistics", "sums"):
            return *shape[:-3], 1, *shape[-2:]
        if name == "grad_inputs" and not isinstance(op, Forward):
            return shape[0], IMAGES, rows if op.grad_output.dense_grad_inputs else 2, *shape[3:]
        if name == "grad_input" and isinstance(op, Feedback):
            return IMAGES, op.grad_output.live_rows(self.micro_batch), *shape[2:]
        return shape
