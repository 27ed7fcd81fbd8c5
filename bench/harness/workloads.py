"""Defines the networks and batches of every benchmark, with ten classes and DF-O's
default window."""

from dataclasses import dataclass, replace
from typing import Any, Final

import torch
from torch import Tensor

import dfkernels
from dfkernels.backends import Backend
from dfkernels.engines.fused.engine import FusedEngine
from dfkernels.method.architecture import make_architecture
from dfkernels.method.step_options import Options, make_options, of_form
from dfkernels.network import model_of

# No image meets this margin, so no row drops out by luck.
MARGIN: Final = 1e3
# With that margin the loss never stops pulling, and a low rate keeps the weights from running away.
LR: Final = 1e-5
REG: Final = 0.01
_OPTIONS: Final[dict[str, Any]] = {"margin": MARGIN, "lr": LR, "reg": REG}


@dataclass(frozen=True)
class Workload:
    input_shape: tuple[int, ...]
    layers: str
    batch: int
    classes: int = 10
    form: str = "embedded"
    block_size: int = 1

    @property
    def negatives(self) -> int:
        return Options().negatives_in(
            make_architecture(self.input_shape, self.classes, self.layers, self.form)
        )

    @property
    def options(self) -> dict[str, Any]:
        return of_form(_OPTIONS, self.form)

    def anchored(self, block_size: int = 1) -> "Workload":
        return replace(self, form="anchored", block_size=block_size)

    def network(self) -> dfkernels.Network:
        return dfkernels.Network(
            self.input_shape,
            self.classes,
            self.layers,
            form=self.form,
            block_size=self.block_size,
            seed=0,
        )

    def trainer(self, backend: str = "cpu", **options: Any) -> dfkernels.Trainer:
        return dfkernels.Trainer(self.network(), backend=backend, **self.options | options)

    def engine(self, backend: Backend, device: str, **options: Any) -> FusedEngine:
        """Returns what such a trainer runs on, for benchmarks that look inside a step."""
        checked = make_options(self.options | options, self.form)
        return FusedEngine(model_of(self.network().to(device)), checked, backend)

    def data(self) -> tuple[Tensor, Tensor]:
        generator = torch.Generator().manual_seed(0)
        images = torch.rand(self.batch, *self.input_shape, generator=generator)
        return images, torch.randint(self.classes, (self.batch,), generator=generator)


_PAPER = "64,64p,128,128,128p,256,256,256p,256,256"

WORKLOADS: Final = {
    "small": Workload((1, 28, 28), "32p,32,64p,64,64,64", 64),
    "paper": Workload((3, 32, 32), _PAPER, 64),
    "big": Workload((3, 32, 32), "64,128p,256,256p,256,512p,512,512,512,512", 128),
    "memory": Workload((3, 32, 32), _PAPER + ",256", 256),
    "deep": Workload((3, 32, 32), "64,64p,128,128,128p" + ",128" * 20, 256),
    # Shapes that the kernels were not tuned on: ragged tiles, and widths that are no power of two.
    "oblong": Workload((3, 40, 24), "32p,32,64p,64,64,64", 64),
    "widths": Workload((3, 32, 32), "48p,48,80p,80,112,112", 64),
    "signal": Workload((16, 512), "64k5p,64k5,128k5p,128k5,128k5p,128k5", 64),
    "mlp": Workload((1, 28, 28), "1024fc,1024fc,1024fc,1024fc", 256),
}
