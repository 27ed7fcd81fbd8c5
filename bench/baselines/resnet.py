"""Cuts torchvision's ResNet-18 and ResNet-50 (He et al., 2015) into parts."""

import sys
from collections.abc import Sequence
from itertools import accumulate, pairwise
from types import ModuleType
from typing import Any

from torch import nn


def from_torchvision(name: str, classes: int = 10, small_stem: bool = False) -> Any:
    """The small stem is the usual one for CIFAR: a 3x3 convolution that keeps the image's size."""
    # torchvision's compiled operators do not load beside every build of PyTorch. None is needed.
    sys.modules.setdefault("torchvision._meta_registrations", ModuleType("none"))
    from torchvision.models import get_model

    model = get_model(name, num_classes=classes)
    if small_stem:
        model.conv1, model.maxpool = nn.Conv2d(3, 64, 3, padding=1, bias=False), nn.Identity()
    return model


def units(depth: int) -> list[nn.Module]:
    """Returns the stem, and then each residual block."""
    model = from_torchvision(f"resnet{depth}")
    stem = nn.Sequential(model.conv1, model.bn1, model.relu, model.maxpool)
    return [stem, *model.layer1, *model.layer2, *model.layer3, *model.layer4]


def head(depth: int, classes: int) -> nn.Module:
    features = {18: 512, 50: 2048}[depth]
    return nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(features, classes))


def cut(parts: Sequence[nn.Module], sizes: Sequence[int]) -> list[nn.Module]:
    """Joins consecutive parts into blocks of these sizes."""
    return [nn.Sequential(*parts[a:b]) for a, b in pairwise(accumulate(sizes, initial=0))]
