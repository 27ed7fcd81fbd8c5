"""Borrows and restores the state of a user's modules: modes, buffers and frozen parameters."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.nn.parameter import is_lazy


def plain_name(name: str) -> str:
    """Returns a tensor's or a module's name without the wrappers of compilers and checkpointing."""
    return re.sub(r"\.(_orig_mod|_checkpoint_wrapped_module)\b", "", name)


def renamed(values: Mapping[str, Any], like: Collection[str]) -> dict[str, Any]:
    """Gives each value the name in ``like`` that differs from its own only by wrappers."""
    names = {plain_name(name): name for name in like}
    return {names.get(plain_name(name), name): each for name, each in values.items()}


def _set_modes(modes: Mapping[nn.Module, bool]) -> None:
    """Parents come first. It goes through ``train``, in which a module may do more than set a flag,
    as a low-rank adapter merges its weights."""
    for module, training in modes.items():
        if module.training != training:
            module.train(training)


@contextmanager
def in_mode(module: nn.Module | list[nn.Module], training: bool) -> Iterator[None]:
    """Gives each part of a module its own mode back at the end."""
    modules = module if isinstance(module, list) else [module]
    modes = {part: part.training for each in modules for part in each.modules()}
    try:
        for each in modules:
            each.train(training)
        yield
    finally:
        _set_modes(modes)


class Frozen(NamedTuple):
    """Names what a user has fixed in a network, which its ``state_dict`` does not say."""

    parameters: list[str]  # without `requires_grad`
    modules: list[str]  # in evaluation mode

    @staticmethod
    def of(net: nn.Module) -> "Frozen":
        return Frozen(
            [plain_name(name) for name, each in net.named_parameters() if not each.requires_grad],
            [plain_name(name) for name, each in net.named_modules() if not each.training],
        )

    def set_modes(self, net: nn.Module) -> None:
        fixed = set(self.modules)
        _set_modes({each: plain_name(name) not in fixed for name, each in net.named_modules()})

    def apply(self, net: nn.Module) -> None:
        self.set_modes(net)
        fixed = set(self.parameters)
        for name, each in net.named_parameters():
            each.requires_grad_(plain_name(name) not in fixed)


@contextmanager
def keeping_buffers(*modules: nn.Module | None) -> Iterator[list[Any]]:
    """Puts modules' buffers back at the end, unless the list that it yields has been cleared. An
    expanded or a sparse one is never written in place."""
    owners = {part for module in modules if module is not None for part in module.modules()}
    saved = [
        (owner, name, each, each.layout == torch.strided and all(each.stride()) and [each.clone()])
        for owner in owners
        for name, each in owner._buffers.items()
        if each is not None and not is_lazy(each)
    ]
    try:
        yield saved
    finally:
        for owner, name, buffer, copies in saved:
            for values in copies or ():
                buffer.data.copy_(values)  # autograd must not notice, since a graph may hold it
            if getattr(owner, name) is not buffer:
                setattr(owner, name, buffer)
