"""Holds and checks the options of a training step."""

import difflib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Final, TypedDict

from ..checks import check_choice, check_integer, check_number
from .architecture import FORMS, Architecture, layer_of

RULES: Final = ("df-o", "df-r", "bp")
LOSSES: Final = ("margin", "threshold", "symba", "softmax")
FEEDBACKS: Final = ("fixed", "sign")
OPTIMIZERS: Final = ("adam", "muon")
SCHEDULES: Final = ("cosine", "linear")
MININGS: Final = ("max", "mean")
NORMS: Final = ("positives", "all")
BACKENDS: Final = ("auto", "triton", "cpu", "reference")
PRECISIONS: Final = ("fp32", "tf32", "bf16", "fp16", "int16", "auto")

# These are the losses of each form, with its default first, and the options that only it has.
FORM_LOSSES: Final = {"embedded": LOSSES[:3], "anchored": ("softmax", "margin")}
FORM_OPTIONS: Final = {
    "embedded": ("negatives", "reg", "mining", "threshold", "alpha", "embedding_lr_scale", "ramp"),
    "anchored": ("smoothing", "anchor_lr_scale", "cells"),
}


ClassWeights = str | Iterable[float] | Mapping[Any, float]


class StepKeywords(TypedDict, total=False):
    """Lists the fields of ``Options`` as keyword arguments, for editors and type checkers."""

    rule: str
    window: int | None
    backend: str
    negatives: int
    margin: float
    reg: float
    norm: str
    group_size: int | None
    lr: float
    precision: str
    total_steps: int | None
    seed: int
    loss: str
    mining: str
    threshold: float
    alpha: float
    warmup_steps: int
    weight_decay: float
    embedding_lr_scale: float
    gradient_noise: float
    smoothing: float
    anchor_lr_scale: float
    feedback: str
    optimizer: str
    muon_lr_scale: float
    momentum: float
    schedule: str
    cuda_graph: bool
    freeze: int
    class_weights: ClassWeights | None


@dataclass(frozen=True)
class Options:
    """See :class:`dfkernels.Trainer` for what each option means."""

    rule: str = "df-o"
    window: int | None = None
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
    smoothing: float = 0.0
    anchor_lr_scale: float = 32.0
    feedback: str = "fixed"
    optimizer: str = "adam"
    muon_lr_scale: float = 12.0
    momentum: float = 0.8
    schedule: str = "cosine"
    cuda_graph: bool = True
    freeze: int = 0
    class_weights: Any = None  # a tuple with a weight for each class, once an engine has it

    def __post_init__(self) -> None:
        check_choice("rule", self.rule, RULES)
        check_choice("backend", self.backend, BACKENDS)
        check_choice("norm", self.norm, NORMS)
        check_choice("precision", self.precision, PRECISIONS)
        check_choice("loss", self.loss, LOSSES)
        check_choice("mining", self.mining, MININGS)
        check_choice("feedback", self.feedback, FEEDBACKS)
        check_choice("optimizer", self.optimizer, OPTIMIZERS)
        check_choice("schedule", self.schedule, SCHEDULES)
        checked: dict[str, float] = {
            "seed": check_integer("seed", self.seed, 0) % 2**63,
            "warmup_steps": check_integer("warmup_steps", self.warmup_steps, 0),
            "freeze": check_integer("freeze", self.freeze, 0),
            "negatives": check_integer("negatives", self.negatives, 1),
        }
        for name in ("window", "group_size", "total_steps"):
            if getattr(self, name) is not None:
                checked[name] = check_integer(name, getattr(self, name), 1)
        for name in (field.name for field in fields(self) if field.type is float):
            checked[name] = check_number(name, getattr(self, name))
        for name, value in checked.items():  # NumPy's scalars become Python's
            object.__setattr__(self, name, value)
        object.__setattr__(self, "class_weights", _check_class_weights(self.class_weights))
        if not isinstance(self.cuda_graph, bool):
            raise TypeError(f"cuda_graph must be True or False, found {self.cuda_graph!r}")
        if self.momentum >= 1:
            raise ValueError(f"momentum must be under 1, found {self.momentum}")
        if self.feedback == "sign" and self.rule != "df-r":
            raise ValueError(f"feedback='sign' is for rule='df-r', not for rule={self.rule!r}")
        if self.smoothing > 1:
            raise ValueError(f"smoothing must be from 0 to 1, found {self.smoothing}")
        if self.smoothing and self.loss != "softmax":
            raise ValueError(f"smoothing is for loss='softmax', not for loss={self.loss!r}")

    def window_in(self, architecture: Architecture) -> int:
        """Returns how many layers a loss reaches. The default is the longest block and one more."""
        longest, depth = max(architecture.blocks), len(architecture.layers)
        if self.freeze >= depth:
            raise ValueError(f"freeze={self.freeze} leaves none of the {depth} layers to learn")
        if self.window is not None and self.window < longest:
            raise ValueError(
                f"window={self.window} is shorter than a block of {longest} layers, whose lowest "
                "would never learn: widen the window, or leave it out"
            )
        window = self.window or longest + 1
        if self.feedback == "sign" and window != 2:
            raise ValueError(f"feedback='sign' needs window=2, found {window}")
        return window

    def negatives_in(self, architecture: Architecture) -> int:
        """Returns how many wrong labels an image gets once any ramp has ended."""
        return 0 if architecture.anchored else min(self.negatives, architecture.classes - 1)

    @property
    def projects(self) -> bool:
        """Tells whether gradients reach each lower layer directly, through DF-R's
        fixed matrices."""
        return self.rule == "df-r" and self.feedback == "fixed"

    def learns(self, parameter: str) -> bool:
        return parameter.startswith("head") or layer_of(parameter) >= self.freeze

    def by_muon(self, parameter: str) -> bool:
        return (
            self.optimizer == "muon"
            and parameter.startswith("layers")
            and parameter.endswith("weight")
        )

    def rate_and_decay(self, parameter: str) -> tuple[float, float]:
        """Returns a parameter's learning rate as a multiple of ``lr``, and its weight decay."""
        kind = parameter.rpartition(".")[2]
        scales = {"embedding": self.embedding_lr_scale, "anchors": self.anchor_lr_scale}
        scale = self.muon_lr_scale if self.by_muon(parameter) else scales.get(kind, 1.0)
        return scale, self.weight_decay if kind == "weight" else 0.0


