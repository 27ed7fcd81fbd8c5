"""Measures a network on a split."""

from dataclasses import dataclass
from typing import Final

import torch

from .data.splits import Split
from .network import Network

BATCH_SIZE: Final = 2048


@dataclass(frozen=True)
class Evaluation:
    accuracy: float
    layer_accuracy: list[float]  # when that layer alone chooses the label
    separation: list[float]  # mean goodness of the true label, less that of the best wrong one


def evaluate_split(net: Network, split: Split, backend: str, precision: str) -> Evaluation:
    count, correct = 0, 0
    layer_correct = torch.zeros(len(net.layers), dtype=torch.float64)
    separation = torch.zeros_like(layer_correct)
    for images, labels in split.batches(BATCH_SIZE):
        goodness = net.goodness(images, backend=backend, precision=precision).cpu()
        labels = labels.cpu()
        count += len(labels)
        correct += int((goodness[..., list(net.decode_layers)].sum(2).argmax(1) == labels).sum())
        layer_correct += (goodness.argmax(dim=1) == labels[:, None]).sum(dim=0)
        true = torch.arange(len(labels)), labels
        separation += goodness[true].sum(dim=0)
        goodness[true] = -torch.inf
        separation -= goodness.amax(dim=1).sum(dim=0)
    return Evaluation(
        correct / count, (layer_correct / count).tolist(), (separation / count).tolist()
    )
