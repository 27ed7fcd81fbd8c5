"""Holds the configuration of a run, and opens the data and builds the network that it describes."""

import numbers
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Final

from .. import callbacks as hooks
from ..checks.declarations import pick
from ..data import open_data
from ..data.inspection import problems
from ..data.labels import choose_classes
from ..data.published import catalogue
from ..data.splits.base import IndexedSplit, Split
from ..input_stage import InputStage, moments_of
from ..method.step_options import SMALL_MAPS_GROUP, Options, of_form
from ..network import Classifier, LocalNetwork, Network, local, storage, whitening
from ..tasks import kind_of
from ..trainer import class_weights, habits
from . import own_model, warm_start
from .settings import Arguments, Settings, resolve

IN_MEMORY: Final = {"in_memory": True}  # what a run's settings say of data that they cannot name


@dataclass(frozen=True, kw_only=True)
class RunConfig(Arguments):
    settings: Settings
    options: Options
    init: Network | None = None
    given: Mapping[str, Any] = field(default_factory=dict)  # what the user chose, over the recipe
    chooses: bool = True  # a resumed run has its settings already
    version: int = storage.FORMAT_VERSION  # with which the run began

    @staticmethod
    def of(keywords: Mapping[str, Any]) -> "RunConfig":
        """Checks what a user passes to ``train``, and returns its configuration."""
        call = Arguments(**pick(Arguments, keywords))
        given = {name: value for name, value in keywords.items() if name not in vars(call)}
        recipe, init, model = call.recipe, call.init, call.model
        if model is not None:
            if init is not None:
                raise ValueError("init is copied and model is trained in place: give only one")
            given = own_model.settings_of(model, given, recipe)
        if call.metric is not None and (kind_of(model).owns_input or call.val is None):
            raise ValueError("metric needs a model with heads, and val to measure it on")
        if init is not None:
            init = warm_start.open_init(init)
            given = warm_start.settings_of(init, given)
        settings, options = resolve(given, recipe)
        if init is not None:
            habits.check_plain(init)
            if any(each.requires_grad for each in init.parameters()):  # or it was for prediction
                habits.trainable_model(init, options)
        if settings.decode_layers == "validation" and call.val is None:
            raise ValueError("decode_layers='validation' needs val, such as 0.1, not a test split")
        if options.freeze > settings.whiten and init is None and model is None:
            raise ValueError("freeze needs init: untrained layers are not worth keeping")
        call = replace(call, init=init, callbacks=hooks.as_callbacks(call.callbacks))
        return RunConfig(**vars(call), settings=settings, options=options, given=given)

    @property
    def folder(self) -> Path | None:
        return None if self.out is None else Path(self.out).expanduser()

    @property
    def reading(self) -> dict[str, Any]:
        """Returns how the data is read. Before format 5, every integer was a pixel."""
        given = self.init or self.model
        reading = self.settings.reading | ({"pixels": True} if self.version < 5 else {})
        return reading | (given.reading if given else {})

    def describe(self, fingerprint: str) -> dict[str, Any]:
        """Returns the contents of the run's ``settings.json``."""

        def source(value: Any) -> Any:
            if value is None or isinstance(value, numbers.Real):
                return value and float(value)
            if isinstance(value, str | os.PathLike):
                return catalogue.canonical(value) or str(Path(value).expanduser().absolute())
            return IN_MEMORY

        options = {k: IN_MEMORY if callable(v) else v for k, v in vars(self.options).items()}
        return {
            "metric": None if self.metric is None else IN_MEMORY,
            "data": source(self.data),
            "val": source(self.val),
            "root": self.root and source(Path(self.root)),
            "fingerprint": fingerprint,
            "settings": of_form(asdict(self.settings), self.settings.form, Settings),
            "options": of_form(options, self.settings.form),
            "init": self.init is not None,
            "model": self.model is not None,
            "parallel": self.parallel,
            "callbacks": hooks.describe(list(self.callbacks)),
        }

    def for_data(self, training: Any, on_gpu: bool) -> "RunConfig":
        """Fills in what the recipe, or else the device, chooses for this data."""
        if not self.chooses or isinstance(self.model, LocalNetwork):
            return self
        settings, options = resolve(self.given, self.recipe, training, on_gpu)
        return replace(self, settings=settings, options=options)

    def for_network(self, net: Classifier, training: Any) -> "RunConfig":
        """Fills in what depends on the network, and on the data's length and classes."""
        settings, options = self.settings, self.options
        if isinstance(net, Network) and self.chooses:
            options = options.suited_to(net.architecture, self.given)
            if options != self.options and not self.recipe and "batch_size" not in self.given:
                settings = replace(settings, batch_size=max(settings.batch_size, SMALL_MAPS_GROUP))
        steps = training.steps(settings.batch_size)
        if options.class_weights is not None:
            options = class_weights.resolve(options, net.class_names, training.counts().tolist())
        if options.rule == "bp" and not isinstance(net, Network):
            options = replace(options, window=None)
        total_steps = options.total_steps or settings.epochs * -(-steps // options.accumulate)
        warmup = options.warmup_steps or round(settings.warmup * total_steps)
        window = options.window_in(net.architecture)
        options = replace(options, total_steps=total_steps, warmup_steps=warmup, window=window)
        if isinstance(net, Network):
            settings = replace(settings, layers=net.architecture.text)
        return replace(self, settings=settings, options=options)


def open_splits(config: RunConfig) -> tuple[Split, Split | None]:
    """Returns the training and the held-out split, whose labels both index the training classes."""
    settings, val, init = config.settings, config.val, config.init
    given = init or config.model
    shape, size = (given.architecture.input_shape, None) if given else (None, settings.image_size)
    training, held_out = open_data(config.data, config.root, shape, size, **config.reading)
    if len(present := training.labels.unique()) < 2 and not init:
        raise ValueError(
            f"the training data has only one class ({training.names[int(present)]!r}); at least 2 "
            f"are needed{training.unread and '. '}{training.unread}"
        )
    if init:
        warm_start.join_classes(init, training)
        warm_start.check_no_gaps(init, training)
    elif config.model:
        own_model.match_classes(config.model, training)
    else:
        training.relabel(choose_classes(training.names, settings.num_classes))
    if isinstance(val, numbers.Real):
        if not isinstance(training, IndexedSplit):
            raise TypeError("a share cannot be held out of a Dataset or DataLoader: give val data")
        training, held_out = training.hold_out(float(val), config.version > 2)
    elif val is not None:
        # The column of splits is the training data's alone.
        reading = config.reading | {"split_column": None, "columns": training.columns}
        main, test = open_data(val, config.root, training.input_shape, **reading)
        held_out = test or main
    if held_out is not None:
        held_out.relabel(training.names, "validation labels")
    training.least_batch = local.least_batch(given)
    problems.check_before_training(training, held_out)
    if held_out and not init:  # which has warned of its own classes
        problems.warn_of_untrained_classes(training, held_out)
    return training, held_out


def make_network(config: RunConfig, training: Split, held_out: Split | None = None) -> Any:
    """Returns the network to train, which is a new one unless the run has a ``model``."""
    settings, options, init = config.settings, config.options, config.init
    shape = training.input_shape[:: 2 if settings.signal else 1]
    if settings.crop >= min(shape[1:]):
        raise ValueError(f"crop={settings.crop} would move {shape} images out of view")
    if settings.rotate and (settings.rotate > 180 or training.input_shape[1] == 1):
        raise ValueError(f"rotate={settings.rotate} is for images, and at most 180 degrees")
    if shape[1:] == (1, 1) and settings.form == "embedded" and config.chooses:
        raise ValueError(
            "features leave the embedded form one number to tell the labels apart by, which is too "
            "few: take form='anchored'"
        )
    decode = settings.decode_layers
    net: Any = config.model or Network(
        shape,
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
    net.class_names, net.mirror = training.names, settings.mirror
    net.temperature = None  # it would be stale
    net.allow = settings.allow
    _set_stage(net, config, training)
    if held_out is not None:
        moments = partial(moments_of, net.stage(training.sample()[0]))
        net.stage.check_scale(held_out.sample()[0], moments, "the held-out data")
    if settings.whiten:
        whitening.whiten_first_layer(net, training.sample()[0], frozen=options.freeze > 0)
    if init:
        warm_start.copy_weights(net, init, training, options.freeze)
    if decode is not None and not isinstance(decode, str):
        net.decode_layers = decode
    return net


def _set_stage(net: Any, config: RunConfig, training: Split) -> None:
    """Fits the input stage. A frozen layer keeps the one that its statistics belong to, and a
    user's own modules get their input as it is."""
    given, sample = config.init or config.model, training.sample()[0]
    if given and config.options.freeze and not given.is_untrained():
        given.check_scale(sample, "the data")
        net.stage = given.stage
        return
    stage = InputStage(None, config.reading["pixels"], training.binary, training.unit_range)
    stage = replace(stage, columns=tuple(training.columns))
    if isinstance(net, Network) and config.version >= 5:
        stage = stage.fitted(sample, net.architecture.takes_images)
        if not net.is_untrained():  # a user's model must still predict if the run is refused
            first, own = net.layers[0], slice(net.input_shape[0])
            stage.take_moments(net.stage, first.running_mean[own], first.running_var[own])
    net.stage = stage
