"""Defines what a trainer, an engine and a run need to know of a network's data and losses."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Final

import torch
from torch import Tensor

from ..checks.declarations import OPTIMISER, options_of
from ..method.step_options import ByBlock, Options
from .ranks import Ranks

_ONLY_KERNELS: Final = {"group_size": None, "norm": "all", "cascade": None, "feedback": "fixed"}
_ANY_OPTIMISER: Final = "optimizer", "total_steps", "warmup_steps", "schedule", "clip", "accumulate"


@dataclass
class Task(ABC):
    """Holds all that differs between a classifier and a network with a user's heads."""

    net: Any
    options: Options
    owns_input: ClassVar[bool]  # the first block's input is made here, from pixels

    def __post_init__(self) -> None:
        layers, losses = self.net.architecture.layers, self.options.loss
        if isinstance(losses, ByBlock) and (
            len(losses) != len(layers) or any(x.scored and not losses[x.index] for x in layers)
        ):
            raise ValueError("a list as loss needs an entry for each block, and one for each head")

    @property
    def device(self) -> torch.device:
        return torch.device(next(self.net.parameters()).device)

    @property
    def decode_layers(self) -> Sequence[int]:
        """Returns the blocks whose goodness in a step says whether an image was got right."""
        return ()

    @property
    def negatives(self) -> int:
        return 0

    @classmethod
    def check_keywords(cls, given: Mapping[str, Any]) -> None:
        """Refuses the options that mean nothing for a ``LocalNetwork`` with this task."""
        declared = options_of(Options)
        for name in sorted(given.keys() & declared.keys()):
            if _ONLY_KERNELS.get(name, given[name]) != given[name]:
                raise ValueError(
                    f"{name}={given[name]!r} is for a Network: a LocalNetwork's blocks see all "
                    "rows of a batch at once, under autograd"
                )
            is_rate = declared[name].section == OPTIMISER.title and name not in _ANY_OPTIMISER
            if is_rate and callable(given.get("optimizer")):
                raise ValueError(f"{name} is for 'adam' and 'muon': give it to your own optimizer")

    @abstractmethod
    def check(self, inputs: Any, targets: Any, wrong: Any, on_device: bool) -> tuple[Any, Any, Any]:
        """Returns a checked batch, and its wrong labels or how many to draw. ``on_device`` leaves
        the values of a GPU's tensors to the first kernel, since reading them would stall it."""

    def as_rows(self, inputs: Any, targets: Any, draw: Callable[..., Tensor]) -> tuple[Any, Any]:
        """Returns a checked batch as the blocks and the loss take it."""
        return inputs, targets

    def goodness(self, index: int, h: Any, output: Any = None) -> list[Tensor]:
        """Returns a block's goodness if it has one, which is its head's ``output``."""
        return []

    @abstractmethod
    def loss(self, index: int, output: Any, targets: Any) -> tuple[dict[str, Tensor], bool]:
        """Returns the ``"loss"`` and any named terms, and whether any target counts."""

    @abstractmethod
    def evaluate(
        self, batches: Iterable[Any], backend: str, ranks: Ranks, metric: Any
    ) -> tuple[dict[str, Any], Any]:
        """Returns what held-out data adds to an epoch's record, and any ``Evaluation``."""
