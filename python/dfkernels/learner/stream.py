"""Defines ``Learner``. ``template/learner.cpp`` keeps the same books on a device."""

import math
import os
import threading
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from .. import backends
from ..backends.operands import Launch
from ..checks import check_integer, check_pixels, check_scores
from ..checks.arrays import as_tensor
from ..checks.declarations import check_names
from ..checks.doubts import allowing
from ..data.labels import whole_number
from ..device_copy import as_array, on_host
from ..engines.backend_choice import choose_backend
from ..engines.fused.binding import bind_kernels
from ..engines.fused.faults import error_of
from ..engines.fused.workspace import load_pixels, statistics_loader
from ..input_stage import NAME, InputStage, as_floats
from ..method.architecture import BY_CLASS
from ..method.draws import draw_bits
from ..method.model import Model, mirrored
from ..method.step_options import Options, check_form, of_form
from ..network import Network, load, storage
from ..network.module import take_classes
from ..trainer import habits
from . import classes as adding
from . import export, inputs
from . import options as declared
from .options import LearnerOptions
from .program import ASLEEP, EMPTY, Keep, Normalise, Pass, Program

_AS_IT_IS = InputStage()


class Learner:
    """Trains a :class:`Network` in place, one sample at a time, on a stream of any length.

    It normalises by running statistics, and steps on the mean gradient of a few samples. The
    network holds a running average of the weights, which is what predicts. The keywords are in
    ``docs/device.md``: ``replay``, ``spare_classes``, ``labels``, ``lr``, ``freeze``,
    ``optimizer`` and a few more.
    """

    @on_host
    def __init__(self, net: Network, **keywords: Any) -> None:
        check_names(LearnerOptions, keywords)
        options = LearnerOptions(**keywords)
        _check_fits(net, options, keywords)
        is_new = bool((net.layers[-1].running_var == 1).all())
        if options.optimizer == "sgd" and options.lr is None and not is_new:
            options = replace(options, lr=declared.TRAINED_SGD_RATE)
        means = net.class_energies
        self._start(net, options, options.spare_names, is_new)
        if means is not None and (own := self._program.classes):
            blocks = means.split([x.features for x in net.architecture.layers if x.scored], dim=1)
            own.means[: len(means)] = torch.cat([blocks[k] for k in net.decode_layers], dim=1)
            own.seen[: len(means)] = adding.MEASURED

    def _start(self, net: Network, options: LearnerOptions, spare: list[Any], is_new: bool) -> None:
        self.net, self._options, self._spare = net, options, spare
        model = habits.trainable_model(net, Options(freeze=options.freeze))
        habits.warn_of_hooks(net)
        self._backend = choose_backend(model, options.backend, "fp32")
        if not self._backend.fused:
            raise backends.BackendUnavailableError("a Learner needs the fused kernels")
        self._kernels = bind_kernels(self._backend, model, range(len(model.layers)))
        average = _with_spare_rows(model.map(Tensor.detach), net.num_classes + len(spare))
        rows = 1 if net.form == "anchored" else min(1 + options.negatives, net.num_classes)
        self._program = program = Program(average, net.decode_layers, options, rows, is_new)
        self._counts, self._books = program.counts.numpy(), program.books.numpy()
        self._learning, self._predicting, self._stepping = (
            self._bind(each()) for each in (program.learning, program.predicting, program.stepping)
        )
        self._tick = [*self._kernels.launches(program.state.step_state)]
        self._lock, self._is_scale_checked = threading.Lock(), is_new
        first, colours = program.fast.layers[0], slice(net.input_shape[0])
        self._first_statistics = [as_array(x[colours, None, None]) for x in first[2:4]]
        net.temperature = None  # it would not stay calibrated
        self._show(net.class_names)

    @property
    def backend(self) -> str:
        return self._backend.name

    @on_host
    def learn(self, sample: Any, label: Any) -> None:
        """Learns from one sample, which has the network's ``input_shape``. The label is a class's
        index, and ``net.num_classes`` takes the next spare class. With ``labels="names"`` it is a
        name, and a new name does. Bad input changes nothing."""
        with self._lock:
            program, own, image = self._program, self._program.classes, self._read(sample)
            index, new_name = self._index_of(label)
            if new_name is not None:
                self._wake(new_name)
            if 0 < self._books[0] <= program.first_ranges.shape[2]:
                self._note_units(image)
            values = self.net.stage(image.to(program.average.device))
            if self._counts[1]:
                values = torch.as_tensor(inputs.bound(as_array(values), *self._first_statistics))
            steps = own is None or own.may_step(index, int(self._counts[0]))
            if steps:
                self._take(values, index)
            elif own:
                self._run(self._predicting, values, [index])
                own.add(index, stepped=False)
            if own and own.lessons[index]:
                own.fit(index, with_fast=new_name is not None or not steps)
            kept = self._remember(values, index) if self._options.replay else 0
            if steps and kept:
                self._rehearse(index, kept)

    @on_host
    def predict(self, sample: Any) -> Any:
        """Returns the index of one sample's class or, with ``labels="names"``, its name."""
        with self._lock:
            best = int(self._scores(self.net.stage(self._read(sample))).argmax())
            return self.net.class_names[best] if self._options.labels == "names" else best

    def save(self, path: str | os.PathLike[str], *, weights_only: bool = False) -> None:
        """Writes one file, which :meth:`load` resumes and :func:`dfkernels.load` opens.
        ``weights_only`` leaves out the optimiser's state and the replay memory."""
        with self._lock:
            storage.write(Path(path).expanduser(), self._saved(not weights_only))

    @classmethod
    @on_host
    def load(cls, path: str | os.PathLike[str], *, backend: str = "auto") -> Self:
        """Resumes what :meth:`save` wrote, or ``df_save`` on a device."""
        saved = storage.read(path := Path(path).expanduser())
        if saved.learner is None:
            raise ValueError(f"{path} holds no Learner: make one from dfkernels.load of it")
        net, self, found = load(path), cls.__new__(cls), saved.training
        net.to(backends.training_device(backend, torch.device("cpu")))
        with storage.naming_errors(path):
            options = LearnerOptions(**{"labels": "indices", **saved.learner, "backend": backend})
            spare = list(saved.arguments["class_names"][net.num_classes :])
            _check_fits(net, options, {})
            self._start(net, options, spare, found.get("first.ranges", torch.ones(0)).numel() > 0)
            self._program.stage.copy_(saved.weights.get(NAME, self._program.stage))
            for name, view in self._program.training().items():
                if found.get(name, view).shape != view.shape:
                    raise ValueError(f"{name} has shape {tuple(found[name].shape)}")
                view.copy_(found.get(name, view))
            labels, pending = self._program.replay_labels, self._counts[2]
            if ((labels < EMPTY) | (labels >= net.num_classes)).any() or min(self._counts) < 0:
                raise ValueError("a count or a label is out of range")
            if pending >= self._options.batch:
                raise ValueError("more samples wait than make a step")
        return self

    @on_host
    def export(self, folder: str | os.PathLike[str], name: str | None = None) -> None:
        """Writes a new folder of C and C++ that goes on from this state, with no Python. Its
        ``README.md`` says how to build it. A ``name`` such as "imu" gives ``imu.h`` and
        ``imu_learn``, in place of ``learner.h`` and ``df_learn``, so that several link together."""
        with self._lock:
            export.write(Path(folder).expanduser(), self._program, self._saved, name)

    def __reduce__(self) -> Any:
        raise TypeError("a Learner cannot be copied or pickled: use its save and Learner.load")

    def _saved(self, whole: bool = True) -> storage.SavedNetwork:
        self._check_unchanged()
        saved, program = self.net.as_saved(), self._program
        own = {name: each for name, each in asdict(self._options).items() if name != "backend"}
        own["negatives"] = program.buffers.micro_batch.rows - 1  # or new classes would add some
        names = _with_spare_names(self.net.class_names, self._spare)
        return replace(
            saved,
            arguments={**saved.arguments, "num_classes": len(names), "class_names": names},
            weights=program.weights(),
            training=program.training(whole),
            learner=of_form(own, self.net.form, LearnerOptions),
        )

    def _bind(self, ops: Pass) -> list[Launch]:
        launches: list[Any] = []
        before = None
        for op in ops:
            if isinstance(op, Normalise):
                launches.append(self._normaliser(op))
            elif isinstance(op, Keep):
                scale = len(op.features) ** -0.5
                launches.append(partial(torch.mul, op.energy, scale, out=op.features))
            else:
                launches += self._kernels.launches(op, before)
                before = op
        return launches

    def _normaliser(self, op: Normalise) -> Callable[[], None]:
        used, load = slice(len(op.mean)), statistics_loader(op.table, op.mean, op.variance)
        mean, variance = as_array(op.mean), as_array(op.variance)
        measured = None if op.measured is None else tuple(as_array(op.measured[0, ::2, used]))

        def normalise() -> None:
            if measured:
                age = int(self._counts[1])  # the first sample sets them
                rate = 1 / min(age + 2, declared.STATISTICS_SPAN) if age else 1
                gap = measured[0] - mean
                mean[:] += rate * gap
                variance[:] += rate * (measured[1] + (1 - rate) * gap * gap - variance)
            load()

        return normalise

    def _show(self, names: Sequence[str | int]) -> None:
        """Gives the network these classes, which are awake, as views of the average."""
        tensors = self._program.average.tensors()
        take_classes(self.net, {k: x for k, x in tensors.items() if k.endswith(BY_CLASS)}, names)
        self._counts[0] = len(names)
        self._tensors = [*self.net.parameters(), *self.net.buffers()]
        self._marks = self._mark()

    def _mark(self) -> list[Any]:
        marks = [(each.data_ptr(), each._version) for each in self._tensors]
        return [*marks, self.net.decode_layers, self.net.mirror, self.net.stage]

    def _check_unchanged(self) -> None:
        if self._mark() != self._marks:
            raise RuntimeError(
                "the network was changed or moved after its Learner was made: make a new Learner"
            )

    def _read(self, sample: Any) -> Tensor:
        """Checks a sample, and returns it as (1, C, H, W)."""
        self._check_unchanged()
        shape, given = self.net.architecture.input_shape, as_tensor("sample", sample)
        is_batch = given.shape == (1, *self.net.input_shape)
        try:
            image = self.net.stage.read(given if is_batch else given[None], shape)
        except ValueError as error:
            if "shape" not in str(error):
                raise
            raise ValueError(
                f"sample has shape {tuple(given.shape)}, but one sample is {self.net.input_shape}"
            ) from None
        check_pixels(image)
        if not self._is_scale_checked:  # once is enough
            with allowing(self.net.allow):
                self.net.check_scale(image, "the sample")
            self._is_scale_checked = True
        return image

    def _index_of(self, label: Any) -> tuple[int, str | int | None]:
        """Returns a label's index and, if its class is new, the name for that."""
        names, meaning = self.net.class_names, self._options.labels
        label = label.item() if getattr(label, "shape", None) in ((), (1,)) else label
        if meaning == "names":
            label = label if isinstance(label, str) else check_integer("label", label, -(2**63))
            index = [*map(str, names), str(label)].index(str(label))
        else:
            index = check_integer("label", label, 0)
            if meaning is None and _are_other_numbers(names):
                raise ValueError(
                    f"the classes' names, such as {names[:3]}, are other numbers than their "
                    "indices: give the Learner labels='names' or labels='indices'"
                )
        if index < len(names):
            return index, None
        if index > len(names) or not self._spare:
            spare = f", or {len(names)} for a new one" * bool(self._spare)
            spare = spare or ". A new one needs spare_classes"
            known = f"the classes are 0 to {len(names) - 1}"
            raise ValueError(f"label is {label!r}, but {known}{spare}")
        return index, label if meaning == "names" else _with_spare_names(names, self._spare)[index]

    def _note_units(self, image: Tensor) -> None:
        program, stage = self._program, self.net.stage
        self._books[0] -= 1
        ranges = program.first_ranges[..., : inputs.FIRST_SAMPLES - self._books[0]]
        inputs.note_units(program.stage, ranges, as_floats(image.cpu(), torch.float32))
        self.net.stage = replace(stage, table=program.stage.clone())
        self._marks = self._mark()

    def _draw(self, position: int, count: int) -> int:
        return draw_bits(self._program.key, int(self._counts[1]), position) % count

    def _run(self, launches: list[Launch], pixels: Tensor, labels: list[int]) -> None:
        load_pixels(self._program.buffers.pixels, pixels, _AS_IT_IS)
        self._program.buffers.labels.copy_(torch.from_numpy(np.array(labels)))
        for launch in launches:
            launch()

    def _scores(self, pixels: Tensor) -> Tensor:
        program, classes = self._program, int(self._counts[0])
        rows, decode = program.buffers.micro_batch.rows, list(program.decode)

        def score(view: Tensor) -> Tensor:
            parts = []
            for first in [0] if self.net.form == "anchored" else range(0, classes, rows):
                labels = [min(first + row, classes - 1) for row in range(rows)]
                self._run(self._predicting, view, labels)
                parts.append(torch.as_tensor(as_array(program.buffers.goodness)[decode, 0].sum(0)))
            return torch.cat(parts)[:classes]

        return check_scores(mirrored(score, pixels, program.average.mirror))

    def _wake(self, name: str | int) -> None:
        """A new class starts as the mean of the others, which hardly ever wins."""
        count, own = int(self._counts[0]), self._program.classes
        if own:  # its lessons count, so that a young class never holds up a new one
            known = (own.seen + own.lessons)[:count]
        else:
            kept = self._program.replay_labels
            known = kept[kept != EMPTY].bincount(minlength=count).numpy()
        if self._counts[1] >= declared.TRAINED_AGE and known.min() < adding.LEAST:
            room = "" if own else f", with replay={adding.LEAST * (count + 1)} or more"
            raise ValueError(
                f"a new class would wipe out old ones, such as "
                f"{self.net.class_names[known.argmin()]!r}, of which the learner has no memory: "
                f"first learn {adding.LEAST} samples of each{room}"
            )
        for tensor in self._program.by_class():
            tensor.data[count] = tensor.data[:count].mean(dim=0)
        if own:
            own.lessons[count] = adding.LESSONS
        del self._spare[0]
        self._show((*self.net.class_names, name))

    def _take(self, pixels: Tensor, label: int) -> None:
        program, (classes, age, _) = self._program, self._counts.tolist()
        first, distinct = self._draw(0, classes - 1), 1 + age // declared.SAMPLES_A_NEGATIVE
        places = range(program.buffers.micro_batch.rows - 1)
        wrong = [(label + 1 + (first + k % distinct) % (classes - 1)) % classes for k in places]
        self._run(self._tick * (not program.copies) + self._learning, pixels, [label, *wrong])
        if code := int(fault := program.state.step_state.fault):
            fault.zero_()
            self._drop_sums()
            raise error_of(code)
        self._counts[1:] += 1
        if own := program.classes:
            own.add(label, stepped=True)
        if self._counts[2] == self._options.batch:
            for launch in self._tick + self._stepping if program.copies else ():
                launch()
            span = min(1 + int(self._counts[1]) // 8, declared.AVERAGE_SPAN)
            for average, fast in program.averaged():
                average.data.lerp_(fast, min(1, self._options.batch / span))
            self._drop_sums()
        for young in own.lessons.nonzero()[0] if own and (age + 1) % adding.RECENT == 0 else ():
            own.fit(int(young), with_fast=False)  # type: ignore[union-attr]

    def _drop_sums(self) -> None:
        self._counts[2] = 0
        for each in self._program.sums():
            each.zero_()

    def _remember(self, pixels: Tensor, label: int) -> int:
        """Keeps a sample, in place of one of the largest class or, among equals, of its own. It
        returns how many are kept."""
        labels = self._program.replay_labels.numpy()
        place = kept = int((labels != EMPTY).sum())
        if kept == len(labels):
            counts = torch.bincount(self._program.replay_labels, minlength=label + 1)
            largest = label if counts[label] == counts.max() else int(counts.argmax())
            place = (labels == largest).nonzero()[0][self._draw(1, int(counts[largest]))]
        labels[place], self._program.replay_samples[place] = label, pixels[0]
        return min(kept + 1, len(labels))

    def _rehearse(self, label: int, kept: int) -> None:
        """The more one class fills the stream, the more of the memory it takes to balance it."""
        program, recent = self._program, self._program.recent_labels.numpy()
        count = int((recent == label).sum())
        recent[:] = [*recent, label][1:]
        for _ in range(count):
            place = self._draw(2, kept)
            sample = program.replay_samples[place, None].float()
            self._take(sample, int(program.replay_labels[place]))


@lru_cache(maxsize=16)
def _are_other_numbers(names: tuple[str | int, ...]) -> bool:
    numbers = [whole_number(str(name)) for name in names]
    return None not in numbers and numbers != list(range(len(names)))


def _check_fits(net: Network, options: LearnerOptions, given: dict[str, Any]) -> None:
    if not isinstance(net, Network):
        raise TypeError(f"a Learner takes a Network, found {type(net).__name__}")
    if net.head is not None:
        raise ValueError("a network with a head was trained by rule='bp', which a Learner lacks")
    check_form(given, net.form, LearnerOptions)
    if net.num_classes + len(options.spare_names) > (most := declared.MOST_CLASSES):
        raise ValueError(f"a Learner has at most {most} classes, spare ones included")
    if options.replay * math.prod(net.input_shape) > (most := declared.MOST_REPLAY_VALUES):
        raise ValueError(f"replay={options.replay} would hold over {most} values")


def _with_spare_names(names: Sequence[str | int], spare: Sequence[Any]) -> tuple[str | int, ...]:
    """A spare class with no name of its own, or one that is taken, gets the next free number."""
    found, taken = list(names), set(map(str, names))
    for name in spare:
        while name is None or str(name) in taken:
            name = name + 1 if isinstance(name, int) else len(found)
        found.append(name)
        taken.add(str(name))
    return tuple(found)


def _with_spare_rows(model: Model, classes: int) -> Model:
    grown = {}
    for name, tensor in model.tensors().items():
        if name.endswith(BY_CLASS):
            grown[name] = tensor.new_full((classes, *tensor.shape[1:]), ASLEEP * (tensor.ndim == 1))
            grown[name][: len(tensor)] = tensor
    architecture = replace(model.architecture, classes=classes)
    return replace(model.with_tensors(grown), architecture=architecture)
