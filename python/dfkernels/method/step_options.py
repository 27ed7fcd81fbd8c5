"""Declares the options of a training step."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Final

from torch import nn

from ..checks import declarations
from ..checks.declarations import KERNELS, METHOD, OPTIMISER, RUN, Checked, options_of
from ..checks.values import check_choice, check_integer, check_number, check_seed
from .architecture import Architecture, layer_of

OPTIMIZERS: Final = ("adam", "muon")
BACKENDS: Final = ("auto", "triton", "cpu", "reference")
PRECISIONS: Final = ("fp32", "tf32", "bf16", "fp16", "int16", "auto")
# These are the losses of each form, with its default first.
LOSSES: Final = {"embedded": ("margin", "threshold", "symba"), "anchored": ("softmax", "margin")}
NO_CASCADE: Final = {"norm": "all", "mining": "mean", "rule": "bp"}
SMALL_MAP: Final = 4  # pixels
SMALL_MAPS_GROUP: Final = 64
DENSE_RATE: Final = 1e-3  # at the usual rate, the embedded form's dense units all die in a long run


def _check_class_weights(name: str, given: Any) -> Any:
    if isinstance(given, str):
        return check_choice(name, given, ["balanced"])
    if isinstance(given, Mapping):
        return {label: check_number(f"each of {name}", each) for label, each in given.items()}
    values = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(values, Iterable):
        raise TypeError(f"{name} must be 'balanced' or a weight for each class: {given!r}")
    return tuple(check_number(f"each of {name}", each) for each in values)


def check_cascade(name: str, cascade: Any) -> tuple[int, int]:
    if not isinstance(cascade, tuple | list) or len(cascade) != 2:
        raise TypeError(f"{name} must be a pair (depth, keep), found {cascade!r}")
    depth = check_integer("the cascade's depth", cascade[0], 1)
    return depth, check_integer("the cascade's number of labels to keep", cascade[1], 1)


class ByBlock(tuple[Any, ...]):
    """Holds a function for each block, or None. As one function, it is the last block's."""

    def __call__(self, output: Any, targets: Any) -> Any:
        return self[-1](output, targets)


def check_functions(name: str, given: Any) -> Any:
    listed = isinstance(given, list | tuple | nn.ModuleList) and len(given) > 0
    if not (all(f is None or callable(f) for f in given) if listed else callable(given)):
        raise TypeError(f"{name} must be a function, or a list with one or None for each block")
    return ByBlock(given) if listed else given


def weights(text: str) -> str | tuple[float, ...]:
    return text if text == "balanced" else tuple(map(float, text.split(",")))


