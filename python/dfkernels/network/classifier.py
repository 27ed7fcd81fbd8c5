"""Holds what every kind of network offers: its classes, prediction, saving and export."""

import copy
import math
import numbers
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, Final

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .. import checks
from ..checks import as_images, check_integer, check_number, check_scores
from ..checks.doubts import allowing
from ..checks.scale import scale_binary
from ..data import unlabelled
from ..data.table_options import Reading
from ..device_copy import on_host
from ..input_stage import NAME, InputStage, are_initial
from ..method.architecture import Architecture
from ..method.model import mirrored
from . import hub, restoring, storage
from .export import write_onnx

# In PyTorch's modules, images are taken a few at a time, so that no output is larger than this.
MOST_VALUES: Final = 4 << 20
EMBEDDED_TEMPERATURE: Final = 0.05  # for each block: a quarter of the default margin


class Classifier(nn.Module, ABC):
    """Is the base of :class:`Network` and :class:`LocalNetwork`.

    Every method that takes ``images`` takes an array or a tensor of them, the path of an image or
    of a folder, a Pillow image, or a list of paths or Pillow images. Files are prepared as in
    training, and those of a folder come in the order of their names.
    """

    embedding: nn.Parameter | None
    head: nn.Linear | None
    _decode_layers: tuple[int, ...] = ()
    _temperature: float | None = None
    allow: str | Iterable[str] = ()
    """This names what the network takes all the same, as ``allow`` does in :func:`train`."""

    def __init__(
        self,
        architecture: Architecture,
        decode_layers: Iterable[int] | None,
        class_names: Iterable[str | int] | None,
        mirror: bool,
    ) -> None:
        super().__init__()
        self.architecture = architecture
        self.input_shape, self.num_classes = architecture.given_shape, architecture.classes
        depth = len(architecture.tops)
        self.decode_layers = range(depth // 2, depth) if decode_layers is None else decode_layers
        self._class_names: tuple[str | int, ...] | None = None
        if class_names is not None:
            self.class_names = class_names
        self.head, self.mirror = None, bool(mirror)
        self.stage = InputStage(pixels=architecture.takes_images)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """The stage's table is no buffer, or a cast to 16 bits would round its offsets away."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.stage.table is not None:
            destination[prefix + NAME] = self.stage.table

    def _load_from_state_dict(self, state: Any, prefix: str, *more: Any) -> None:
        if (table := state.pop(prefix + NAME, None)) is not None:
            if table.shape != (3, self.input_shape[0]) or not table.isfinite().all():
                raise ValueError(f"{NAME} must be finite, and of shape (3, {self.input_shape[0]})")
            self.stage = replace(self.stage, table=table.to("cpu", torch.float32, copy=True))
        elif f"{prefix}layers.0.running_mean" in state:  # those statistics are of plain values
            self.stage = replace(self.stage, table=None)
        super()._load_from_state_dict(state, prefix, *more)

    @property
    def form(self) -> str:
        return self.architecture.form

    @property
    def class_names(self) -> tuple[str | int, ...]:
        """Returns the label that each index from ``predict`` stands for."""
        return self._class_names or tuple(range(self.num_classes))

    @class_names.setter
    def class_names(self, given: Iterable[str | int]) -> None:
        names = tuple(int(n) if isinstance(n, numbers.Integral) else n for n in given)
        if isinstance(given, str) or not all(isinstance(name, str | int) for name in names):
            raise TypeError(f"class_names must be strings or integers, found {given!r}")
        if not len(names) == len(set(map(str, names))) == self.num_classes:
            raise ValueError(f"class_names must be {self.num_classes} distinct names: {names}")
        self._class_names = names

    @property
    def decode_layers(self) -> tuple[int, ...]:
        """Returns the blocks whose goodness is summed to choose a label."""
        return self._decode_layers

    @decode_layers.setter
    def decode_layers(self, indices: Iterable[int]) -> None:
        chosen = sorted({check_integer("each of decode_layers", index, 0) for index in indices})
        count = len(self.architecture.tops)
        if not chosen or chosen[-1] >= count:
            what = "layers" if count == len(self.architecture.layers) else "blocks"
            raise ValueError(f"decode_layers must name {what} from 0 to {count - 1}, not {chosen}")
        if tuple(chosen) != self._decode_layers:
            self._decode_layers, self._temperature = tuple(chosen), None

    @property
    def temperature(self) -> float | None:
        """Returns what ``predict_proba`` divides the scores by, or None if it was never fitted.
        ``train`` fits it on held-out images, and other ``decode_layers`` clear it."""
        return self._temperature

    @temperature.setter
    def temperature(self, value: float | None) -> None:
        if value is not None and not check_number("temperature", value):
            raise ValueError("temperature must be above 0")
        self._temperature = value and float(value)

    def forward(self, images: Any) -> Tensor:
        """Returns class scores (B, K) through the modules' own ``forward``, for autograd, hooks and
        export. It uses running statistics, and its largest score is ``predict``'s answer."""
        if not isinstance(images, Tensor):
            images = self._over(images, lambda each: each)
        elif not (images.is_floating_point() and images.shape[1:] == self.architecture.input_shape):
            images = as_images(images, self.architecture.input_shape, self.stage.pixels)
        pixels = self._pixels(scale_binary(images) if self.stage.binary else images)
        return mirrored(self._class_scores, pixels, self.mirror)

    @on_host
    def goodness(self, images: Any, *, backend: str = "auto", precision: str = "fp32") -> Tensor:
        """Returns the goodness (B, K, blocks) of every label, with running statistics."""
        if self.head is not None:
            raise ValueError("a network with a head has no goodness: call it for its scores")
        return self._over(images, lambda batch: self.measure(batch, backend, precision))

    @on_host
    def predict(
        self,
        images: Any,
        *,
        backend: str = "auto",
        precision: str = "fp32",
        cascade: tuple[int, int] | None = None,
    ) -> Tensor:
        """Returns the class index (B,) of each image. ``class_names`` says what it stands for.

        ``cascade=(depth, keep)`` scores every label through the first ``depth`` blocks and only
        the best ``keep`` through the rest. That is faster and no longer exact. It is for a
        :class:`Network` in the embedded form.
        """
        return self._over(images, lambda batch: self._predict(batch, backend, precision, cascade))

    @on_host
    def predict_proba(
        self, images: Any, *, backend: str = "auto", precision: str = "fp32"
    ) -> Tensor:
        """Returns each class's probability (B, K): the softmax of the scores over ``temperature``.

        Without a temperature, they are in the right order but are not calibrated.
        """
        scores = self._over(images, lambda batch: self._scores(batch, backend, precision))
        usual = 1 if self.architecture.anchored else EMBEDDED_TEMPERATURE
        usual = usual * len(self.decode_layers) if self.head is None else 1
        return (scores / (self.temperature or usual)).softmax(dim=1)

    @on_host
    @torch.no_grad()
    def features(self, images: Any, block: int = -1, *, labels: Any = None) -> Tensor:
        """Returns a block's output, through the modules' own ``forward``.

        In the embedded form it depends on the label that is embedded. That is the predicted one,
        unless ``labels`` (B,) are given.
        """
        depth = len(self.architecture.tops)
        if check_integer("block", block, -depth) >= depth:
            raise ValueError(f"block must be under the network's {depth}, found {block}")
        batch = self._over(images, lambda each: each)
        embeds = self.embedding is not None and self.head is None
        if labels is not None and not embeds:
            raise ValueError("labels have no meaning here: this network's input holds no label")
        if labels is None:
            labels = self._predict(batch, "auto", "fp32", None) if embeds else [0] * len(batch)
        checks.check_label_range(labels := checks.as_labels(labels, len(batch)), self.num_classes)
        parts, size = [], self._rows_at_once()
        for some, rows in zip(batch.split(size), labels.split(size), strict=True):
            pixels = self._pixels(some)
            outputs = self._outputs(pixels, rows.to(pixels.device)[:, None])
            parts.append(next(islice(outputs, block % depth, None)).to(batch.device))
        found = torch.cat(parts)
        return found.squeeze(2) if self.architecture.signal and found.ndim == 4 else found

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one safetensors file, which :func:`dfkernels.load` opens."""
        storage.write(Path(path).expanduser(), self.as_saved())

    def save_pretrained(self, folder: str | os.PathLike[str]) -> None:
        """Writes a folder in the Hugging Face layout: ``model.safetensors``, ``config.json`` and,
        if there is none, a ``README.md``. ``huggingface_hub.upload_folder`` publishes it."""
        hub.write(Path(folder).expanduser(), self.as_saved())

    @classmethod
    def from_pretrained(
        cls,
        name: str | os.PathLike[str],
        *,
        blocks: Iterable[nn.Module] | None = None,
        heads: restoring.Heads = None,
        **options: Any,
    ) -> Self:
        """Opens such a folder or, with the ``hub`` extra, a repository of that name.

        ``blocks`` and ``heads`` are as for :func:`dfkernels.load`. Other keywords, such as
        ``revision``, go to ``huggingface_hub.hf_hub_download``.
        """
        net: Self = restoring.open_as(cls, hub.find(name, **options), blocks, heads)
        return net

    @on_host
    def export(self, path: str | os.PathLike[str]) -> None:
        """Writes an ONNX file from ``images`` (B, C, H, W), in the training data's units, to
        ``scores`` (B, K), with ``class_names`` in its metadata. It needs the ``onnx`` extra."""
        metadata = {k: getattr(self, k) for k in ("class_names", "temperature")}
        metadata["unit_range"] = self.stage.unit_range
        write_onnx(self._plain_copy(), self.input_shape, metadata, Path(path).expanduser())

    @abstractmethod
    def _outputs(self, pixels: Tensor, labels: Tensor) -> Iterator[Tensor]:
        """Yields each block's output for the (images, rows) labels, with the rows flattened."""

    @abstractmethod
    def _block_goodness(self, block: int, h: Tensor) -> Tensor:
        """Returns the goodness of one block's output: of each row, or of each image and class."""

    @abstractmethod
    def measure(self, batch: Tensor, backend: str, precision: str) -> Tensor:
        """Returns the goodness (B, K, blocks), or the scores (B, K, 1) of a head."""

    @abstractmethod
    def as_saved(self) -> storage.SavedNetwork: ...

    @abstractmethod
    def _input_moments(self) -> Tensor:
        """Returns the mean and the variance (2, channels) of the training data, after the stage."""

    @property
    def reading(self) -> dict[str, Any]:
        """Returns what the network settles about how its data is read."""
        signal, images = self.architecture.signal, self.architecture.takes_images
        kind = {"signal": signal, "features": not (signal or images)}
        return kind | {"pixels": self.stage.pixels, "columns": self.stage.columns}

    @property
    def scoring_blocks(self) -> list[int]:
        """Returns the columns of ``measure`` that choose a label. A head is the only one."""
        return list(self.decode_layers) if self.head is None else [0]

    def is_untrained(self) -> bool:
        return self.stage.table is None and are_initial(*self._input_moments())

    def check_scale(self, batch: Tensor, what: str = "the input") -> None:
        self.stage.check_scale(batch, self._input_moments, what)

    def _arguments(self) -> dict[str, Any]:
        """Returns those that both kinds of network take."""
        names = "input_shape", "num_classes", "form", "decode_layers", "class_names", "mirror"
        cells = self.architecture.layers[0].cells or None
        return {"cells": cells} | {name: getattr(self, name) for name in names}

    def _plain_copy(self) -> nn.Module:
        return copy.deepcopy(self)

    def _predict(self, batch: Tensor, backend: str, precision: str, cascade: Any) -> Tensor:
        if cascade is not None:
            raise ValueError("cascade is for a Network: a LocalNetwork scores every label")
        return self._scores(batch, backend, precision).argmax(dim=1)

    def _scores(self, batch: Tensor, backend: str, precision: str) -> Tensor:
        goodness = self.measure(batch, backend, precision)
        return check_scores(goodness[..., self.scoring_blocks].sum(dim=2))

    def _class_scores(self, pixels: Tensor) -> Tensor:
        labels = torch.arange(self.num_classes, device=pixels.device)
        return self._label_goodness(pixels, labels)[..., self.scoring_blocks].sum(dim=2)

    def _label_goodness(self, pixels: Tensor, labels: Tensor) -> Tensor:
        """Returns the goodness (B, labels, blocks). Only the embedded form looks at ``labels``."""
        images = pixels.shape[0]
        outputs = self._outputs(pixels, labels.expand(images, -1))
        if self.head is not None:
            return self.head(list(outputs)[-1].flatten(1))[..., None]
        scores = (self._block_goodness(*each) for each in enumerate(outputs))
        return torch.stack([each.reshape(images, -1) for each in scores], dim=2)

    @torch.no_grad()
    def _measure_in_modules(self, batch: Tensor) -> Tensor:
        """Does ``measure`` in bounded memory, for any number of images and classes."""
        rows, parts = self._rows_at_once(), []
        embeds = self.embedding is not None and self.head is None
        labels = torch.arange(self.num_classes if embeds else 1)

        def score(pixels: Tensor) -> Tensor:
            chunks = labels.to(pixels.device).split(rows)
            return torch.cat([self._label_goodness(pixels, some) for some in chunks], dim=1)

        for some in batch.split(max(1, rows // len(labels))):
            parts.append(mirrored(score, self._pixels(some), self.mirror).to(batch.device))
        return torch.cat(parts)

    def _rows_at_once(self) -> int:
        return max(1, MOST_VALUES // self._widest_row())

    def _widest_row(self) -> int:
        return max(math.prod(self.input_shape), *(each.size for each in self.architecture.layers))

    def _pixels(self, batch: Tensor) -> Tensor:
        like = next(self.parameters())
        return self.stage(batch.to(like.device), like.dtype)

    def _batches(self, images: Any) -> Iterator[Tensor]:
        if unlabelled.are_pictures(images):
            shape = self.architecture.input_shape
            return unlabelled.read_pictures(images, Reading(shape=shape, **self.reading))
        return iter([images])

    def _over(self, images: Any, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Checks the images and applies a function to them. Files are read a batch at a time."""
        results = []
        with allowing(self.allow):
            for given in self._batches(images):
                checks.check_pixels(batch := self.stage.read(given, self.architecture.input_shape))
                self.check_scale(batch)
                results.append(function(batch))
        return results[0] if len(results) == 1 else torch.cat(results)
