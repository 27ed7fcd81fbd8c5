"""The options of a training step, checked once."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Final

from .checks import check_choice, check_integer, check_number

RULES: Final = ("df-o", "df-r")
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
    margin: float = 0.1
    reg: float = 0.01
    norm: str = "positives"
    group_size: int | None = 16
    lr: float = 4e-3
    precision: str = "fp32"
    total_steps: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("rule", self.rule, RULES)
        check_choice("backend", self.backend, BACKENDS)
        check_choice("norm", self.norm, NORMS)
        check_choice("precision", self.precision, PRECISIONS)
        checked: dict[str, float] = {"seed": check_integer("seed", self.seed, 0) % 2**63}
        for name in ("window", "negatives"):
            checked[name] = check_integer(name, getattr(self, name), 1)
        for name in ("group_size", "total_steps"):
            if getattr(self, name) is not None:
                checked[name] = check_integer(name, getattr(self, name), 1)
        for name in ("margin", "reg", "lr"):
            checked[name] = check_number(name, getattr(self, name))
        for name, value in checked.items():  # NumPy's scalars become Python's
            object.__setattr__(self, name, value)


def cosine(steps_taken: int, total_steps: int | None) -> float:
    """The share of the learning rate that is left: half a cosine, or 1 with no ``total_steps``."""
    return (1 + math.cos(math.pi * min(steps_taken / total_steps, 1))) / 2 if total_steps else 1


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
