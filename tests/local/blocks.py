"""Small blocks as a user would write them."""

import torch
from torch import nn

import dfkernels

from ..ops.test_accelerate import Residual

SHAPE, CLASSES = (2, 7, 6), 4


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
