"""Defines the network, with its parameters, its running statistics and its predictions."""

import math
import numbers
import os
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from ..checks import as_images, check_integer, check_pixels
from ..checks.scale import MOST_COLOURS, Scale, is_binary, scale_of, warn_of_scale
from ..device_copy import on_host
from ..engines import inference
from ..method import backpropagation, equations
from ..method.architecture import (
    DEFAULT_BLOCK_SIZE,
    DEFAULT_FORM,
    DEFAULT_LAYERS,
    Architecture,
    LayerShape,
    make_architecture,
)
from ..method.initial import draw_model
from ..method.model import LayerTensors, Model
from . import storage
from .export import write_onnx


class Layer(nn.Module):
    """Holds the tensors of ``relu(maxpool2?(conv3x3(normalise(x)) + bias))``."""

    running_mean: Tensor
    running_var: Tensor
    anchors: nn.Parameter | None
    offsets: nn.Parameter | None

    def __init__(self, shape: LayerShape, tensors: LayerTensors) -> None:
        super().__init__()
        self.pool = shape.pool
        self.weight, self.bias = nn.Parameter(tensors.weight), nn.Parameter(tensors.bias)
        self.register_parameter("anchors", _parameter(tensors.anchors))
        self.register_parameter("offsets", _parameter(tensors.offsets))
        self.register_buffer("running_mean", tensors.running_mean)
        self.register_buffer("running_var", tensors.running_var)

    def extra_repr(self) -> str:
        return f"{self.weight.shape[1]}, {self.weight.shape[0]}, pool={self.pool}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name in ("anchors", "offsets"):  # the first release had neither
            state["_parameters"].setdefault(name, None)
        super().__setstate__(state)


def _parameter(tensor: Tensor | None) -> nn.Parameter | None:
    return None if tensor is None else nn.Parameter(tensor)


if TYPE_CHECKING:

    class Layers(nn.Module):
        def __init__(self, layers: Iterable[Layer]) -> None: ...
        def __getitem__(self, index: int) -> Layer: ...
        def __iter__(self) -> Iterator[Layer]: ...
        def __len__(self) -> int: ...

else:
    Layers = nn.ModuleList


