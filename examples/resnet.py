"""Trains a ResNet-18 from scratch, in four local blocks: python resnet.py [data] [epochs]

The images are in colour, of ten classes. It needs `pip install torchvision`.
"""

import sys

import torch
from torch import nn
from torchvision.models import resnet18

import dfkernels

data = sys.argv[1] if len(sys.argv) > 1 else "cifar10"
epochs = int(sys.argv[2]) if len(sys.argv) > 2 else 10
torch.manual_seed(0)
model = resnet18()
stem = model.conv1, model.bn1, model.relu, model.maxpool
blocks = [nn.Sequential(*stem, model.layer1), model.layer2, model.layer3, model.layer4]
net = dfkernels.LocalNetwork(blocks, (3, 32, 32), 10, form="anchored", cells=2)
run = dfkernels.train(data, model=net, epochs=epochs, batch_size=128, flip=True)
print(f"accuracy {run.accuracy:.1%}")
