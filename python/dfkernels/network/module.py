"""The network: its parameters, its running statistics, and prediction."""

import numbers
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from ..checks import as_images, check_integer, check_pixels
from ..engines import scoring
from ..method import backpropagation, equations
from ..method.architecture import LayerShape, format_layers, parse_layers
from ..method.initial import draw_embedding, draw_layer


class Layer(nn.Module):
    """The tensors of ``relu(maxpool2?(conv3x3(normalise(x)) + bias))``."""

    running_mean: Tensor
    running_var: Tensor

    def __init__(self, shape: LayerShape, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.pool = shape.pool
        self.weight, self.bias = nn.Parameter(weight), nn.Parameter(bias)
        self.register_buffer("running_mean", torch.zeros(shape.in_channels))
        self.register_buffer("running_var", torch.ones(shape.in_channels))

    def extra_repr(self) -> str:
        return f"{self.weight.shape[1]}, {self.weight.shape[0]}, pool={self.pool}"


if TYPE_CHECKING:

    class Layers(nn.Module):
        def __init__(self, layers: Iterable[Layer]) -> None: ...
        def __getitem__(self, index: int) -> Layer: ...
        def __iter__(self) -> Iterator[Layer]: ...
        def __len__(self) -> int: ...

else:
    Layers = nn.ModuleList


class Network(nn.Module):
    """A stack of 3x3 convolutions that scores an image together with a label.

    Args:
        input_shape: (channels, height, width) of an image.
        num_classes: how many labels there are; at least 2.
        layers: widths, with ``p`` after each that pools, as in ``"32p,64,64p"``; or a preset,
            ``"default"`` or ``"paper"``.
        decode_layers: the layers whose goodness is summed to choose a label. The default is the
            upper half.
        class_names: a string or an integer for each class. The default is their indices.
        head: adds the linear head that ``rule="bp"`` trains. It then chooses the label.
        shortcuts: starts the weights in agreement with the feedback of ``rule="df-r"``.
            ``train`` sets it for that rule.
        seed: fixes the initial weights. Without it they come from PyTorch's global generator.
    """

    def __init__(
        self,
        input_shape: Sequence[int],
        num_classes: int,
        layers: str = "default",
        *,
        decode_layers: Iterable[int] | None = None,
        class_names: Iterable[str | int] | None = None,
        head: bool = False,
        shortcuts: bool = False,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self._shapes = parse_layers(layers, input_shape)
        first = self._shapes[0]
        self.input_shape = (first.in_channels - 1, first.height, first.width)
        self.num_classes = check_integer("num_classes", num_classes, 0)
        if self.num_classes < 2:
            raise ValueError(f"a classifier needs at least 2 classes, found {num_classes}")
        depth = len(self._shapes)
        self.decode_layers = range(depth // 2, depth) if decode_layers is None else decode_layers
        generator = None
        if seed is not None:
            generator = torch.Generator().manual_seed(check_integer("seed", seed, 0) % 2**63)
        self.embedding = nn.Parameter(draw_embedding(self.num_classes, first, generator))
        self.layers = Layers(Layer(s, *draw_layer(s, shortcuts, generator)) for s in self._shapes)
        self.head: nn.Linear | None = None
        if head:
            self._add_head()
        self._class_names: tuple[str | int, ...] | None = None
        if class_names is not None:
            self.class_names = class_names
        self._unit_range = True  # of the pixels that it was trained on

    @property
    def class_names(self) -> tuple[str | int, ...]:
        """The label that each index from ``predict`` stands for."""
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
        """The layers whose goodness is summed to choose a label."""
        return self._decode_layers

    @decode_layers.setter
    def decode_layers(self, indices: Iterable[int]) -> None:
        chosen = sorted({check_integer("each of decode_layers", index, 0) for index in indices})
        if not chosen or chosen[-1] >= len(self._shapes):
            raise ValueError(
                f"decode_layers must name layers from 0 to {len(self._shapes) - 1}, found {chosen}"
            )
        self._decode_layers = tuple(chosen)

    def forward(self, images: Tensor) -> Tensor:
        """Class scores (B, K) in stock PyTorch, for autograd and export. ``predict`` is faster."""
        if self.head is not None:
            return backpropagation.scores(self, images)
        labels = torch.arange(self.num_classes, device=images.device).expand(images.shape[0], -1)
        return equations.infer(self, images, labels)[..., list(self.decode_layers)].sum(dim=2)

    def goodness(self, images: Any, *, backend: str = "auto", precision: str = "fp32") -> Tensor:
        """The goodness (B, K, layers) of every label, with running statistics."""
        return scoring.goodness(self, self._checked(images), backend, precision)

    def predict(
        self,
        images: Any,
        *,
        backend: str = "auto",
        precision: str = "fp32",
        cascade: tuple[int, int] | None = None,
    ) -> Tensor:
        """The class index (B,) of each image.

        ``cascade=(depth, keep)`` scores every label through the first ``depth`` layers and only
        the best ``keep`` through the rest. That is faster and no longer exact.
        """
        return scoring.predict(self, self._checked(images), backend, precision, cascade)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one safetensors file, which :func:`dfkernels.load` opens."""
        from . import storage

        storage.write(Path(path).expanduser(), storage.Saved(self, {}))

    def extra_repr(self) -> str:
        return f"{self.input_shape}, {self.num_classes}, {self._text!r}"

    @property
    def _text(self) -> str:
        return format_layers(self._shapes)

    def _add_head(self) -> None:
        """It starts at zero, so it draws nothing and the layers start as they do for DF."""
        features, like = self._shapes[-1].size, self.embedding
        self.head = nn.Linear(features, self.num_classes, device="meta")
        self.head.weight = nn.Parameter(like.new_zeros(self.num_classes, features))
        self.head.bias = nn.Parameter(like.new_zeros(self.num_classes))

    def _checked(self, images: Any) -> Tensor:
        batch = as_images(images, self.input_shape)
        check_pixels(batch)
        return batch
