"""Declares a learner's options. ``docs/device.md`` gives the reasons for their defaults."""

from dataclasses import dataclass
from typing import Final

from ..checks import check_integer
from ..checks.declarations import KERNELS, METHOD, OPTIMISER, RUN, Checked
from ..method.architecture import Architecture
from ..method.plan import Plan, Stream
from ..method.step_options import BACKENDS, Options, make_options, of_form

RATES: Final = {"adam": 1e-3, "sgd": 2e-3}
ACCUMULATE: Final = 16
WARMUP_STEPS: Final = 8  # Adam's first steps would be as large as the rate, whatever the gradient
# Running statistics are those of about so many samples, and the weights that predict are the
# average over about so many. A network that has seen fewer takes shorter spans.
STATISTICS_SPAN: Final = 256
AVERAGE_SPAN: Final = 1024
TRAINED_AGE: Final = 4096  # a network that was trained before counts as having seen so many
# A new network would collapse under all its wrong labels, so it gets one more every so often.
SAMPLES_A_NEGATIVE: Final = 2048
MOST_CLASSES: Final = 1 << 16
MOST_REPLAY_VALUES: Final = 1 << 30


@dataclass(frozen=True, kw_only=True)
class LearnerOptions(Checked):
    replay: int = METHOD(0, "So many samples are kept in a memory that is balanced over classes.")
    rehearse: int = METHOD(
        6,
        "After a sample, one from that memory is learned again for each of so many samples "
        "before it that had its label.",
    )
    spare_classes: int = METHOD(0, "So many classes may be added, each by its first sample.")
    freeze: int = RUN(
        0,
        "So many first layers keep their weights and statistics. With all of them, the anchored "
        "form learns only the anchors that decode.",
    )
    window: int | None = METHOD(
        None,
        "Each loss reaches this many layers: by default the longest block and one more.",
        least=1,
    )
    rule: str = METHOD(
        "df-o", "The gradient goes down exactly, or by fixed projections.", choices=("df-o", "df-r")
    )
    negatives: int = METHOD(
        3, "A sample gets up to so many wrong labels.", least=1, form="embedded"
    )
    margin: float = METHOD(0.4, "The true label's goodness should win by this.", form="embedded")
    optimizer: str = OPTIMISER(
        "adam",
        "'sgd' steps on each sample, with no state and no average, in a fifth of the memory.",
        choices=tuple(RATES),
    )
    lr: float | None = OPTIMISER(
        None, "The rate is constant: by default {adam} for Adam, {sgd} for 'sgd'.".format(**RATES)
    )
    accumulate: int | None = OPTIMISER(
        None,
        f"Adam steps on the mean gradient of so many samples: by default {ACCUMULATE}.",
        least=1,
    )
    seed: int = RUN(
        0,
        "This fixes the wrong labels, and what is forgotten and rehearsed.",
        check=lambda name, value: check_integer(name, value, 0) % 2**63,
    )
    backend: str = KERNELS("auto", "The kernels are 'triton' or 'cpu'.", choices=BACKENDS[:3])

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.optimizer == "sgd" and self.accumulate not in (None, 1):
            raise ValueError("optimizer='sgd' has no memory to accumulate in: leave accumulate out")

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
