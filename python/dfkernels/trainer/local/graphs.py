"""Cuts autograd's graph around a user's module, and differentiates the piece.

What passes between modules may be a tensor, or tuples, lists and dicts of them.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

Gradients = list[Tensor | None]


def tensors_in(value: Any) -> list[Tensor]:
    return [each for each in pytree.tree_leaves(value) if isinstance(each, Tensor)]


def add(first: Gradients, second: Gradients) -> Gradients:
    return [b if a is None else a if b is None else a + b for a, b in zip_longest(first, second)]


@dataclass
class Habits:
    """Remembers what the first step has shown of each module. Later steps pay only where needed."""

    own_input: bool  # the first block's input is ours, and not the user's
    known: bool = False
    in_place: set[Hashable] = field(default_factory=set)  # these change their input
    reentrant: set[Hashable] = field(default_factory=set)  # and these hold an old checkpoint

    def call(
        self, key: Hashable, function: Callable[..., Any], index: int, value: Any, sends: bool
    ) -> tuple[list[Tensor], Any]:
        """Calls a module on a value that is cut from its graph. Returns the tensors of that value,
        which need a gradient if the module ``sends`` one back, and the result."""
        is_first = key == ("block", 0)
        given = tensors_in(value)
        if is_first and not self.own_input:
            result = function(index, value)
        else:
            if not is_first:  # whose graph holds the embedding
                given = [t.detach().requires_grad_(sends and t.requires_grad) for t in given]
            # A reentrant checkpoint has a graph only if its input has one.
            needs_graph = key in self.reentrant or not self.known
            if needs_graph and not any(each.requires_grad for each in given):
                for each in [each for each in given if each.is_floating_point()][:1]:
                    each.requires_grad_()
            copies = key in self.in_place or not self.known
            lent = [each.clone() for each in given] if copies else given
            versions, queue = [each._version for each in lent], iter(lent)
            result = function(index, pytree.tree_map_only(Tensor, lambda _: next(queue), value))
            if versions != [each._version for each in lent]:
                self.in_place.add(key)
        if not self.known:
            _check_result(key, result)
            self.reentrant |= {key} if _is_reentrant(tensors_in(result)) else set()
        return given, result


def apart_from(weights: Sequence[Tensor], value: Any) -> Any:
    """Copies any weight that a block hands on, since it may be stepped while this is in use."""
    memory = {each.untyped_storage().data_ptr() for each in weights}

    def is_weight(each: Tensor) -> bool:
        return each.layout == torch.strided and each.untyped_storage().data_ptr() in memory

    if not any(map(is_weight, tensors_in(value))):
        return value
    return pytree.tree_map_only(Tensor, lambda t: t.clone() if is_weight(t) else t, value)


def _check_result(key: Any, result: Any) -> None:
    for leaf in pytree.tree_leaves(result):
        inside = () if isinstance(leaf, Tensor) else tensors_in(getattr(leaf, "__dict__", None))
        if any(each.requires_grad for each in inside):
            raise TypeError(
                f"{key[0]} {key[1]} returns tensors inside a {type(leaf).__name__}, where no "
                "gradient can reach them: return a tensor, or a tuple or a dict of tensors"
            )


def _is_reentrant(outputs: list[Tensor]) -> bool:
    """Tells whether a graph has a node that calls ``backward`` itself."""
    waiting, seen = [each.grad_fn for each in outputs], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            if "CheckpointFunction" in node.name():
                return True
            seen.add(node)
            waiting += [each for each, _ in node.next_functions]
    return False


def backward(
    outputs: list[Tensor],
    given: Gradients,
    wanted: Sequence[Tensor],
    keep: bool,
    weights: Sequence[Tensor],
    reentrant: bool,
) -> Gradients:
    """Is ``autograd.grad``, for any outputs and inputs, whether they have a gradient or not."""
    pairs = [
        (h, g) for h, g in zip(outputs, given, strict=False) if g is not None and h.requires_grad
    ]
    leaves = list(dict.fromkeys(each for each in wanted if each.requires_grad))
    if not pairs or not leaves:
        return [None] * len(wanted)
    roots, gradients = zip(*pairs, strict=True)
    with torch.autocast(roots[0].device.type, enabled=False):
        if not reentrant:
            found: Any = torch.autograd.grad(roots, leaves, gradients, keep, allow_unused=True)
        else:  # it works only through `.grad`, which stays the user's
            before = {each: each.grad for each in (*weights, *leaves)}
            try:
                for each in before:
                    each.grad = None
                torch.autograd.backward(roots, gradients, keep)
                found = [each.grad for each in leaves]
            finally:
                for each, grad in before.items():
                    each.grad = grad
    by_leaf = dict(zip(leaves, found, strict=True))
    return [by_leaf.get(each) for each in wanted]
