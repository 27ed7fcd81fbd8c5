"""What a run is asked for, and the data and the network that follow from it."""

import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Final

from .. import callbacks as hooks
from ..data import named, open_data, review
from ..data.labels import choose_classes
from ..data.splits import Indexed, Split
from ..method.step_options import Options, of_form
from ..network import Network
from . import inheritance, recipes
from .run_settings import Settings, make_settings

PathLike = str | os.PathLike[str]
IN_MEMORY: Final = {"in_memory": True}  # what a run's settings say of data that they cannot name


@dataclass(frozen=True)
class Request:
    data: Any
    settings: Settings
    options: Options
    val: Any = None
    root: PathLike | None = None
    callbacks: Sequence[hooks.Callback] = ()
    recipe: str | None = None
    given: Mapping[str, Any] = field(default_factory=dict)  # what the user chose, over the recipe
    init: Network | None = None
    parallel: str = "data"

    @staticmethod
    def of(
        data: Any,
        given: Mapping[str, Any],
        recipe: str | None,
        init: Any,
        others: Sequence[str] = (),
        **more: Any,
    ) -> "Request":
        """From what a user passes to ``train``, which it checks."""
        if init is not None:
            init = inheritance.open_init(init)
            given = inheritance.settings_of(init, given)
        settings, options = make_settings(recipes.complete(given, recipe, None), others)
        if options.freeze and init is None:
            raise ValueError(
                "freeze needs init: layers that were never trained are not worth keeping"
            )
        return Request(data, settings, options, recipe=recipe, given=given, init=init, **more)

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
            "init": self.init is not None,
            "parallel": self.parallel,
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
    settings, val, init = request.settings, request.val, request.init
    shape, size = (init.input_shape, None) if init else (None, settings.image_size)
    training, held_out = open_data(request.data, request.root, shape, size, **settings.reading)
    if len(present := training.labels.unique()) < 2:
        name = training.names[int(present)]
        raise ValueError(f"the training data has only one class ({name!r}); at least 2 are needed")
    if init:
        inheritance.join_classes(init, training)
        inheritance.warn_of_gaps(init, training)
    else:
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


def make_network(request: Request, training: Split) -> Network:
    settings, options, init = request.settings, request.options, request.init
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
        class_names=training.names,
        head=options.rule == "bp" or bool(init and init.head),
        shortcuts=options.projects if settings.shortcuts is None else settings.shortcuts,
        mirror=settings.mirror,
        seed=options.seed,
    )
    net.unit_range, net.binary = training.unit_range, training.binary
    if init:
        inheritance.inherit(net, init, training, options.freeze)
    if decode is not None and not isinstance(decode, str):
        net.decode_layers = decode
    return net
