"""Trains each block by a supervised contrastive loss: python contrastive.py [root] [epochs]

The loss is that of Khosla et al. (arXiv:2004.11362), which Wang et al. (arXiv:2101.10832) put on
every block. Fashion-MNIST is in `root`, or goes there. It needs `pip install torchvision`.
"""

import sys

import torch
import torch.nn.functional as F
from torch import nn
from torchvision.datasets import FashionMNIST

import dfkernels


def contrastive(features, labels, temperature=0.1):
    itself, unit = (
        torch.eye(len(labels), dtype=torch.bool, device=labels.device),
        F.normalize(features),
    )
    odds = (unit @ unit.T / temperature).masked_fill(itself, -1e9).log_softmax(dim=1)
    alike = (labels[:, None] == labels) & ~itself
    return -((odds * alike).sum(dim=1) / alike.sum(dim=1).clamp(min=1)).mean()


def neighbours_agree(features, labels):
    """Returns how often an image's nearest neighbour in its batch has its label."""
    likeness = (F.normalize(features) @ F.normalize(features).T).fill_diagonal_(-2)
    return (labels[likeness.argmax(dim=1)] == labels).float().mean()


def block(inputs, outputs):
    convolution = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2))


def head(channels):
    return nn.Sequential(nn.AdaptiveAvgPool2d(3), nn.Flatten(), nn.Linear(9 * channels, 64))


root, epochs = sys.argv[1] if sys.argv[1:] else "data", int(sys.argv[2]) if sys.argv[2:] else 3
splits = (FashionMNIST(root, train, download=True) for train in (True, False))
data, val = ((each.data[:, None] / 255, each.targets) for each in splits)
torch.manual_seed(0)
blocks, heads = [block(1, 16), block(16, 32), block(32, 64)], [head(16), head(32), head(64)]
run = dfkernels.train(
    data,
    model=dfkernels.LocalNetwork(blocks, heads=heads),
    loss=contrastive,
    window=1,
    val=val,
    metric=neighbours_agree,
    epochs=epochs,
    batch_size=128,
)
print(f"nearest-neighbour accuracy {run.history[-1]['metric']:.1%}")
