"""Proves that a module's ``forward`` is a fixed list of simple steps, by tracing it with torch.fx.

A trace is trusted only if ``forward`` does nothing but call its children, add, apply ReLU and
flatten, and reads nothing that may change except the module's own plain attributes.
"""

import operator
import types
from typing import Any, Final, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, fx, nn

_PLAIN: Final = (bool, int, float, str, type(None))
_SAFE_GLOBALS: Final = ("torch", "torch.nn.functional", "torch.nn")
_IMPURE: Final = {
    "rand",
    "randn",
    "randint",
    "is_grad_enabled",
    "is_autocast_enabled",
    "is_inference_mode_enabled",
    "print",
    "super",
}
_KINDS: Final[dict[Any, str]] = {
    **dict.fromkeys((operator.add, torch.add, "add"), "add"),
    **dict.fromkeys((operator.iadd, "add_"), "add_"),
    **dict.fromkeys((F.relu, torch.relu, "relu"), "relu"),
    **dict.fromkeys((torch.relu_, "relu_"), "relu_"),
    **dict.fromkeys((torch.flatten, "flatten"), "flatten"),
}


class Step(NamedTuple):
    """Computes the value whose number is its own place in the list plus one. Value 0 is
    the input."""

    kind: str  # "call", or one of the values of `_KINDS`
    inputs: tuple[int, ...]
    child: str = ""  # for a call
    constants: tuple[int, ...] = ()


def attributes_of(module: nn.Module) -> tuple[tuple[str, Any], ...]:
    """Returns the plain attributes, which a trace has taken for constants. ``training`` is one."""
    return tuple((name, each) for name, each in vars(module).items() if isinstance(each, _PLAIN))


class _Proxy(fx.Proxy):
    def __iadd__(self, other: Any) -> Any:
        return self.tracer.create_proxy("call_function", operator.iadd, (self, other), {})


class _Tracer(fx.Tracer):
    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return True

    def proxy(self, node: fx.Node) -> fx.Proxy:
        if (
            not torch.is_grad_enabled()
            or torch.is_autocast_enabled("cpu")
            or torch.is_autocast_enabled("cuda")
        ):
            raise fx.proxy.TraceError("a step runs under another mode of autograd or autocast")
        return _Proxy(node, self)

    def create_arg(self, a: Any) -> Any:
        if isinstance(a, Tensor):  # fx would store it on the module
            raise fx.proxy.TraceError("a step takes a tensor that is not computed from the input")
        return super().create_arg(a)


def _reads_only_plain_state(module: nn.Module, function: Any, seen: set[Any]) -> bool:
    """Looks at the names in a method's code, and in the methods that it may call."""
    if not isinstance(function, types.FunctionType) or function.__closure__:
        return False
    code = function.__code__
    if _IMPURE & {*code.co_names} or any(
        isinstance(each, types.CodeType) for each in code.co_consts
    ):
        return False
    for name in {*code.co_names} - seen:
        seen.add(name)
        own, inherited = vars(module).get(name), getattr(type(module), name, None)
        found = function.__globals__.get(name, torch)
        if not (isinstance(found, types.ModuleType) and found.__name__ in _SAFE_GLOBALS):
            return False
        if not isinstance(own, _PLAIN):
            return False
        if inherited is not None and not _reads_only_plain_state(module, inherited, seen):
            return False
    return True


def trace(module: nn.Module) -> tuple[Step, ...] | None:
    """Returns the steps of ``forward`` as the module now stands, or None if there is no proof."""
    if "forward" in vars(module):
        return None
    if type(module).forward is nn.Sequential.forward:
        return tuple(Step("call", (i,), name) for i, name in enumerate(module._modules))
    if not _reads_only_plain_state(module, type(module).forward, set()):
        return None
    before = dict(vars(module))
    try:
        with torch.inference_mode(False), torch.enable_grad():
            graph = _Tracer().trace(module)
    except Exception:  # the user's code may raise anything on a proxy
        graph = None
    if vars(module).keys() != before.keys() or any(
        vars(module)[k] is not before[k] for k in before
    ):
        vars(module).clear()  # it keeps something of each call
        vars(module).update(before)
        return None
    return None if graph is None else _steps(list(graph.nodes))


def _steps(nodes: list[fx.Node]) -> tuple[Step, ...] | None:
    if nodes[0].op != "placeholder" or nodes[-1].args != (nodes[-2],):
        return None
    steps = []
    for node in nodes[1:-1]:
        kind = "call" if node.op == "call_module" else _KINDS.get(node.target)
        keywords = dict(node.kwargs)
        if kind == "relu" and keywords.pop("inplace", False):
            kind = "relu_"
        if node.op not in ("call_module", "call_function", "call_method") or not kind or keywords:
            return None
        count = 2 if kind.startswith("add") else 1
        inputs = tuple(nodes.index(each) for each in node.args[:count] if isinstance(each, fx.Node))
        constants = tuple(
            each for each in node.args[count:] if type(each) is int and kind == "flatten"
        )
        if (
            len(inputs) != count
            or count + len(constants) != len(node.args)
            or "." in str(node.target) * (kind == "call")
        ):
            return None
        steps.append(Step(kind, inputs, str(node.target) * (kind == "call"), constants))
    return tuple(steps)
