"""Defines ``load``, which opens a saved network of either kind."""

import os
from collections.abc import Iterable
from typing import overload

from torch import nn

from .classifier import Classifier
from .local import LocalNetwork
from .module import Network
from .restoring import Heads, open_as


@overload
def load(path: str | os.PathLike[str], *, blocks: None = None) -> Network: ...
@overload
def load(
    path: str | os.PathLike[str], *, blocks: Iterable[nn.Module], heads: Heads = None
) -> LocalNetwork: ...


def load(
    path: str | os.PathLike[str], *, blocks: Iterable[nn.Module] | None = None, heads: Heads = None
) -> Classifier:
    """Opens a saved network, or the one in a checkpoint or in a run's folder, on the CPU.

    A file holds no code, so a :class:`LocalNetwork` needs its ``blocks`` and any ``heads`` again.
    The saved weights are copied into them, on whatever device they are.
    """
    net: Classifier = open_as(Network if blocks is None else LocalNetwork, path, blocks, heads)
    return net
