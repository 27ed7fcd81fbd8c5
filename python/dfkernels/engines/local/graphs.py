"""Walks a piece of autograd's graph, and differentiates it."""

from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

Gradients = list[Tensor | None]


def add(first: Gradients, second: Gradients) -> Gradients:
    return [b if a is None else a if b is None else a + b for a, b in zip_longest(first, second)]


def take_gradients(leaves: list[Tensor]) -> Gradients:
    found = [each.grad for each in leaves]
    for each in leaves:
        each.grad = None
    return found


def nodes_of(outputs: list[Tensor]) -> set[Any]:
    waiting: list[Any] = [get_gradient_edge(each).node for each in outputs if each.requires_grad]
    seen = set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [each for each, _ in node.next_functions]
    return seen


def settle_compiled(nodes: set[Any]) -> bool:
    """Tells whether a graph must be kept, lest its backward pass be compiled to overwrite what it
    saved. Where it can overwrite nothing, PyTorch notes None and its guard expects a list."""
    compiled = [node._forward_cls for node in nodes if node.name() == "CompiledFunctionBackward"]
    for each in compiled:
        each.metadata.bw_donated_idxs = each.metadata.bw_donated_idxs or []
    return any(each.compiled_bw is None and each.metadata.bw_donated_idxs for each in compiled)


def backward(outputs: list[Tensor], given: Gradients, only: Any, keep: bool) -> None:
    """Adds to the ``.grad`` of ``only`` these leaves, or else of all. It may keep the graph."""
    pairs = zip(outputs, given, strict=False)
    if (roots := [(h, g) for h, g in pairs if g is not None and h.requires_grad]) and only != []:
        torch.autograd.backward([h for h, _ in roots], [g for _, g in roots], keep, inputs=only)
