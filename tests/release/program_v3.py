"""Holds the modules of the third release's files, whose pickles name them by this file's name."""

import torch.nn.functional as F
from torch import nn


class Unit(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.norm = nn.Conv2d(16, 16, 3, padding=1, bias=False), nn.BatchNorm2d(16)

    def forward(self, x):
        return F.relu(self.norm(self.conv(x)) + x)


def make_blocks(channels):
    stem = nn.Conv2d(channels, 16, 3, padding=1, bias=False), nn.BatchNorm2d(16), nn.ReLU()
    return [nn.Sequential(*stem), Unit(), nn.Sequential(nn.Flatten(), nn.Linear(1024, 6))]
