"""Turns the keywords of ``train`` into the checked settings of a run and options of its steps.

A value comes from the first of these that has it: the caller, the recipe, the form's defaults, and
the defaults of ``Settings`` and ``Options``. Nothing below ``resolve`` looks at keywords again.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Final

from ..checks import declarations
from ..checks.declarations import DATA, KEEPING, KERNELS, METHOD, OPTIMISER, RUN, Checked, pick
from ..checks.values import check_choice, check_integer, check_share
from ..data.augment import PADDINGS
from ..data.published.catalogue import SAMPLE
from ..data.splits.base import Split
from ..data.table_options import Reading, TableOptions
from ..method import architecture
from ..method.layers import Conv, Dense, spell
from ..method.step_options import Options, check_functions, make_options, of_form
from ..network import LocalNetwork, Network
from . import recipes
from .job import DEFAULT_PARALLEL, PARALLEL

PathLike = str | os.PathLike[str]

# These replace the dataclasses' defaults when `train` runs the anchored form.
ANCHORED_DEFAULTS: Final = {"batch_size": 64, "lr": 3e-3, "warmup": 0.1, "schedule": "linear"}
# A keyword from the caller cancels the recipe's or the form's value for the one that it maps to.
_CANCELS: Final = {"warmup_steps": "warmup", "warmup": "warmup_steps"}
_CANCELS.update(block_size="window", feedback="window")
_PRECISION: Final = declarations.options_of(Options)["precision"]


def _check_flip(name: str, value: Any) -> Any:
    if not isinstance(value, bool) and value != "alternate":
        raise TypeError(f"{name} must be True, False or 'alternate', found {value!r}")
    return value


def _check_size(name: str, size: Any) -> tuple[int, ...]:
    sides = tuple(size) if isinstance(size, Iterable) else (size, size)
    if len(sides) != 2:
        raise ValueError(f"{name} must be a side or (height, width), found {size!r}")
    return tuple(check_integer(name, side, 1) for side in sides)


def _check_decoding(name: str, value: Any) -> str | tuple[int, ...]:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(check_integer(f"each of {name}", each, 0) for each in value)
    return check_choice(name, value, ["validation"])


def one_or_more(text: str) -> int | tuple[int, ...]:
    return int(text) if text.isdecimal() else declarations.integers(text)


def layer_list(text: str) -> str | tuple[int, ...]:
    return text if text == "validation" else declarations.integers(text)


def share_or_data(text: str) -> float | str:
    try:
        return text if os.path.exists(text) else float(text)
    except ValueError:
        return text


@dataclass(frozen=True, kw_only=True)
class Settings(TableOptions):
    """Holds what a run saves of ``train``'s keywords, besides the options of a step."""

    epochs: int = RUN(recipes.EPOCHS, "Passes over the training data.", least=1)
    batch_size: int = RUN(16, "Images per step. A DataLoader keeps its own batches.", least=1)
    layers: str | Sequence[Conv | Dense] = METHOD(
        architecture.DEFAULT_LAYERS,
        "These are widths, each with any of k5 or k1x7 for its kernel, s2, dw and p for a pool, or "
        "with fc, as '32k5s2,32dw,64p,128fc'; or a preset: 'default' or 'paper'.",
        check=lambda name, value: spell(value),
    )
    form: str = METHOD(
        architecture.DEFAULT_FORM,
        "The label is 'embedded' in the input, as in the paper, or 'anchored', which is faster.",
        choices=architecture.FORMS,
    )
    cells: int | None = METHOD(
        None,
        f"Cells along each side of the energy's grid: by default {architecture.CELLS}.",
        least=1,
        form="anchored",
    )
    block_size: int | Sequence[int] = METHOD(
        architecture.DEFAULT_BLOCK_SIZE,
        "Layers that share one loss, or a list of each block's size.",
        check=lambda name, value: architecture.check_block_size(value),
        parse=one_or_more,
    )
    decode_layers: Sequence[int] | str | None = METHOD(
        None,
        "These blocks choose the label: by default the upper half. 'validation' picks them on val.",
        check=_check_decoding,
        parse=layer_list,
    )
    shortcuts: bool | None = METHOD(
        None, "Weights start near the identity. By default only fixed feedback has that."
    )
    whiten: bool = METHOD(
        False, "The first layer starts by whitening the data. freeze=1 keeps it so."
    )
    ramp: float = METHOD(
        0.5,
        "The share of the run with fewer negatives, which keeps hard data from collapsing.",
        check=check_share,
        form="embedded",
    )
    warmup: float = OPTIMISER(
        0.0, "The share of the run over which the rate rises.", check=check_share
    )
    num_classes: int | None = DATA(
        None, "Labels are indices below this. Otherwise those that occur are classes.", least=2
    )
    signal: bool | None = DATA(
        None,
        "The data is signals of (rows, channels, length) or (rows, length), and not images. A "
        "network that is given decides this itself.",
    )
    features: bool = DATA(False, "The data is (rows, features), in no order, and not images.")
    image_size: int | Sequence[int] | None = DATA(
        None,
        "Image files are resized to this side, or two sides.",
        check=_check_size,
        parse=one_or_more,
    )
    crop: int = DATA(0, "Pixels of padding before a random crop.")
    rotate: float = DATA(0.0, "Images are rotated at random by up to this many degrees.")
    crop_padding: str = DATA(
        "zeros",
        "How crops and rotations are padded: 'zeros' takes each channel's median, which is zero "
        "after the input stage, and 'reflect' mirrors the image.",
        choices=PADDINGS,
    )
    flip: bool | str = DATA(
        False,
        "Half of the images are mirrored. With 'alternate', the halves take turns.",
        check=_check_flip,
    )
    mirror: bool = DATA(False, "Prediction scores an image together with its mirror image.")
    checkpoint_seconds: float = KEEPING(60.0, "The longest time between two checkpoints.")

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "cells", architecture.check_cells(self.form, self.cells))
        if self.features and self.signal:
            raise ValueError("signal=True and features=True exclude each other: give one")

    @property
    def reading(self) -> dict[str, Any]:
        """Returns the settings that say how to read the data."""
        return pick(Reading, vars(self)) | {"pixels": not (self.signal or self.features)}


