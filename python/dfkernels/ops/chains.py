"""Runs the modules that are known to be a chain of their children, with the links fused.

Those are ``nn.Sequential`` and the ResNets of torchvision and timm. Nothing is traced, so any other
``forward`` runs as its author wrote it.
"""

import operator
from collections.abc import Iterable, Sequence
from typing import Any, Final, NamedTuple

from torch import Tensor, nn

from . import layers
from .functional import ACTIVATIONS, constant_when_compiled

# These are the names that each class's code uses, in order. A version whose code has other names is
# not known. "downsample" stands for the shortcut's sum, and torchvision's blocks end in "relu".
_TORCHVISION: Final = {
    "BasicBlock": "conv1 bn1 relu conv2 bn2 downsample relu",
    "Bottleneck": "conv1 bn1 relu conv2 bn2 relu conv3 bn3 downsample relu",
    "ResNet": "conv1 bn1 relu maxpool layer1 layer2 layer3 layer4 avgpool torch flatten fc",
}
_TIMM: Final = {
    "BasicBlock": "conv1 bn1 drop_block act1 aa conv2 bn2 se drop_path downsample act2",
    "Bottleneck": "conv1 bn1 act1 conv2 bn2 drop_block act2 aa conv3 bn3 se drop_path "
    "downsample act3",
}
_KNOWN: Final = {"torchvision.models.resnet": _TORCHVISION, "timm.models.resnet": _TIMM}
_ACTIVATIONS: Final[dict[type, str]] = {
    nn.ReLU: "relu",
    nn.ReLU6: "relu6",
    nn.SiLU: "silu",
    nn.Hardswish: "hardswish",
}


class Shortcut(NamedTuple):
    """Stands for adding the chain's input, after its ``downsample`` if it has one."""

    downsample: nn.Module | None


@constant_when_compiled
def _names_in(kind: Any) -> tuple[str, ...] | None:
    names = _KNOWN.get(kind.__module__, {}).get(kind.__qualname__, "").split()
    code = getattr(getattr(kind, "_forward_impl", kind.forward), "__code__", None)
    return tuple(names) if names and code and code.co_names == (*dict.fromkeys(names),) else None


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
    if not (names := _names_in(type(module))):
        return None
    special: Any = {"torch": None, "flatten": _flatten}
    special["downsample"] = Shortcut(getattr(module, "downsample", None))
    links = [special[name] if name in special else getattr(module, name) for name in names]
    return _opened([each for each in links if each is not None])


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
        after = (
            links[index + count] if kernels and count < 3 and index + count < len(links) else None
        )
        if not kernels:
            x, count = operator.iadd(x, residual) if isinstance(link, Shortcut) else link(x), 1
        elif (y := layers.convolve(after, x, link, activation)) is not None:
            x, count = y, count + 1
        else:
            x = layers.normalise(link, x, kernels, residual, activation)
        index += count
    return x
