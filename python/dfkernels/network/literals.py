"""Writes nested state as a Python literal beside its tensors, so that no file needs pickle."""

import ast
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_map_only


def pack(what: str, value: Any, prefix: str, tensors: dict[str, Tensor]) -> str:
    """Adds each tensor in ``value`` to ``tensors``, under a name that then stands in its place."""

    def move(tensor: Tensor) -> str:
        tensors[name := f"{prefix}{len(tensors)}"] = tensor
        return name

    text = repr(plain := tree_map_only(Tensor, move, value))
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
