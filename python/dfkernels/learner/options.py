"""Declares a learner's options. ``docs/device.md`` gives the reasons for their defaults."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Final

from ..checks.declarations import KERNELS, METHOD, OPTIMISER, RUN, Checked
from ..checks.values import check_integer, check_seed
from ..method.architecture import Architecture
from ..method.plan import Plan, Stream
from ..method.step_options import BACKENDS, Options, make_options, of_form

RATES: Final = {"adam": 1e-3, "sgd": 2e-3}
TRAINED_SGD_RATE: Final = 1e-4  # with no average to smooth its steps, a higher one loses accuracy
ACCUMULATE: Final = 16
WARMUP_STEPS: Final = 8  # Adam's first steps would be as large as the rate, whatever the gradient
# These spans count the samples behind the running statistics, and behind the averaged weights
# that predict. A network that has seen fewer takes shorter spans.
STATISTICS_SPAN: Final = 256
AVERAGE_SPAN: Final = 1024
TRAINED_AGE: Final = 4096  # a network that was trained before counts as having seen this many
# A new network would collapse under all its wrong labels, so it gets one more every so often.
SAMPLES_A_NEGATIVE: Final = 2048
MOST_CLASSES: Final = 1 << 16
MOST_REPLAY_VALUES: Final = 1 << 30
MOST_REHEARSALS: Final = 1024


def _check_spare(name: str, value: Any) -> int | tuple[str, ...]:
    if isinstance(value, list | tuple) and all(isinstance(each, str) for each in value):
        return tuple(value)
    if check_integer(name, value, 0) > MOST_CLASSES:
        raise ValueError(f"{name} must be at most {MOST_CLASSES}, found {value}")
    return int(value)


def count_or_names(text: str) -> int | tuple[str, ...]:
    return int(text) if text.isdecimal() else tuple(text.split(","))


@dataclass(frozen=True, kw_only=True)
class LearnerOptions(Checked):
    replay: int = METHOD(0, "The number of samples in a memory that is balanced over classes.")
    rehearse: int = METHOD(
        6,
        "How many recent labels to look at. Each one that equals the new sample's label adds one "
        f"step on a sample from the memory. The limit is {MOST_REHEARSALS}.",
    )
    spare_classes: int | Sequence[str] = METHOD(
        0,
        "The number of classes that may be added, or a list of their names.",
        check=_check_spare,
        parse=count_or_names,
    )
    labels: str | None = METHOD(
        None,
        "Whether Python's labels are 'indices' or the classes' 'names'. It is needed if the names "
        "are other integers than the indices.",
        choices=("indices", "names"),
        has_flag=False,
    )
    freeze: int = RUN(
        0,
        "The number of first layers that keep their weights and statistics. With all of them, the "
        "anchored form learns only the anchors that decode.",
    )
    window: int | None = METHOD(
        None,
        "Layers that each loss reaches: by default one more than the longest block.",
        least=1,
    )
    rule: str = METHOD(
        "df-o", "The gradient goes down exactly, or by fixed projections.", choices=("df-o", "df-r")
    )
    negatives: int = METHOD(3, "The most wrong labels per sample.", least=1, form="embedded")
    margin: float = METHOD(0.4, "The true label's goodness should win by this.", form="embedded")
    optimizer: str = OPTIMISER(
        "adam",
        "'sgd' steps on each sample, with no state and no average, in a fifth of the memory.",
        choices=tuple(RATES),
    )
    lr: float | None = OPTIMISER(
        None,
        f"The constant learning rate: by default {RATES['adam']} for Adam. For 'sgd' it is "
        f"{RATES['sgd']} in a new network, and {TRAINED_SGD_RATE} in a trained one.",
    )
    accumulate: int | None = OPTIMISER(
        None,
        f"Samples per step of Adam: by default {ACCUMULATE}.",
        least=1,
    )
    seed: int = RUN(0, "The seed of the wrong labels and of the replay memory.", check=check_seed)
    backend: str = KERNELS("auto", "The kernels are 'triton' or 'cpu'.", choices=BACKENDS[:3])

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.optimizer == "sgd" and self.accumulate not in (None, 1):
            raise ValueError("optimizer='sgd' has no memory to accumulate in: leave accumulate out")
        if self.rehearse > MOST_REHEARSALS:
            raise ValueError(f"rehearse must be at most {MOST_REHEARSALS}, found {self.rehearse}")

    @property
    def spare_names(self) -> list[str | None]:
        spare = self.spare_classes
        return [None] * spare if isinstance(spare, int) else list(spare)

    @property
    def batch(self) -> int:
        return self.accumulate or (1 if self.optimizer == "sgd" else ACCUMULATE)

    def plan(self, architecture: Architecture, decode: tuple[int, ...]) -> Plan:
        """Returns the schedule of one sample's step, for the spare classes too."""
        depth, tops = len(architecture.layers), architecture.tops
        only_anchors = architecture.anchored and self.freeze == depth
        values = {
            "freeze": tops[decode[0]] if only_anchors else self.freeze,
            "rule": "df-o" if only_anchors else self.rule,
            "lr": RATES[self.optimizer] if self.lr is None else self.lr,
            "warmup_steps": WARMUP_STEPS,
            **{name: getattr(self, name) for name in ("window", "negatives", "margin", "seed")},
        }
        options: Options = make_options(of_form(values, architecture.form), architecture.form)
        plan = Plan(architecture, options, stream=Stream(only_anchors, self.optimizer == "sgd"))
        if plan.window and tops[decode[-1]] < options.freeze:
            raise ValueError(f"freeze={self.freeze} covers every block of decode_layers={decode}")
        if self.spare_classes and self.freeze and not architecture.anchored:
            raise ValueError(
                "a new class needs its embedding to learn, which freeze stops: leave freeze or "
                "spare_classes out, or take form='anchored'"
            )
        return plan
