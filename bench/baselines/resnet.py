"""Builds ResNet-18 and ResNet-50 (He et al., 2015) with torchvision's shapes, in stock PyTorch."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

from torch import Tensor, nn


def _conv_bn(inputs: int, outputs: int, size: int, stride: int = 1) -> list[nn.Module]:
    return [
        nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False),
        nn.BatchNorm2d(outputs),
    ]


class Basic(nn.Module):
    def __init__(self, inputs: int, width: int, stride: int) -> None:
        super().__init__()
        self.conv1, self.bn1 = _conv_bn(inputs, width, 3, stride)
        self.conv2, self.bn2 = _conv_bn(width, width, 3)
        self.skip = _skip(inputs, width, stride)

    def forward(self, x: Tensor) -> Tensor:
        y = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu_()))
        y += self.skip(x)
        return y.relu_()


class Bottleneck(nn.Module):
    def __init__(self, inputs: int, width: int, stride: int) -> None:
        super().__init__()
        self.conv1, self.bn1 = _conv_bn(inputs, width, 1)
        self.conv2, self.bn2 = _conv_bn(width, width, 3, stride)
        self.conv3, self.bn3 = _conv_bn(width, 4 * width, 1)
        self.skip = _skip(inputs, 4 * width, stride)

    def forward(self, x: Tensor) -> Tensor:
        y = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu_())).relu_()
        y = self.bn3(self.conv3(y))
        y += self.skip(x)
        return y.relu_()


def _skip(inputs: int, outputs: int, stride: int) -> nn.Module:
    same = (inputs, stride) == (outputs, 1)
    return nn.Identity() if same else nn.Sequential(*_conv_bn(inputs, outputs, 1, stride))


def units(depth: int, small_stem: bool = False) -> list[nn.Module]:
    """Returns the stem, and then each residual block. The small stem is the usual one for CIFAR: a
    3x3 convolution that keeps the image's size."""
    kind, counts, growth = {18: (Basic, (2, 2, 2, 2), 1), 50: (Bottleneck, (3, 4, 6, 3), 4)}[depth]
    stem = nn.Sequential(*_conv_bn(3, 64, *((3, 1) if small_stem else (7, 2))), nn.ReLU(True))
    found: list[nn.Module] = [stem if small_stem else stem.append(nn.MaxPool2d(3, 2, 1))]
    inputs = 64
    for stage, count in enumerate(counts):
        for index in range(count):
            found.append(kind(inputs, 64 << stage, 2 if stage and not index else 1))
            inputs = growth * 64 << stage
    return found


def head(depth: int, classes: int) -> nn.Module:
    features = {18: 512, 50: 2048}[depth]
    return nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(features, classes))


def cut(parts: Sequence[nn.Module], sizes: Sequence[int]) -> list[nn.Module]:
    """Joins consecutive parts into blocks of these sizes."""
    return [nn.Sequential(*parts[a:b]) for a, b in pairwise(accumulate(sizes, initial=0))]
