"""Reaches the tensors in a user's batch, or in what passes between blocks.

Either is a tensor or a packed sequence, or any nesting of lists, tuples, mappings and dataclasses.
"""

import copy
from collections import UserDict
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from operator import setitem
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pack_sequence, unpack_sequence


def map_leaves(function: Any, value: Any, is_leaf: Callable[[Any], bool] | None = None) -> Any:
    """A container keeps its type, and is the very same object if none of its leaves changed."""
    nests = isinstance(value, Mapping | list | tuple) or is_dataclass(type(value))
    if not nests or (is_leaf and is_leaf(value)):
        return function(value)
    if isinstance(value, Mapping | list | tuple):
        old = dict(value if isinstance(value, Mapping) else enumerate(value))
    else:
        old = {each.name: getattr(value, each.name) for each in fields(value)}
    new = {key: map_leaves(function, each, is_leaf) for key, each in old.items()}
    if all(new[key] is old[key] for key in old):
        return value
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))([*new.values()])
    if isinstance(value, Mapping) and not isinstance(value, dict | UserDict):
        return type(value)(new)  # type: ignore[call-arg]  # a copy might share its items
    twin = copy.copy(value)
    put = setitem if isinstance(value, Mapping) else object.__setattr__
    for key, each in new.items():
        cast(Any, put)(twin, key, each)
    return twin


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    return map_leaves(lambda each: function(each) if isinstance(each, Tensor) else each, value)


def leaves_of(value: Any, is_leaf: Callable[[Any], bool] | None = None) -> list[Any]:
    found = list[Any]()
    map_leaves(lambda each: found.append(each) or each, value, is_leaf)  # type: ignore[func-returns-value]
    return found


def tensors_in(value: Any) -> list[Tensor]:
    return [each for each in leaves_of(value) if isinstance(each, Tensor)]


def _is_column(value: Any) -> bool:
    """A list of texts has a row in each item, and so is no container."""
    is_texts = isinstance(value, list | tuple) and all(isinstance(each, str) for each in value)
    return is_texts or isinstance(value, PackedSequence)


def _rows_in(leaf: Any) -> int:
    if isinstance(leaf, PackedSequence):
        return int(leaf.batch_sizes[0])
    return len(leaf) if getattr(leaf, "ndim", 0) or _is_column(leaf) else 0


def lengths_in(value: Any) -> list[int]:
    """Returns the length of each column, with those of arrays before those of texts."""
    columns = sorted(leaves_of(value, _is_column), key=lambda each: type(each) in (list, tuple))
    return [count for count in map(_rows_in, columns) if count]


def count_rows(*batch: Any) -> int:
    if isinstance(batch[0], Tensor) and batch[0].ndim:  # the usual case, with no walk of a tree
        return len(batch[0])
    return next(iter(lengths_in(batch)), 1)


def take_rows(value: Any, rows: Any, count: int) -> Any:
    """Cuts each column that has ``count`` rows, by a slice or by indices."""

    def take(leaf: Any) -> Any:
        if _rows_in(leaf) != count or not _is_column(leaf):
            return leaf[rows] if _rows_in(leaf) == count else leaf
        packed = isinstance(leaf, PackedSequence)
        items = unpack_sequence(leaf) if packed else leaf
        taken = [items[index] for index in torch.arange(count)[rows].tolist()]
        return pack_sequence(taken, enforce_sorted=False) if packed else type(leaf)(taken)

    return map_leaves(take, value, _is_column)


def to_device(value: Any, device: torch.device) -> Any:
    def move(leaf: Any) -> Any:
        moves: Any = isinstance(leaf, Tensor | PackedSequence)
        return leaf.to(device) if moves else leaf

    return map_leaves(move, value, _is_column)