@dataclass(frozen=True, kw_only=True)
class Options(Checked):
    """A new option's default must keep the results as they were, since saved runs lack it."""

    rule: str = METHOD(
        "df-o",
        "'df-o' sends down the exact gradient, and 'df-r' fixed random projections. 'bp' is "
        "backpropagation: with a linear head or, in a LocalNetwork, from its last loss.",
        choices=("df-o", "df-r", "bp"),
    )
    feedback: str = METHOD(
        "fixed",
        "DF-R's path is 'fixed' projections or, with a window of 2, the 'sign' of the weights.",
        choices=("fixed", "sign"),
    )
    window: int | None = METHOD(
        None,
        "Layers that each loss reaches, so 1 is greedy. The default is one more than the longest "
        "block.",
        least=1,
    )
    loss: str | Callable[[Any, Any], Any] | Sequence[Any] = METHOD(
        "margin",
        "The embedded form has 'margin', 'threshold' and 'symba'. The anchored form takes "
        "'softmax' unless given 'margin'. It may be a function of the goodness and the labels, or "
        "of a head's output and the targets. A LocalNetwork takes one for each block too.",
        takes_function=True,
        choices=dict.fromkeys(LOSSES["embedded"] + LOSSES["anchored"]),
    )
    margin: float = METHOD(0.2, "The true label's goodness should win by this much.")
    threshold: float = METHOD(3.0, "The threshold of the threshold loss.", form="embedded")
    alpha: float = METHOD(4.0, "The steepness of SymBa's loss.", form="embedded")
    smoothing: float = METHOD(0.0, "Label smoothing in the softmax loss.", form="anchored")
    negatives: int = METHOD(9, "The most wrong labels per image.", least=1, form="embedded")
    cascade: tuple[int, int] | None = METHOD(
        None,
        "With (depth, keep), only each image's keep hardest wrong labels go on past the first "
        "depth blocks.",
        form="embedded",
        check=check_cascade,
        parse=declarations.integers,
    )
    mining: str = METHOD(
        "max",
        "The loss takes the negatives' 'max' or 'mean'.",
        choices=("max", "mean"),
        form="embedded",
    )
    reg: float = METHOD(
        0.002, "The weight of a penalty on the negatives' goodness.", form="embedded"
    )
    # Once an engine has the options, this is a tuple with a weight for each class.
    class_weights: str | Iterable[float] | Mapping[Any, float] | None = METHOD(
        None,
        "These multiply each image's loss: a weight for each class, a mapping from some class "
        "names or, in train, 'balanced'.",
        check=_check_class_weights,
        parse=weights,
    )
    norm: str = METHOD(
        "positives",
        "Batch norm's statistics come from the 'positives' or from 'all' rows. After a dense "
        "layer, or another with a map of up to 2x2 and no pool, the default is 'all'.",
        choices=("positives", "all"),
    )
    group_size: int | None = METHOD(
        16,
        "Images that are normalised together, or None for the whole batch. If a layer's input is a "
        "map of up to 2x2, the default is 64.",
        least=1,
    )
    optimizer: str | Callable[[Any], Any] = OPTIMISER(
        "adam",
        "The weights move by 'adam' or by 'muon'. A LocalNetwork also takes a function from a "
        "block's parameters to a PyTorch optimiser.",
        choices=OPTIMIZERS,
        takes_function=True,
    )
    lr: float = OPTIMISER(
        4e-3, "Adam's peak learning rate. With a dense layer, the embedded form's default is 0.001."
    )
    muon_lr_scale: float = OPTIMISER(12.0, "Muon's rate is lr times this.")
    embedding_lr_scale: float = OPTIMISER(
        10.0, "The embedding's rate is lr times this.", form="embedded"
    )
    anchor_lr_scale: float = OPTIMISER(32.0, "The anchors' rate is lr times this.", form="anchored")
    momentum: float = OPTIMISER(0.8, "Muon's momentum.")
    weight_decay: float = OPTIMISER(0.0, "Weight decay, as in AdamW.")
    warmup_steps: int = OPTIMISER(0, "Steps over which the rate rises linearly.")
    total_steps: int | None = OPTIMISER(
        None,
        "Steps over which the rate falls to zero. The default is the whole run, and in a Trainer "
        "the rate does not fall.",
        least=1,
    )
    schedule: str = OPTIMISER(
        "cosine",
        "The rate's fall is 'cosine' or 'linear', or the rate stays 'constant'.",
        choices=("cosine", "linear", "constant"),
    )
    clip: float | None = OPTIMISER(
        None, "A LocalNetwork's gradients are scaled down to this total norm.", has_flag=False
    )
    accumulate: int = OPTIMISER(
        1, "Batches whose mean gradient makes one step of a LocalNetwork.", least=1, has_flag=False
    )
    gradient_noise: float = OPTIMISER(
        0.0, "Each gradient value gets Gaussian noise of this size, relative to its own."
    )
    freeze: int = RUN(0, "The number of first layers that keep their weights and statistics.")
    seed: int = RUN(0, "The seed of every random draw.", check=check_seed)
    backend: str = KERNELS(
        "auto", "The kernels are 'triton', 'cpu' or PyTorch's, the 'reference'.", choices=BACKENDS
    )
    precision: str = KERNELS(
        "fp32",
        "Products are 'fp32'; on cpu also 'int16'; on triton also 'tf32', 'bf16' or 'fp16'. "
        "'auto' takes the fastest.",
        choices=PRECISIONS,
    )
    cuda_graph: bool = KERNELS(True, "A single GPU replays steps from a CUDA graph.")

    def __post_init__(self) -> None:
        if isinstance(self.loss, list | tuple | nn.ModuleList):
            object.__setattr__(self, "loss", check_functions("loss", self.loss))
        super().__post_init__()
        if self.clip == 0:
            raise ValueError("clip must be above 0")
        if self.momentum >= 1:
            raise ValueError(f"momentum must be under 1, found {self.momentum}")
        if self.feedback == "sign" and self.rule != "df-r":
            raise ValueError(f"feedback='sign' is for rule='df-r', not for rule={self.rule!r}")
        for name, value in NO_CASCADE.items():
            if self.cascade and getattr(self, name) == value:
                raise ValueError(f"cascade cannot go with {name}={value!r}, which needs every row")
        for name in ("cascade", "class_weights") if callable(self.loss) else ():
            if getattr(self, name) is not None:
                raise ValueError(f"{name} is for the built-in losses, and loss is a function")
        if self.smoothing > 1:
            raise ValueError(f"smoothing must be from 0 to 1, found {self.smoothing}")
        if self.smoothing and self.loss != "softmax":
            raise ValueError(f"smoothing is for loss='softmax', not for loss={self.loss!r}")

    def suited_to(self, architecture: Architecture, given: Collection[str]) -> "Options":
        """Gives batch norm enough values on small maps, in the options that were not ``given``.

        Without a pool, most channels of such a map are 0 in all of a group's positives, and batch
        norm would magnify a negative that is not by up to 316 times.
        """
        small = [s for s in architecture.layers if s.height * s.width <= SMALL_MAP]
        sparse = any(s.index and not architecture.layers[s.index - 1].pool for s in small)
        chosen: dict[str, Any] = {}
        if small and self.group_size and "group_size" not in given:
            chosen["group_size"] = max(self.group_size, SMALL_MAPS_GROUP)
        if sparse and not architecture.anchored and self.rule != "bp" and "norm" not in given:
            if "cascade" in given and self.cascade:
                raise ValueError(
                    "dense layers and maps of up to 2x2 need norm='all', which a cascade cannot "
                    "have: leave cascade out, or give norm='positives' all the same"
                )
            chosen |= {"norm": "all", "cascade": None}
        dense = not architecture.anchored and any(shape.dense for shape in architecture.layers)
        if dense and self.optimizer == "adam" and "lr" not in given:
            chosen["lr"] = min(self.lr, DENSE_RATE)
        return replace(self, **chosen)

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

    def cut_in(self, architecture: Architecture) -> int:
        """Returns the last layer that all rows go through."""
        tops = architecture.tops
        if self.cascade and self.cascade[0] >= len(tops):
            raise ValueError(
                f"the cascade's depth must be under the {len(tops)} blocks, not {self.cascade[0]}"
            )
        return tops[self.cascade[0] - 1 if self.cascade else -1]

    def rows_kept(self, rows: int) -> int:
        """Returns how many of an image's rows go on past the cut."""
        return min(rows, 1 + self.cascade[1]) if self.cascade else rows

    def negatives_in(self, architecture: Architecture) -> int:
        """Returns how many wrong labels an image gets once any ramp has ended."""
        return 0 if architecture.anchored else min(self.negatives, architecture.classes - 1)

    @property
    def decay_steps(self) -> int | None:
        """Returns the steps over which the rate falls to zero, if it does."""
        return None if self.schedule == "constant" else self.total_steps

    @property
    def projects(self) -> bool:
        """Tells whether gradients reach each lower layer directly, by DF-R's fixed matrices."""
        return self.rule == "df-r" and self.feedback == "fixed"

    def learns(self, parameter: str) -> bool:
        return parameter.startswith("head") or layer_of(parameter) >= self.freeze


def of_form(values: Mapping[str, Any], form: str, declared: Any = Options) -> dict[str, Any]:
    """Returns those of ``values`` that mean something in this form."""
    foreign = [each.name for each in options_of(declared).values() if each.form not in (None, form)]
    return {name: value for name, value in values.items() if name not in foreign}


def check_form(given: Mapping[str, Any], form: str, declared: Any) -> None:
    for name in sorted(given.keys() - of_form(given, form, declared).keys()):
        advice = f"leave it out, or take form={options_of(declared)[name].form!r}"
        raise ValueError(f"{name} has no meaning in the {form} form: {advice}")


def make_options(given: Mapping[str, Any], form: str, declared: Any = Options) -> Options:
    """Checks keywords for a network of this form. ``declared`` may have more than a step's."""
    declarations.check_names(declared, given)
    check_form(given, form, declared)
    losses = LOSSES[form]
    options = Options(**declarations.pick(Options, {"loss": losses[0], **given}))
    if options.loss not in losses and not callable(options.loss):
        raise ValueError(
            f"the {form} form has no loss={options.loss!r}: choose from {', '.join(losses)}"
        )
    return options
