"""Opens the pickles of the third release, whose ``accelerate`` gave modules classes of its own.

Those pickles name three modules that are gone. This one answers to their names.
"""

import sys
from typing import Any

from torch import nn

from .acceleration import accelerate
from .layers import CHOICE


def _stand_in(base: type[nn.Module]) -> type[nn.Module]:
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


Program = Chain = Step
Conv2d, BatchNorm2d = _stand_in(nn.Conv2d), _stand_in(nn.BatchNorm2d)
for _name in ("fusion", "modules", "tracing"):
    sys.modules[f"{__package__}.{_name}"] = sys.modules[__name__]
