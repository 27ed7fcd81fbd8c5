"""Moves a user's model onto the fused kernels, and says what was moved.

A module keeps its class and its ``forward``, which are what PyTorch's tools look at. Only the
method through which a call reaches ``forward`` is replaced, on the instance, as ``Module.compile``
does.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from types import MethodType
from typing import Any, Final, TypeVar

import torch
from torch import nn

from ..checks import check_choice
from ..method.step_options import BACKENDS
from . import chains, layers
from .functional import check_precision

Module = TypeVar("Module", bound=nn.Module)
Choice = tuple[str, str] | None  # a back end and a precision, or None for stock PyTorch


def accelerate(model: Module, *, backend: str = "auto", precision: str = "fp32") -> Module:
    """Runs a model's convolutions and batch norms on the fused kernels. It works in place.

    In ``nn.Sequential`` and in the ResNets of torchvision and timm, a batch norm is also fused with
    the sum, the activation and the convolution after it. Classes, parameters, hooks and results
    stay as they were, and :func:`dfkernels.ops.report` says what runs where. Give the model
    channels-last input for the full speed. ``backend="reference"`` undoes it. ``precision`` is that
    of the convolutions' products, as for :func:`dfkernels.ops.conv2d`.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, found {type(model).__name__}")
    check_choice("backend", backend, BACKENDS)
    check_precision(precision)
    for module in model.modules():
        choose(module, (backend, precision) if backend != "reference" and _gains(module) else None)
    return model


@contextmanager
def accelerated(model: nn.Module, backend: str, precision: str) -> Iterator[None]:
    """Accelerates a model for a while, and then leaves each module as it was."""
    before = [(each, vars(each).get(layers.CHOICE)) for each in model.modules()]
    try:
        accelerate(model, backend=backend, precision=precision)
        yield
    finally:
        for module, choice in before:
            choose(module, choice)


def _gains(module: nn.Module) -> bool:
    if isinstance(module, layers.KINDS):
        return not layers.why_not(module)
    has_norm = any(type(child) is nn.BatchNorm2d for child in module.modules())
    return has_norm and chains.links_of(module) is not None


def choose(module: Module, choice: Choice) -> Module:
    """Gives one module its kernels, or takes them away."""
    own = vars(module)
    if own.pop(layers.CHOICE, None):
        for name in _METHODS:
            del own[name]
    if choice:
        own[layers.CHOICE] = choice
        own.update({name: MethodType(method, module) for name, method in _METHODS.items()})
    return module


def _call(module: Any, /, *arguments: Any, **keywords: Any) -> Any:
    if len(arguments) == 1 and not keywords and layers.is_dense(x := arguments[0]):  # noqa: SIM102
        if not layers.is_watched() and layers.may_gain(module, x) and layers.is_stock(module):
            if (y := layers.convolve(module, x)) is not None:
                return y
            if kernels := layers.batch_norm_kernels(module, x):
                return layers.normalise(module, x, kernels)
            if (links := chains.links_of(module)) is not None:
                return chains.run(links, x)
    return type(module)._call_impl(module, *arguments, **keywords)


def _reduce(module: nn.Module, protocol: int) -> tuple[Any, ...]:
    state = {name: each for name, each in module.__getstate__().items() if name not in _METHODS}
    return _empty, (type(module), state[layers.CHOICE]), state


def _empty(kind: type[Module], choice: Choice) -> Module:
    """Starts a copy. Pickles name this function."""
    return choose(kind.__new__(kind), choice)


def _replicate(module: nn.Module) -> nn.Module:
    return choose(type(module)._replicate_for_data_parallel(module), vars(module)[layers.CHOICE])


# The last two bind a copy's methods to the copy, for `copy`, `pickle` and `nn.DataParallel`.
_METHODS: Final[dict[str, Any]] = {
    "_call_impl": _call,
    "__reduce_ex__": _reduce,
    "_replicate_for_data_parallel": _replicate,
}


def _taken(model: nn.Module, inputs: tuple[Any, ...]) -> set[str]:
    layers.watchers.append(taken := set[nn.Module]())
    try:
        with torch.random.fork_rng(range(torch.cuda.device_count())):
            (twin := copy.deepcopy(model))(*inputs)
    finally:
        layers.watchers.remove(taken)
    return {name for name, module in twin.named_modules() if module in taken}


def report(model: nn.Module, *inputs: Any) -> dict[str, str]:
    """Says, for each convolution and batch norm by name, whether it is on the kernels or why not.

    A call still goes to PyTorch if it would not gain at its size, type or memory format. Given the
    model's ``inputs``, the report runs a copy of the model on them, and says that too.
    """
    fused, taken = {}, _taken(model, inputs) if inputs else None
    for parent in model.modules():
        known = layers.CHOICE in vars(parent) and layers.is_stock(parent)
        for index, link in enumerate(links := (known and chains.links_of(parent)) or ()):
            if (count := chains.fused_at(links, index)[0]) > 1:
                after = type(links[index + count - 1]).__name__
                fused[link] = f", fused with {'a sum and ' * (count == 3)}{after}"
    found = {}
    for name, module in model.named_modules():
        if not isinstance(module, layers.KINDS):
            continue
        if reason := layers.why_not(module):
            found[name] = f"PyTorch: {reason}"
        elif layers.CHOICE not in vars(module):
            found[name] = "PyTorch: it was not accelerated"
        elif not layers.is_stock(module):
            found[name] = "PyTorch: it has a hook, or another forward"
        elif taken is not None and name not in taken:
            found[name] = "PyTorch: it would not gain on these inputs, or they do not reach it"
        else:
            found[name] = "dfkernels" + fused.get(module, "")
    return found
