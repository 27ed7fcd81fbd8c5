"""An architecture and its tensors: a network, as the parts below ``network`` see it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .architecture import Architecture, LayerShape


class LayerTensors(NamedTuple):
    weight: Tensor
    bias: Tensor
    running_mean: Tensor
    running_var: Tensor


@dataclass(frozen=True)
class Model:
    architecture: Architecture
    embedding: Tensor
    layers: Sequence[LayerTensors]
    head: tuple[Tensor, Tensor] | None = None  # the weight and bias that ``rule="bp"`` trains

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
        """By the names, and in the order, of ``Network.state_dict``."""
        named = {"embedding": self.embedding}
        for index, layer in enumerate(self.layers):
            named |= {f"layers.{index}.{name}": each for name, each in layer._asdict().items()}
        return named | dict(zip(("head.weight", "head.bias"), self.head or (), strict=False))

    def parameters(self) -> dict[str, Tensor]:
        return {name: each for name, each in self.tensors().items() if "running_" not in name}

    def addresses(self) -> list[int]:
        """They change when a tensor is replaced, which outdates all that was bound to it."""
        tensors = (each for part in ([self.embedding], *self.layers) for each in part)
        return [tensor.data_ptr() for tensor in tensors]

    def map(self, change: Callable[[Tensor], Tensor]) -> "Model":
        layers = [LayerTensors(*map(change, layer)) for layer in self.layers]
        head = self.head and (change(self.head[0]), change(self.head[1]))
        return Model(self.architecture, change(self.embedding), layers, head)
