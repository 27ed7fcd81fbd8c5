"""What a run is asked for, and the data and the network that follow from it."""

import numbers
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Final

from .. import callbacks as hooks
from ..data import named, open_data, review
from ..data.labels import choose_classes
from ..data.splits import Indexed, Split
from ..method.step_options import Options, of_form
from ..network import Network
from . import recipes
from .run_settings import Settings, make_settings

PathLike = str | os.PathLike[str]
IN_MEMORY: Final = {"in_memory": True}  # what a run's settings say of data that they cannot name


@dataclass(frozen=True)
class Request:
    data: Any
    val: Any
    root: PathLike | None
    settings: Settings
    options: Options
    callbacks: list[hooks.Callback]
    recipe: str | None = None
    given: Mapping[str, Any] = field(default_factory=dict)  # what the user chose, over the recipe

    def describe(self, training: Split) -> dict[str, Any]:
        """As ``settings.json`` holds it."""

        def source(value: Any) -> Any:
            if value is None or isinstance(value, numbers.Real):
                return value and float(value)
            if isinstance(value, str | os.PathLike):
                return named.canonical(value) or str(Path(value).expanduser().absolute())
            return IN_MEMORY

        return {
            "data": source(self.data),
            "val": source(self.val),
            "root": self.root and source(Path(self.root)),
            "fingerprint": training.fingerprint(),
            "settings": of_form(asdict(self.settings), self.settings.form),
            "options": of_form(asdict(self.options), self.settings.form),
            "callbacks": hooks.describe(self.callbacks),
        }

    def seeing(self, training: Split) -> "Request":
        """With what its recipe chooses for this data."""
        if self.recipe is None:
            return self
        settings, options = make_settings(recipes.complete(self.given, self.recipe, training))
        return replace(self, settings=settings, options=options)


def open_splits(request: Request) -> tuple[Split, Split | None]:
    """Both with labels that index the training split's names."""
    settings, val = request.settings, request.val
    training, held_out = open_data(
        request.data, request.root, size=settings.image_size, **settings.reading
    )
    if len(present := training.labels.unique()) < 2:
        name = training.names[int(present)]
        raise ValueError(f"the training data has only one class ({name!r}); at least 2 are needed")
    training.relabel(choose_classes(training.names, settings.num_classes))
    if isinstance(val, numbers.Real):
        if not isinstance(training, Indexed):
            raise TypeError(
                "a share cannot be held out of a Dataset or DataLoader: give val its own"
            )
        training, held_out = training.hold_out(float(val))
    elif val is not None:
        main, test = open_data(val, request.root, training.input_shape, **settings.reading)
        held_out = test or main
    if held_out is not None:
        held_out.relabel(training.names, "validation labels")
    review.warn_before_training(training, held_out)
    return training, held_out


def make_network(training: Split, settings: Settings, options: Options) -> Network:
    if settings.crop >= min(training.input_shape[1:]):
        raise ValueError(
            f"crop={settings.crop} would move {training.input_shape} images out of view"
        )
    decode = settings.decode_layers
    net = Network(
        training.input_shape,
        len(training.names),
        settings.layers,
        form=settings.form,
        cells=settings.cells,
        block_size=settings.block_size,
        decode_layers=None if isinstance(decode, str) else decode,
        class_names=training.names,
        head=options.rule == "bp",
        shortcuts=options.projects if settings.shortcuts is None else settings.shortcuts,
        mirror=settings.mirror,
        seed=options.seed,
    )
    net.unit_range, net.binary = training.unit_range, training.binary
    return net
