"""Runs a traced module's steps, with each batch norm fused to the sum and the ReLU that follow it.

Whatever the proof assumed is checked at every call, and if any of it has changed, or a fused child
has a hook, the module's own ``forward`` runs.
"""

import functools
import operator
from typing import Any, Final, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules import module as module_base

from .modules import BatchNorm2d, Conv2d
from .tracing import Step, attributes_of, trace

_FUNCTIONS: Final[dict[str, Any]] = {
    "add": operator.add,
    "add_": operator.iadd,
    "relu": torch.relu,
    "relu_": torch.relu_,
    "flatten": torch.flatten,
}


class Chain(NamedTuple):
    """Names the steps that one kernel can take the place of."""

    steps: tuple[int, ...]  # the batch norm's first, and the ReLU's last
    residual: int | None  # the value that is added


class Program(NamedTuple):
    steps: tuple[Step, ...]
    chains: tuple[Chain, ...]
    attributes: tuple[tuple[str, Any], ...]
    children: tuple[str, ...]
    fused: tuple[tuple[str, type], ...]  # the children in chains, which are not called


def _find_chain(module: nn.Module, steps: tuple[Step, ...], first: int) -> Chain | None:
    def only_user(index: int) -> int | None:
        users = [i for i, step in enumerate(steps) for value in step.inputs if value == index + 1]
        return users[0] if len(users) == 1 else None

    chain, residual = [first], None
    while (index := only_user(chain[-1])) is not None:
        step, value = steps[index], chain[-1] + 1
        kind = type(module._modules[step.child]) if step.child else None
        chain.append(index)
        if step.kind.startswith("relu") or kind is nn.ReLU:
            return Chain(tuple(chain), residual)
        if residual is None and (
            step.kind == "add" or (step.kind == "add_" and step.inputs[0] == value)
        ):
            residual = step.inputs[step.inputs[0] == value]
        elif kind is not nn.Identity:
            break
    return None


def _is_safe_to_delay(steps: tuple[Step, ...], chain: Chain) -> bool:
    """The kernel runs at the ReLU's place, so nothing before that may change what it reads."""
    first, last = chain.steps[0], chain.steps[-1]
    between = [i for i in range(first, last) if i not in chain.steps]
    if not between:
        return True
    source = steps[first].inputs[0]
    private = source > 0 and sum(step.inputs.count(source) for step in steps) == 1
    repeated = any(steps[i].child == steps[first].child for i in between)
    return private and not repeated and chain.residual is not None and max(between) < chain.residual


def make_program(module: nn.Module) -> Program | None:
    if (steps := trace(module)) is None:
        return None
    chains: list[Chain] = []
    for index, step in enumerate(steps):
        if step.child and type(module._modules[step.child]) is BatchNorm2d:
            chain = _find_chain(module, steps, index)
            if (
                chain
                and _is_safe_to_delay(steps, chain)
                and all(chain.steps[-1] != each.steps[-1] for each in chains)
            ):
                chains.append(chain)
    names = {steps[i].child for chain in chains for i in chain.steps} - {""}
    fused = tuple((name, type(module._modules[name])) for name in sorted(names))
    return (
        Program(steps, tuple(chains), attributes_of(module), tuple(module._modules), fused)
        if chains
        else None
    )


def _has_hooks(child: Any) -> bool:
    own = (
        child._forward_hooks
        or child._forward_pre_hooks
        or child._backward_hooks
        or child._backward_pre_hooks
    )
    return bool(own or "forward" in vars(child))


def _holds(program: Program, module: nn.Module) -> bool:
    if tuple(module._modules) != program.children:
        return False
    if (
        module_base._global_forward_hooks
        or module_base._global_forward_pre_hooks
        or module_base._global_backward_hooks
        or module_base._global_backward_pre_hooks
    ):
        return False
    for name, kind in program.fused:
        if type(module._modules[name]) is not kind or _has_hooks(module._modules[name]):
            return False
    for name, value in program.attributes:
        found = getattr(module, name, None)
        if type(found) is not type(value) or found != value:
            return False
    return all(module._modules[step.child] is not None for step in program.steps if step.child)


def _convolution_after(module: nn.Module, steps: tuple[Step, ...], index: int) -> Conv2d | None:
    """Returns the convolution that takes a step's result at once, if it need not be called."""
    if index + 1 == len(steps) or steps[index + 1].inputs != (index + 1,):
        return None
    child = module._modules.get(steps[index + 1].child)
    return child if type(child) is Conv2d and not _has_hooks(child) else None


def _run(program: Program, module: Any, x: Tensor) -> Any:
    values: dict[int, Any] = {0: x}
    steps, waiting = program.steps, [i for chain in program.chains for i in chain.steps[:-1]]
    ends = {chain.steps[-1]: chain for chain in program.chains}

    def run_step(index: int) -> None:
        step = steps[index]
        function = module._modules[step.child] if step.child else _FUNCTIONS[step.kind]
        values[index + 1] = function(*[values[i] for i in step.inputs], *step.constants)

    for index in range(len(steps)):
        if index in ends:
            chain = ends[index]
            first = steps[chain.steps[0]]
            norm, source = module._modules[first.child], values[first.inputs[0]]
            residual = None if chain.residual is None else values[chain.residual]
            if norm.takes(source, residual):
                values[index + 1], moments = norm.fused(source, residual, True)
                if residual is None and (after := _convolution_after(module, steps, index)):
                    values[index + 2] = after.after_norm(values[index + 1], source, norm, moments)
            else:
                for each in chain.steps:
                    run_step(each)
            del source, residual
        elif index not in waiting and index + 1 not in values:
            run_step(index)
        if not any(chain.steps[0] <= index < chain.steps[-1] for chain in program.chains):
            needed = [index + 2, *(i for step in steps[index + 1 :] for i in step.inputs)]
            for value in [i for i in values if i not in needed and i != len(steps)]:
                del values[value]  # as the module's own local names would be
    return values[len(steps)]


@functools.cache
def fused_class(base: Any) -> type[nn.Module]:
    """Returns a subclass of the same name, whose ``forward`` tries the module's programs first."""

    def forward(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if len(arguments) == 1 and not keywords and isinstance(arguments[0], Tensor):
            for program in self.dfkernels_programs:
                if _holds(program, self):
                    return _run(program, self, arguments[0])
        return base.forward(self, *arguments, **keywords)

    def reduce(self: nn.Module, protocol: int) -> tuple[Any, ...]:
        return _new_module, (base,), self.__getstate__()

    members = {
        "forward": forward,
        "__reduce_ex__": reduce,
        "dfkernels_programs": (),
        "dfkernels_base": base,
    }
    return type(base.__name__, (base,), members | {"__module__": base.__module__})


def _new_module(base: Any) -> nn.Module:
    return object.__new__(fused_class(base))


def fuse(module: nn.Module) -> None:
    """Gives a module a program for training and one for evaluation, where it can prove them."""
    base: Any = getattr(type(module), "dfkernels_base", type(module))
    module.__class__, training, programs = base, module.training, []
    vars(module).pop("dfkernels_programs", None)
    if not any(type(child) is BatchNorm2d for child in module.children()):
        return
    for module.training in (True, False):
        programs.append(make_program(module))
    module.training = training
    if any(programs):
        module.__class__ = fused_class(base)
        vars(module)["dfkernels_programs"] = tuple(filter(None, programs))
