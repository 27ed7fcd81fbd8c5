"""Trains a perceptron of your own modules in the paper's form: python own_mlp.py [data] [epochs]

The images are 28x28 and grey, as MNIST's are.
"""

import sys

import torch
from torch import nn

import dfkernels

WIDTH = 256


def hidden():
    return nn.Sequential(nn.BatchNorm1d(WIDTH, affine=False), nn.Linear(WIDTH, WIDTH), nn.ReLU())


data = sys.argv[1] if len(sys.argv) > 1 else "mnist"
epochs = int(sys.argv[2]) if len(sys.argv) > 2 else 12
torch.manual_seed(0)
# The first block gets two channels, the image and the label's embedding, and halves their size.
first = nn.Sequential(nn.AvgPool2d(2), nn.Flatten(), nn.Linear(2 * 14 * 14, WIDTH), nn.ReLU())
net = dfkernels.LocalNetwork([first, hidden(), hidden()], (1, 28, 28), 10, form="embedded")
run = dfkernels.train(
    data, model=net, epochs=epochs, batch_size=64, lr=3e-3, warmup=0.05, schedule="linear", crop=1
)
print(f"accuracy {run.accuracy:.2%}")
