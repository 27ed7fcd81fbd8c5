"""Runs the modules that are known to be a chain of their children, with the links fused.

Those are ``nn.Sequential`` and the ResNets of torchvision and timm. Nothing is traced, so any other
``forward`` runs as its author wrote it.
"""

from collections.abc import Sequence
from typing import Any, Final, NamedTuple

from torch import Tensor, nn

from . import layers
from .functional import constant_when_compiled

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


def _is_a(link: Any, kind: type[nn.Module]) -> bool:
    return type(link) is kind and layers.is_stock(link)


def links_of(module: Any) -> list[Any] | None:
    """Returns what a call of the module would run in turn, or None if that is not known."""
    if type(module).forward is nn.Sequential.forward:
        links = list(module)
    elif names := _names_in(type(module)):
        special = {"torch": None, "flatten": _flatten}
        special["downsample"] = Shortcut(getattr(module, "downsample", None))  # type: ignore[assignment]
        links = [special[name] if name in special else getattr(module, name) for name in names]
        links = [each for each in links if each is not None]
    else:
        return None
    return [each for each in links if not _is_a(each, nn.Identity)]


def fused_at(links: Sequence[Any], index: int) -> int:
    """Returns how many links one kernel can replace from here on: a batch norm and a ReLU, with or
    without a shortcut between them. That is 0 if there is no such pattern."""
    if not layers.is_ours(links[index], nn.BatchNorm2d) or index + 1 == len(links):
        return 0
    last = index + 1 + isinstance(links[index + 1], Shortcut)
    return last + 1 - index if _is_a(links[last], nn.ReLU) else 0


def run(links: Sequence[Any], given: Any) -> Any:
    x, index, source, residual = given, 0, None, None
    while index < len(links):
        link, count = links[index], fused_at(links, index)
        shortcut = links[index + 1] if count == 3 else link
        if isinstance(shortcut, Shortcut) and residual is None:
            residual = given if shortcut.downsample is None else shortcut.downsample(given)
        if count and layers.takes_batch_norm(link, x, residual):
            x, source = layers.normalise(link, x, residual, relu=True)
            index += count
            continue
        if isinstance(link, Shortcut):
            x += residual
        elif source is not None and layers.takes_convolution(link, x):
            x = layers.convolve(link, x, source)
        else:
            x = link(x)
        index, source = index + 1, None
    return x
