"""Defines ``Learner``. ``template/learner.cpp`` keeps the same books on a device."""

import math
import os
import threading
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from .. import backends
from ..backends.operands import Launch
from ..checks import check_integer, check_pixels, check_scores
from ..checks.arrays import as_tensor
from ..checks.declarations import check_names, options_of
from ..device_copy import on_host
from ..engines.backend_choice import choose_backend
from ..engines.fused.binding import bind_kernels
from ..engines.fused.faults import error_of
from ..engines.fused.workspace import load_pixels
from ..input_stage import InputStage
from ..method.architecture import BY_CLASS
from ..method.draws import draw_bits
from ..method.equations import EPSILON
from ..method.model import Model
from ..method.step_options import Options
from ..network import Network, load, storage
from ..network.classifier import as_saved
from ..network.module import take_classes
from ..trainer import habits
from . import export
from . import options as declared
from .options import LearnerOptions
from .program import ASLEEP, EMPTY, Normalise, Pass, Program


class Learner:
    """Trains a :class:`Network` in place, one sample at a time, on a stream of any length.

    It normalises by running statistics, and steps on the mean gradient of a few samples. The
    network holds a running average of the weights, which is what predicts. The keywords are in
    ``docs/device.md``: ``replay``, ``spare_classes``, ``lr``, ``window``, ``freeze``,
    ``accumulate``, ``optimizer`` and a few more.
    """

    @on_host
    def __init__(self, net: Network, **keywords: Any) -> None:
        check_names(LearnerOptions, keywords)
        self.net, self._options = net, LearnerOptions(**keywords)
        _check_fits(net, self._options, keywords)
        model = habits.trainable_model(net, Options(freeze=self._options.freeze))
        habits.warn_of_hooks(net)
        self._backend = choose_backend(model, self._options.backend, "fp32")
        if not self._backend.fused:
            raise backends.BackendUnavailableError("a Learner needs the fused kernels")
        self._kernels = bind_kernels(self._backend, model, range(len(model.layers)))
        self._names = _with_spare_names(net.class_names, self._options.spare_classes)
        average = _with_spare_rows(model.map(Tensor.detach), len(self._names))
        self._program = program = Program(
            average, net.decode_layers, self._options, net.num_classes
        )
        self._counts, self._lock = program.counts.numpy(), threading.Lock()
        self._learning, self._predicting, self._stepping = (
            self._bind(each()) for each in (program.learning, program.predicting, program.stepping)
        )
        self._tick = [*self._kernels.launches(program.state.step_state)]
        net.temperature = None  # it would not stay calibrated
        self._show_classes()

    @property
    def backend(self) -> str:
        return self._backend.name

    @on_host
    def learn(self, sample: Any, label: int) -> None:
        """Learns from one sample, which has the network's ``input_shape``. The label is a class's
        index, and ``net.num_classes`` takes the next spare class. Bad input changes nothing."""
        with self._lock:
            pixels, classes, label = self._pixels(sample), int(self._counts[0]), _index(label)
            if label > min(classes, len(self._names) - 1):
                spare = f", or {classes} for a new one" if classes < len(self._names) else ""
                raise ValueError(
                    f"label is {label}, but the classes are 0 to {classes - 1}{spare}"
                    + ". A new one needs spare_classes" * (not spare)
                )
            if label == classes:
                self._wake(int(self._scores(pixels).argmax()))
            self._take(pixels, label)
            if self._options.replay:
                self._rehearse(label, self._remember(pixels, label))

    @on_host
    def predict(self, sample: Any) -> int:
        """Returns the index of one sample's class."""
        with self._lock:
            return int(self._scores(self._pixels(sample)).argmax())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one file, which :meth:`load` resumes and :func:`dfkernels.load` opens."""
        with self._lock:
            storage.write(Path(path).expanduser(), self._saved())

    @classmethod
    @on_host
    def load(cls, path: str | os.PathLike[str], *, backend: str = "auto") -> Self:
        """Resumes what :meth:`save` wrote, or ``df_save`` on a device."""
        saved = storage.read(path := Path(path).expanduser())
        if saved.learner is None:
            raise ValueError(f"{path} holds no Learner: make one from dfkernels.load of it")
        net = load(path)
        net.to(backends.training_device(backend, torch.device("cpu")))
        with storage.naming_errors(path):
            spare = len(saved.arguments["class_names"]) - net.num_classes
            self = cls(net, **{**saved.learner, "spare_classes": spare, "backend": backend})
            for name, view in self._program.training().items():
                if (found := saved.training[name]).shape != view.shape:
                    raise ValueError(f"{name} has shape {tuple(found.shape)}")
                view.copy_(found)
            labels, pending = self._program.replay_labels, self._counts[2]
            if ((labels < EMPTY) | (labels >= net.num_classes)).any() or min(self._counts) < 0:
                raise ValueError("a count or a label is out of range")
            if pending >= self._options.batch:
                raise ValueError("more samples wait than make a step")
        return self

    @on_host
    def export(self, folder: str | os.PathLike[str]) -> None:
        """Writes a new folder of C and C++ that goes on from this state, with no Python. Its
        ``README.md`` says how to build it."""
        with self._lock:
            export.write(Path(folder).expanduser(), self._program, self._saved())

    def __reduce__(self) -> Any:
        raise TypeError("a Learner cannot be copied or pickled: use its save and Learner.load")

    def _saved(self) -> storage.SavedNetwork:
        self._check_unchanged()
        saved, program = as_saved(self.net), self._program
        own = {name: each for name, each in asdict(self._options).items() if name != "backend"}
        own["negatives"] = program.buffers.micro_batch.rows - 1  # or new classes would add some
        kept = [
            name
            for name, each in options_of(LearnerOptions).items()
            if each.form in (None, self.net.form)
        ]
        return replace(
            saved,
            arguments={
                **saved.arguments,
                "num_classes": len(self._names),
                "class_names": self._names,
            },
            weights=program.average.tensors(),
            training=program.training(),
            learner={name: each for name, each in own.items() if name in kept},
        )

    def _bind(self, ops: Pass) -> list[Launch]:
        launches: list[Launch] = []
        before = None
        for op in ops:
            if isinstance(op, Normalise):
                launches.append(self._normaliser(op))
            else:
                launches += self._kernels.launches(op, before)
                before = op
        return launches

    def _normaliser(self, op: Normalise) -> Callable[[], None]:
        used = slice(len(op.mean))
        (means, inverses, _), mean, variance = op.table[0, :, used], op.mean.data, op.variance.data
        measured = None if op.measured is None else tuple(op.measured[0, ::2, used])

        def normalise() -> None:
            if measured:
                rate, gap = (
                    1 / min(int(self._counts[1]) + 2, declared.STATISTICS_SPAN),
                    measured[0] - mean,
                )
                mean.add_(gap, alpha=rate)
                variance.lerp_(torch.addcmul(measured[1], gap, gap, value=1 - rate), rate)
            means.copy_(mean)
            torch.rsqrt(variance + EPSILON, out=inverses)

        return normalise

    def _show_classes(self) -> None:
        """Gives the network the classes that are awake, as views of the average."""
        tensors = self._program.average.tensors()
        rows = {name: each for name, each in tensors.items() if name.endswith(BY_CLASS)}
        take_classes(self.net, rows, self._names[: int(self._counts[0])])
        self._tensors = list(self.net.state_dict(keep_vars=True).values())
        self._marks = self._mark()

    def _mark(self) -> list[Any]:
        marks = [(each.data_ptr(), each._version) for each in self._tensors]
        return [*marks, self.net.decode_layers, self.net.mirror]

    def _check_unchanged(self) -> None:
        if self._mark() != self._marks:
            raise RuntimeError(
                "the network was changed or moved after its Learner was made: make a new Learner"
            )

    def _pixels(self, sample: Any) -> Tensor:
        """Checks a sample, and returns it as (1, C, H, W) in float32."""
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
        return self.net.stage(image)

    def _draw(self, position: int, count: int) -> int:
        return draw_bits(self._program.key, int(self._counts[1]), position) % count

    def _run(self, launches: list[Launch], pixels: Tensor, labels: list[int]) -> None:
        load_pixels(self._program.buffers.pixels, pixels, InputStage())
        self._program.buffers.labels.copy_(torch.tensor(labels))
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
                parts.append(program.buffers.goodness[decode, 0].sum(dim=0))
            return torch.cat(parts)[:classes]

        return check_scores(program.average.with_mirror(score, pixels))

    def _wake(self, nearest: int) -> None:
        """A new class starts as a copy of the one that its first sample is taken for."""
        for tensor in self._program.by_class():
            tensor.data[int(self._counts[0])] = tensor.data[nearest]
        self._counts[0] += 1
        self._show_classes()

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
        if self._counts[2] == self._options.batch:
            for launch in self._tick + self._stepping if program.copies else ():
                launch()
            span = min(1 + int(self._counts[1]) // 8, declared.AVERAGE_SPAN)
            for average, fast in program.averaged():
                average.data.lerp_(fast, min(1, self._options.batch / span))
            self._drop_sums()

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
            self._take(
                program.replay_samples[place, None].float(), int(program.replay_labels[place])
            )


def _index(label: Any) -> int:
    return check_integer(
        "label", label.item() if getattr(label, "shape", None) in ((), (1,)) else label, 0
    )


def _check_fits(net: Network, options: LearnerOptions, given: dict[str, Any]) -> None:
    if not isinstance(net, Network):
        raise TypeError(f"a Learner takes a Network, found {type(net).__name__}")
    if net.head is not None:
        raise ValueError("a network with a head was trained by rule='bp', which a Learner lacks")
    for name in given:
        if options_of(LearnerOptions)[name].form not in (None, net.form):
            raise ValueError(f"{name} has no meaning in the {net.form} form: leave it out")
    if net.num_classes + options.spare_classes > declared.MOST_CLASSES:
        raise ValueError(
            f"a Learner has at most {declared.MOST_CLASSES} classes, spare ones included"
        )
    if options.replay * math.prod(net.input_shape) > declared.MOST_REPLAY_VALUES:
        raise ValueError(
            f"replay={options.replay} would hold over {declared.MOST_REPLAY_VALUES} values"
        )


def _with_spare_names(names: tuple[str | int, ...], spare: int) -> tuple[str | int, ...]:
    """A spare class is named by its index, or by the next number that is free."""
    taken = set(map(str, names))
    free = [n for n in range(len(names), 2 * len(names) + spare) if str(n) not in taken]
    return *names, *free[:spare]


def _with_spare_rows(model: Model, classes: int) -> Model:
    grown = {}
    for name, tensor in model.tensors().items():
        if name.endswith(BY_CLASS):
            grown[name] = tensor.new_full((classes, *tensor.shape[1:]), ASLEEP * (tensor.ndim == 1))
            grown[name][: len(tensor)] = tensor
    architecture = replace(model.architecture, classes=classes)
    return replace(model.with_tensors(grown), architecture=architecture)
