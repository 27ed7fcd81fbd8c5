"""Small blocks as a user would write them."""

import torch
import torch.nn.functional as F
from torch import nn

import dfkernels

SHAPE, CLASSES = (2, 7, 6), 4


class Residual(nn.Module):
    def __init__(self, inputs, outputs, stride=1):
        super().__init__()
        self.conv1, self.bn1 = (
            nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False),
            nn.BatchNorm2d(outputs),
        )
        self.conv2, self.bn2 = (
            nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False),
            nn.BatchNorm2d(outputs),
        )
        self.relu, self.downsample = nn.ReLU(inplace=True), None
        if (inputs, stride) != (outputs, 1):
            self.downsample = nn.Sequential(
                nn.Conv2d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm2d(outputs)
            )

    def forward(self, x):
        out = self.bn2(self.conv2(self.relu(self.bn1(self.conv1(x)))))
        out += x if self.downsample is None else self.downsample(x)
        return F.relu(out)


def make_blocks(form, dropout=0.0, seed=0):
    torch.manual_seed(seed)
    channels = SHAPE[0] + (form == "embedded")
    return [
        nn.Sequential(
            nn.Conv2d(channels, 16, 3, padding=1, bias=False), nn.BatchNorm2d(16), nn.ReLU()
        ),
        Residual(16, 16),
        Residual(16, 32, 2),
        nn.Sequential(nn.Flatten(), nn.Dropout(dropout), nn.Linear(32 * 4 * 3, 9), nn.Tanh()),
    ]


def make_net(form, blocks=None, **more):
    cells = {"cells": 2} if form == "anchored" else {}
    net = dfkernels.LocalNetwork(
        blocks or make_blocks(form), SHAPE, CLASSES, form=form, seed=0, **cells, **more
    )
    for each in (*net.anchors, *net.offsets):  # at zero, they would pass no gradient
        each.data.normal_(generator=torch.Generator().manual_seed(1))
    return net


def batch(form, count=5):
    images = torch.rand(count, *SHAPE, generator=torch.Generator().manual_seed(2))
    labels = torch.arange(count) % CLASSES
    wrong = (labels[:, None] + torch.tensor([1, 2])) % CLASSES
    return images, labels, wrong if form == "embedded" else None
