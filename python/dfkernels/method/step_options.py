"""The options of a training step, checked once."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Final

from ..checks import check_choice, check_integer, check_number

RULES: Final = ("df-o", "df-r", "bp")
LOSSES: Final = ("margin", "threshold", "symba")
MININGS: Final = ("max", "mean")
NORMS: Final = ("positives", "all")
BACKENDS: Final = ("auto", "triton", "cpu", "reference")
PRECISIONS: Final = ("fp32", "tf32", "bf16", "fp16")


@dataclass(frozen=True)
class Options:
    """See :class:`dfkernels.Trainer` for what each option means."""

    rule: str = "df-o"
    window: int = 2
    backend: str = "auto"
    negatives: int = 9
    margin: float = 0.2
    reg: float = 0.002
    norm: str = "positives"
    group_size: int | None = 16
    lr: float = 4e-3
    precision: str = "fp32"
    total_steps: int | None = None
    seed: int = 0
    loss: str = "margin"
    mining: str = "max"
    threshold: float = 3.0
    alpha: float = 4.0
    warmup_steps: int = 0
    weight_decay: float = 0.0
    embedding_lr_scale: float = 10.0
    gradient_noise: float = 0.0

    def __post_init__(self) -> None:
        check_choice("rule", self.rule, RULES)
        check_choice("backend", self.backend, BACKENDS)
        check_choice("norm", self.norm, NORMS)
        check_choice("precision", self.precision, PRECISIONS)
        check_choice("loss", self.loss, LOSSES)
        check_choice("mining", self.mining, MININGS)
        checked: dict[str, float] = {
            "seed": check_integer("seed", self.seed, 0) % 2**63,
            "warmup_steps": check_integer("warmup_steps", self.warmup_steps, 0),
        }
        for name in ("window", "negatives"):
            checked[name] = check_integer(name, getattr(self, name), 1)
        for name in ("group_size", "total_steps"):
            if getattr(self, name) is not None:
                checked[name] = check_integer(name, getattr(self, name), 1)
        for name in (field.name for field in fields(self) if field.type is float):
            checked[name] = check_number(name, getattr(self, name))
        for name, value in checked.items():  # NumPy's scalars become Python's
            object.__setattr__(self, name, value)


def lr_share(steps_taken: int, total_steps: int | None, warmup_steps: int) -> float:
    """The share of the learning rate in use: a linear warm-up times half a cosine."""
    progress = min(steps_taken / total_steps, 1) if total_steps else 0
    return min((steps_taken + 1) / max(warmup_steps, 1), 1) * (1 + math.cos(math.pi * progress)) / 2


def make_options(given: Mapping[str, Any], other_names: tuple[str, ...] = ()) -> Options:
    """``Options(**given)``, with a suggestion for a misspelt name."""
    names = [field.name for field in fields(Options)]
    for name in given:
        if name not in names:
            known = [*other_names, *names]
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"
            raise TypeError(f"unknown option {name!r}: {hint}")
    return Options(**given)