def _check_class_weights(given: Any) -> Any:
    if given is None or isinstance(given, str):
        check_choice("class_weights", "balanced" if given is None else given, ["balanced"])
        return given
    if isinstance(given, Mapping):
        return {name: check_number("each of class_weights", each) for name, each in given.items()}
    values = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(values, Iterable):
        raise TypeError(f"class_weights must be 'balanced' or a weight for each class: {given!r}")
    return tuple(check_number("each of class_weights", each) for each in values)


def lr_share(steps_taken: int, total_steps: int | None, warmup_steps: int, linear: bool) -> float:
    """Returns the factor on the learning rate: a linear warm-up, times a cosine or linear decay."""
    progress = min(steps_taken / total_steps, 1) if total_steps else 0
    twice = 2 * (1 - progress) if linear else 1 + math.cos(math.pi * progress)
    return min((steps_taken + 1) / max(warmup_steps, 1), 1) * twice / 2


def of_form(values: Mapping[str, Any], form: str) -> dict[str, Any]:
    """Returns those of ``values`` that mean something in this form."""
    foreign = [name for other in FORMS if other != form for name in FORM_OPTIONS[other]]
    return {name: value for name, value in values.items() if name not in foreign}


def check_form(given: Mapping[str, Any], form: str) -> None:
    if foreign := sorted(given.keys() - of_form(given, form).keys()):
        other = next(other for other in FORMS if other != form)
        raise ValueError(
            f"{foreign[0]} has no meaning in the {form} form: leave it out, or take form={other!r}"
        )


def make_options(given: Mapping[str, Any], form: str, other_names: tuple[str, ...] = ()) -> Options:
    """Checks keywords for a network of this form, and suggests a name for a misspelt one."""
    names = [field.name for field in fields(Options)]
    for name in given:
        if name not in names:
            known = [*other_names, *names]
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"
            raise TypeError(f"unknown option {name!r}: {hint}")
    check_form(given, form)
    losses = FORM_LOSSES[form]
    options = Options(**{"loss": losses[0], **given})
    if options.loss not in losses:
        raise ValueError(
            f"the {form} form has no loss={options.loss!r}: choose from {', '.join(losses)}"
        )
    return options