@dataclass(frozen=True)
class Arguments(Checked):
    """Holds the rest of ``train``'s arguments, which no recipe chooses."""

    data: Any = SAMPLE
    _: KW_ONLY
    root: PathLike | None = DATA(None, "A named data set is in this folder, or goes there.")
    val: Any = KEEPING(
        None,
        "Each epoch is measured on this data, or this share of each class. The default is the "
        "data's held-out split.",
        parse=share_or_data,
    )
    out: PathLike | None = KEEPING(None, "The run's files go in this new folder.")
    callbacks: Iterable[Any] = KEEPING((), "These are called as the run goes on.", has_flag=False)
    progress: bool = KEEPING(
        True, "A progress bar is shown.", check=declarations.truth, has_flag=False
    )
    recipe: str | None = RUN(
        None,
        "'fast' chooses every setting from the data. 'embedded' is the paper's form, tuned, and "
        "'paper' its full size. A data set's name gives settings for it.",
        choices=recipes.NAMES,
    )
    init: Network | PathLike | None = RUN(
        None, "The run goes on from a copy of this network, which may gain classes."
    )
    model: Network | LocalNetwork | None = RUN(
        None, "This network is trained in place.", has_flag=False
    )
    metric: Any = KEEPING(
        None,
        "With heads, this function of the output and the targets gives a number, or a dict of "
        "them, to average over val. It may be a list, with one or None for each block.",
        check=lambda name, value: None if value is None else check_functions(name, value),
        has_flag=False,
    )
    distributed: bool | None = RUN(
        None,
        "Processes share the work. By default they do under torchrun.",
        check=declarations.truth,
        has_flag=False,
    )
    parallel: str = RUN(
        DEFAULT_PARALLEL, "Each process takes some 'data' or some 'layers'.", choices=PARALLEL
    )


@dataclass(frozen=True)
class TrainKeywords(Settings, Options, Arguments):
    """Is the signature of ``train``."""

    _: KW_ONLY
    precision: str = KERNELS("auto", _PRECISION.help, choices=_PRECISION.choices)


def merge(
    given: Mapping[str, Any], recipe: str | None, data: Split | None, on_gpu: bool = False
) -> dict[str, Any]:
    """Returns the caller's keywords, completed from the recipe and the form's defaults."""
    form = recipes.form_of(given, recipe)
    chosen = ANCHORED_DEFAULTS if form == "anchored" else {}
    chosen = chosen | {"precision": TrainKeywords.precision}
    chosen |= {"form": form, "layers": recipes.FOR_FEATURES} if given.get("features") else {}
    chosen = of_form(chosen | recipes.values_of(recipe, given, data, on_gpu), form, TrainKeywords)
    for name in given.keys() & _CANCELS.keys():
        chosen.pop(_CANCELS[name], None)
    if given.get("loss", "softmax") != "softmax":
        chosen.pop("smoothing", None)
    return {**chosen, **given}


def resolve(
    given: Mapping[str, Any],
    recipe: str | None = None,
    data: Split | None = None,
    on_gpu: bool = False,
) -> tuple[Settings, Options]:
    """Merges and checks the keywords."""
    given = merge(given, recipe, data, on_gpu)
    settings = Settings(**pick(Settings, given))
    return settings, make_options(given, settings.form, TrainKeywords)
