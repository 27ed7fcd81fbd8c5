"""Opens what earlier releases pickled or exported, which names things that have since changed."""

import importlib
import sys
from typing import Any, Final

import torch
from torch import Tensor, nn

from .input_stage import InputStage
from .method.architecture import Architecture, LayerShape
from .method.geometry import CHANNEL_MULTIPLE
from .network import Classifier
from .ops.acceleration import accelerate
from .ops.convolution import convolve
from .ops.layers import CHOICE
from .ops.registration import LIBRARY
from .trainer import habits
from .trainer.optimizer import TrainerOptimizer

_MOVED: Final = {
    "architecture": "method.architecture",
    "training": "runner",
    "training.comparison": "runner.comparison",
    "training.evaluation": "tasks.evaluation",
    "training.run": "runner.run",
    **dict.fromkeys(["ops.fusion", "ops.modules", "ops.tracing"], "old_pickles"),
}


def _restore_shape(shape: LayerShape, state: dict[str, Any]) -> None:
    is_wide = state.get("cells", 0) and state["in_channels"] >= CHANNEL_MULTIPLE
    vars(shape).update({"planar": state["index"] == 0 and not is_wide} | state)


def _restore_network(net: Classifier, state: dict[str, Any]) -> None:
    if "_shapes" in state:  # the first release
        shapes = state.pop("_shapes")
        state["architecture"] = Architecture(state["input_shape"], state["num_classes"], shapes)
        state |= {"unit_range": state.pop("_unit_range"), "mirror": False, "binary": False}
    if "stage" not in state:
        modules, shapes = state["_modules"], state["architecture"].layers
        for layer, shape in zip(modules.get("layers", ()), shapes, strict=False):
            vars(layer).setdefault("shape", shape)  # the first three releases had only 3x3 layers
            for name in ("anchors", "offsets"):
                vars(layer)["_parameters"].setdefault(name, None)
        stage = InputStage(binary=state.pop("binary"), unit_range=state.pop("unit_range"))
        state |= {"stage": stage, "allow": "all"}
        state |= {"heads": None} if "blocks" in modules and "heads" not in modules else {}
    nn.Module.__setstate__(net, state)


class RateHandle:
    """Was a trainer's optimiser in the third release. A scheduler may still hold it."""

    def upgrade(self: Any, trainer: Any, weight_decay: float) -> None:
        group, self.__class__ = self.param_groups[0], TrainerOptimizer
        self.__init__(trainer, group["lr"], weight_decay)
        self.param_groups[0].update({k: each for k, each in group.items() if k != "params"})


def _stand_in(base: type[nn.Module]) -> type[nn.Module]:
    """The third release's ``accelerate`` gave modules classes of its own."""

    def restore(self: Any, state: dict[str, Any]) -> None:
        backend = state.pop("dfkernels_backend", None)
        state.pop("dfkernels_programs", None)
        self.__class__ = base
        self.__setstate__(state)
        chosen = (vars(each).get(CHOICE) for each in self.children())
        accelerate(self, backend=backend or next(filter(None, chosen), ["auto"])[0])

    return type(base.__name__, (base,), {"__setstate__": restore})


def _new_module(base: type[nn.Module]) -> nn.Module:
    return object.__new__(_stand_in(base))


class Step:
    """Takes the place of a traced program and of its parts."""

    def __new__(cls, *parts: Any) -> "Step":
        return super().__new__(cls)


def _conv3x3(
    x: Tensor, weight: Tensor, bias: Tensor | None, backend: str, precision: str = "fp32"
) -> Tensor:
    return convolve(x, weight, bias, (1, 1), (1, 1), backend, precision)


LIBRARY.define("conv3x3" + torch.library.infer_schema(_conv3x3, mutates_args=()))
LIBRARY.impl("conv3x3", _conv3x3, "CompositeImplicitAutograd")
Program = Chain = Step
Conv2d, BatchNorm2d = _stand_in(nn.Conv2d), _stand_in(nn.BatchNorm2d)
LayerShape.__setstate__ = _restore_shape  # type: ignore[attr-defined]
Classifier.__setstate__ = _restore_network  # type: ignore[assignment,method-assign]
habits.RateHandle = RateHandle  # type: ignore[attr-defined]
for _old, _new in _MOVED.items():
    sys.modules[f"dfkernels.{_old}"] = importlib.import_module(f"dfkernels.{_new}")
