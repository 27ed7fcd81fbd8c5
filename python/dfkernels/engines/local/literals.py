"""Writes nested state as a Python literal beside its tensors, so that no file needs pickle."""

import ast
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils._pytree import tree_map, tree_map_only


def pack(what: str, value: Any, prefix: str, tensors: dict[str, Tensor]) -> str:
    """Adds each tensor in ``value`` to ``tensors``, under a name that then stands in its place."""

    def move(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            tensors[name := f"{prefix}{len(tensors)}"] = leaf
            return name
        return leaf.item() if isinstance(leaf, np.generic) else leaf

    text = re.sub(r"(?<=[ (\[-])inf(?=[,)\]}])", "1e999", repr(plain := tree_map(move, value)))
    with suppress(SyntaxError, ValueError):
        if ast.literal_eval(text) == plain:
            return text
    raise TypeError(
        f"{what} cannot be saved, since a file holds no code. It may have tensors, numbers and "
        f"strings, in dicts, lists and tuples, and is {text[:80]}"
    )


def unpack(text: str, prefix: str, tensors: Mapping[str, Tensor]) -> Any:
    def find(name: str) -> Any:
        return tensors.get(name, name) if name.startswith(prefix) else name

    return tree_map_only(str, find, ast.literal_eval(text))
