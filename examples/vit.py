"""Trains a vision transformer by local losses: python vit.py [root] [epochs]

Fashion-MNIST is in `root`, or goes there. It needs `pip install torchvision`.
"""

import sys

import torch
import torch.nn.functional as F
from torch import nn

import dfkernels


class Patches(nn.Module):
    def __init__(self, width, tokens):
        super().__init__()
        self.embed = nn.Conv2d(1, width, kernel_size=4, stride=4)
        self.places = nn.Parameter(0.2 * torch.randn(tokens, width))

    def forward(self, images):
        return self.embed(images).flatten(2).mT + self.places


class Head(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.norm, self.linear = nn.LayerNorm(width), nn.Linear(width, 10)

    def forward(self, tokens):
        return self.linear(self.norm(tokens).mean(dim=1))


def vit(depth=6, width=64, tokens=49):
    settings = {"dropout": 0.0, "activation": "gelu", "batch_first": True, "norm_first": True}
    layers = [nn.TransformerEncoderLayer(width, 4, 4 * width, **settings) for _ in range(depth)]
    blocks = [nn.Sequential(Patches(width, tokens), layers[0]), *layers[1:]]
    return dfkernels.LocalNetwork(blocks, heads=[Head(width) for _ in blocks])


def accuracy(scores, labels):
    return (scores.argmax(dim=1) == labels).float().mean()


SETTINGS = {"loss": F.cross_entropy, "metric": accuracy, "batch_size": 64, "warmup": 0.1}

if __name__ == "__main__":
    from torchvision.datasets import FashionMNIST

    root, epochs = sys.argv[1] if sys.argv[1:] else "data", int(sys.argv[2]) if sys.argv[2:] else 3
    splits = (FashionMNIST(root, train, download=True) for train in (True, False))
    data, val = ((each.data[:, None] / 255, each.targets) for each in splits)
    torch.manual_seed(0)
    run = dfkernels.train(data, model=vit(), val=val, epochs=epochs, lr=3e-3, **SETTINGS)
    print(f"accuracy {run.history[-1]['metric']:.1%}")