class Network(nn.Module):
    """A stack of 3x3 convolutions that gives an image a goodness for each label.

    Args:
        input_shape: (channels, height, width) of an image.
        num_classes: how many labels there are; at least 2.
        layers: widths, with ``p`` after each that pools, as in ``"32p,64,64p"``; or a preset,
            ``"default"`` or ``"paper"``.
        form: ``"embedded"``, the paper's, takes the label as one more input channel.
            ``"anchored"`` has an anchor for each label in the goodness, and is many times faster.
        cells: the anchored form measures energy in a grid of up to this many cells a side (4).
        block_size: cuts the layers into blocks of this many, or of these sizes. Only a block's
            last layer has a goodness and a loss, so results go by block.
        decode_layers: the blocks whose goodness is summed to choose a label. The default is the
            upper half.
        class_names: a string or an integer for each class. The default is their indices.
        head: adds the linear head that ``rule="bp"`` trains. It then chooses the label.
        shortcuts: starts the weights near the identity, which agrees with the fixed feedback of
            ``rule="df-r"``. ``train`` sets it for that.
        mirror: scores each image together with its mirror image, in twice the time.
        seed: fixes the initial weights. Without it they come from PyTorch's global generator.
    """

    def __init__(
        self,
        input_shape: Sequence[int],
        num_classes: int,
        layers: str = DEFAULT_LAYERS,
        *,
        form: str = DEFAULT_FORM,
        cells: int | None = None,
        block_size: int | Iterable[int] = DEFAULT_BLOCK_SIZE,
        decode_layers: Iterable[int] | None = None,
        class_names: Iterable[str | int] | None = None,
        head: bool = False,
        shortcuts: bool = False,
        mirror: bool = False,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.architecture = architecture = make_architecture(
            input_shape, num_classes, layers, form, cells, block_size
        )
        self.input_shape, self.num_classes = architecture.input_shape, architecture.classes
        depth = len(architecture.tops)
        self.decode_layers = range(depth // 2, depth) if decode_layers is None else decode_layers
        seed = None if seed is None else check_integer("seed", seed, 0) % 2**63
        device = torch.get_default_device()
        # A seed gives the same weights on every device, since they are drawn on the CPU.
        with torch.device("meta" if device.type == "meta" else "cpu"):
            drawn = draw_model(architecture, shortcuts, seed).map(lambda tensor: tensor.to(device))
        self.embedding = _parameter(drawn.embedding)
        self.layers = Layers(map(Layer, architecture.layers, drawn.layers))
        self.head: nn.Linear | None = None
        if head:
            add_head(self)
        self._class_names: tuple[str | int, ...] | None = None
        if class_names is not None:
            self.class_names = class_names
        self.mirror = bool(mirror)
        # These say whether the training pixels lay within 0 to 1, and whether they were only the
        # integers 0 and 1.
        self.unit_range, self.binary = True, False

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
            raise ValueError(
                f"decode_layers must name {what} from 0 to {count - 1}, found {chosen}"
            )
        self._decode_layers = tuple(chosen)

    def forward(self, images: Tensor) -> Tensor:
        """Returns class scores (B, K) in stock PyTorch, for autograd and export. ``predict`` is
        faster."""
        model = model_of(self)
        if self.head is not None:
            return model.with_mirror(partial(backpropagation.scores, model), images)
        labels = torch.arange(self.num_classes, device=images.device).expand(images.shape[0], -1)
        goodness = model.with_mirror(partial(equations.infer, model, labels=labels), images)
        return goodness[..., list(self.decode_layers)].sum(dim=2)

    @on_host
    def goodness(self, images: Any, *, backend: str = "auto", precision: str = "fp32") -> Tensor:
        """Returns the goodness (B, K, blocks) of every label, with running statistics."""
        return inference.goodness(model_of(self), self._checked(images), backend, precision)

    @on_host
    def predict(
        self,
        images: Any,
        *,
        backend: str = "auto",
        precision: str = "fp32",
        cascade: tuple[int, int] | None = None,
    ) -> Tensor:
        """Returns the class index (B,) of each image.

        ``cascade=(depth, keep)`` scores every label through the first ``depth`` blocks and only
        the best ``keep`` through the rest. That is faster and no longer exact. It is for the
        embedded form.
        """
        model, decode = model_of(self), list(self.decode_layers)
        return inference.predict(model, decode, self._checked(images), backend, precision, cascade)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one safetensors file, which :func:`dfkernels.load` opens."""
        storage.write(Path(path).expanduser(), as_saved(self))

    @on_host
    def export(self, path: str | os.PathLike[str]) -> None:
        """Writes an ONNX file from ``images`` (B, C, H, W), floats from 0 to 1, to ``scores``
        (B, K), with ``class_names`` in its metadata. It needs the ``onnx`` extra."""
        metadata = {"class_names": self.class_names, "unit_range": self.unit_range}
        write_onnx(self, self.input_shape, metadata, Path(path).expanduser())

    def extra_repr(self) -> str:
        blocks, text = self.architecture.blocks, self.architecture.text
        more = f", form='anchored', cells={self.architecture.layers[0].cells}"
        more = more * self.architecture.anchored + f", block_size={blocks}" * (max(blocks) > 1)
        return f"{self.input_shape}, {self.num_classes}, {text!r}{more}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_shapes" in state:  # pickled by the first release
            shapes = state.pop("_shapes")
            state["architecture"] = Architecture(state["input_shape"], state["num_classes"], shapes)
            state["unit_range"] = state.pop("_unit_range")
            state["mirror"] = state["binary"] = False
        super().__setstate__(state)

    def _checked(self, images: Any) -> Tensor:
        batch = as_images(images, self.input_shape)
        check_pixels(batch)
        if self.binary and is_binary(batch):
            batch = batch * 255
        warn_of_scale(trained_scale(self), scale_of(batch), stacklevel=3)
        return batch


def model_of(net: Network) -> Model:
    """Returns a ``Model`` of the network's own tensors, which are not copied."""
    layers = [
        LayerTensors(*[getattr(layer, name) for name in LayerTensors._fields])
        for layer in net.layers
    ]
    head = None if net.head is None else (net.head.weight, net.head.bias)
    return Model(net.architecture, net.embedding, layers, head, net.mirror)


def trained_scale(net: Network) -> Scale:
    """Returns the scale of the training pixels, from the first layer's running statistics. Its
    spread is 0 if those were never measured."""
    first, colours = net.layers[0], net.input_shape[0]
    means, variances = first.running_mean[:colours].tolist(), first.running_var[:colours].tolist()
    unit_range = net.unit_range and colours <= MOST_COLOURS
    if not any(means) and set(variances) == {1}:
        return Scale(0, 0, unit_range)
    mean = fmean(means)
    variance = fmean(variances) + fmean((each - mean) ** 2 for each in means)
    return Scale(mean, math.sqrt(variance), unit_range)


def add_head(net: Network) -> None:
    """Adds the linear classifier that backpropagation trains. Its weights start at zero and use no
    random numbers, so the layers start the same with it as without."""
    features, like = net.architecture.layers[-1].size, net.layers[0].weight
    net.head = nn.Linear(features, net.num_classes, device="meta")
    net.head.weight = nn.Parameter(like.new_zeros(net.num_classes, features))
    net.head.bias = nn.Parameter(like.new_zeros(net.num_classes))


def as_saved(net: Network) -> storage.SavedNetwork:
    arguments = {
        "input_shape": net.input_shape,
        "num_classes": net.num_classes,
        "layers": net.architecture.text,
        "form": net.form,
        "cells": net.architecture.layers[0].cells or None,
        "block_size": net.architecture.blocks,
        "decode_layers": net.decode_layers,
        "class_names": net.class_names,
        "mirror": net.mirror,
        "head": net.head is not None,
    }
    return storage.SavedNetwork(arguments, net.state_dict(), net.unit_range, net.binary)
