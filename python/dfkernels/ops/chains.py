"""Runs the modules that are known to be a chain of their children, with the links fused.

Those are ``nn.Sequential`` and the ResNets of torchvision and timm. Nothing is traced, so any other
``forward`` runs as its author wrote it.
"""

import operator
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Final, NamedTuple

from torch import Tensor, nn

from . import layers
from .functional import ACTIVATIONS, constant_when_compiled

_ACTIVATIONS: Final[dict[type, str]] = {
    nn.ReLU: "relu",
    nn.ReLU6: "relu6",
    nn.SiLU: "silu",
    nn.Hardswish: "hardswish",
}


class Shortcut(NamedTuple):
    """Stands for adding the chain's input, after its ``downsample`` if it has one."""

    downsample: nn.Module | None


def _torchvision_basic(m: Any) -> list[Any]:
    return [m.conv1, m.bn1, m.relu, m.conv2, m.bn2, Shortcut(m.downsample), m.relu]


def _torchvision_bottleneck(m: Any) -> list[Any]:
    narrow = [m.conv1, m.bn1, m.relu, m.conv2, m.bn2, m.relu]
    return [*narrow, m.conv3, m.bn3, Shortcut(m.downsample), m.relu]


def _torchvision_resnet(m: Any) -> list[Any]:
    stages = [m.layer1, m.layer2, m.layer3, m.layer4]
    return [m.conv1, m.bn1, m.relu, m.maxpool, *stages, m.avgpool, _flatten, m.fc]


def _timm_basic(m: Any) -> list[Any]:
    first = [m.conv1, m.bn1, m.drop_block, m.act1, m.aa]
    return [*first, m.conv2, m.bn2, m.se, m.drop_path, Shortcut(m.downsample), m.act2]


def _timm_bottleneck(m: Any) -> list[Any]:
    narrow = [m.conv1, m.bn1, m.act1, m.conv2, m.bn2, m.drop_block, m.act2, m.aa]
    return [*narrow, m.conv3, m.bn3, m.se, m.drop_path, Shortcut(m.downsample), m.act3]


_FORWARDS: Final[dict[str, Callable[[Any], list[Any]]]] = {
    "torchvision.models.resnet.BasicBlock": _torchvision_basic,
    "torchvision.models.resnet.Bottleneck": _torchvision_bottleneck,
    "torchvision.models.resnet.ResNet": _torchvision_resnet,
    "timm.models.resnet.BasicBlock": _timm_basic,
    "timm.models.resnet.Bottleneck": _timm_bottleneck,
}
# Those are the forward passes of the versions that start so. Any other runs as it is written.
_VERSIONS: Final = {"torchvision": ("0.26.", "0.27.", "0.28.", "0.29."), "timm": ("1.0.",)}


@constant_when_compiled
def _known_name(kind: Any) -> str | None:
    """Returns a class's key in ``_FORWARDS``, unless someone has replaced its forward pass."""
    if (name := f"{kind.__module__}.{kind.__qualname__}") not in _FORWARDS:
        return None
    library, file = name.partition(".")[0], sys.modules[kind.__module__].__file__
    passes = kind.forward, getattr(kind, "_forward_impl", kind.forward)
    own = all(hasattr(each, "__code__") and each.__code__.co_filename == file for each in passes)
    return name if own and sys.modules[library].__version__.startswith(_VERSIONS[library]) else None


def _flatten(x: Tensor) -> Tensor:
    return x.flatten(1)


def _is_sequential(module: Any) -> bool:
    return isinstance(module, nn.Module) and type(module).forward is nn.Sequential.forward


def _opened(links: Iterable[Any]) -> list[Any]:
    """Puts the links of each plain ``nn.Sequential`` in its place, and leaves out identities."""
    found = []
    for each in links:
        calls_forward = _is_sequential(each) and type(each).__call__ is nn.Module.__call__
        if calls_forward and layers.CHOICE in vars(each) and layers.is_stock(each):
            found += _opened(each)
        elif not (type(each) is nn.Identity and layers.is_stock(each)):
            found.append(each)
    return found


def links_of(module: Any) -> list[Any] | None:
    """Returns what a call of the module would run in turn, or None if that is not known."""
    if _is_sequential(module):
        return _opened(module)
    name = _known_name(type(module))
    return _opened(x for x in _FORWARDS[name](module) if x is not None) if name else None


def fused_at(links: Sequence[Any], index: int) -> tuple[int, int]:
    """Returns how many links one kernel can replace from here on, and their activation. They are a
    batch norm, alone or with an activation, or with a shortcut and a ReLU."""
    if not layers.is_ours(links[index], nn.BatchNorm2d) or layers.why_not(links[index]):
        return 0, 0
    adds = index + 1 < len(links) and isinstance(links[index + 1], Shortcut)
    after = links[index + 1 + adds] if index + 1 < len(links) else None
    name = _ACTIVATIONS.get(type(after)) if not adds or type(after) is nn.ReLU else None
    bounds = getattr(after, "min_val", 0), getattr(after, "max_val", 6)
    if name is None or not layers.is_stock(after) or bounds != (0, 6):
        return 1, 0
    return 2 + adds, ACTIVATIONS[name]


def run(links: Sequence[Any], given: Any) -> Any:
    x, index, residual = given, 0, None
    while index < len(links):
        link, (count, activation) = links[index], fused_at(links, index)
        shortcut = links[index + 1] if count == 3 else link
        if isinstance(shortcut, Shortcut) and residual is None:
            residual = given if shortcut.downsample is None else shortcut.downsample(given)
        kernels = layers.batch_norm_kernels(link, x, residual) if count else None
        after = links[index + count] if count < min(3, len(links) - index) else None
        if not kernels:
            x, count = operator.iadd(x, residual) if isinstance(link, Shortcut) else link(x), 1
        elif (y := layers.convolve(after, x, link, activation)) is not None:
            x, count = y, count + 1
        else:
            x = layers.normalise(link, x, kernels, residual, activation)
        index += count
    return x
