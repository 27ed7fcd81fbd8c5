"""Holds a network's architecture and tensors without the ``nn.Module``, for the engines."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..input_stage import InputStage
from .architecture import Architecture, LayerShape


class LayerTensors(NamedTuple):
    weight: Tensor
    bias: Tensor
    running_mean: Tensor
    running_var: Tensor
    anchors: Tensor | None = None  # these two at the top of a block, in the anchored form
    offsets: Tensor | None = None


@dataclass(frozen=True)
class Model:
    architecture: Architecture
    embedding: Tensor | None
    layers: Sequence[LayerTensors]
    head: tuple[Tensor, Tensor] | None = None  # the weight and bias that ``rule="bp"`` trains
    mirror: bool = False  # scores are the mean of an image's and its mirror image's
    stage: InputStage = field(default_factory=InputStage)

    @property
    def shapes(self) -> tuple[LayerShape, ...]:
        return self.architecture.layers

    @property
    def device(self) -> torch.device:
        return self.layers[0].weight.device

    @property
    def dtype(self) -> torch.dtype:
        return self.layers[0].weight.dtype

    def tensors(self) -> dict[str, Tensor]:
        """Returns the tensors by their names in ``Network.state_dict``."""
        named = {"embedding": self.embedding}
        for index, layer in enumerate(self.layers):
            named |= {f"layers.{index}.{name}": each for name, each in layer._asdict().items()}
        named |= zip(("head.weight", "head.bias"), self.head or (), strict=False)
        return {name: each for name, each in named.items() if each is not None}

    def parameters(self) -> dict[str, Tensor]:
        return {name: each for name, each in self.tensors().items() if "running_" not in name}

    def addresses(self, layers: range) -> list[int]:
        """Returns the addresses of some layers' tensors, which show if one was replaced."""
        parts = [[self.embedding] * (0 in layers), *self.layers[layers.start : layers.stop]]
        return [id(self.stage.table)] + [x.data_ptr() for xs in parts for x in xs if x is not None]

    def with_tensors(self, named: Mapping[str, Tensor]) -> "Model":
        """Returns the model with some of its tensors replaced."""
        get, fields = (self.tensors() | dict(named)).get, LayerTensors._fields
        prefixes = (f"layers.{index}." for index in range(len(self.layers)))
        layers = [LayerTensors._make(get(prefix + name) for name in fields) for prefix in prefixes]
        head: Any = self.head and (get("head.weight"), get("head.bias"))
        return replace(self, embedding=get("embedding"), layers=layers, head=head)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Model":
        return self.with_tensors({name: change(each) for name, each in self.tensors().items()})


def mirrored(score: Callable[[Tensor], Tensor], images: Tensor, mirror: bool) -> Tensor:
    """Scores the images and, with ``mirror``, averages with their mirror images."""
    return (score(images) + score(images.flip(3))) / 2 if mirror else score(images)
