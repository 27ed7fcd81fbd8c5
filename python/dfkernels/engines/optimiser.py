"""Steps named parameters by AdamW or Muon, in stock PyTorch."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.nn.utils import get_total_norm
from torch.optim.adamw import adamw

from ..method.draws import draw_noise
from ..method.muon import orthogonalise
from ..method.rates import lr_share, treatments
from ..method.step_options import Options

Gradients = Mapping[str, Tensor | None]
_ADAM: Any = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "amsgrad": False, "maximize": False}


def _values(tensor: Tensor) -> Tensor:
    return tensor.coalesce().values() if tensor.is_sparse else tensor


def norm_of(tensors: Gradients) -> Tensor:
    return get_total_norm([_values(x) for x in tensors.values() if x is not None])


def not_finite(tensors: Gradients) -> list[str]:
    suspects = {} if norm_of(tensors).isfinite() else tensors
    return [k for k, t in suspects.items() if t is not None and not _values(t).isfinite().all()]


def check_gradients(gradients: Gradients) -> None:
    for name in not_finite(gradients):
        raise FloatingPointError(f"the gradient of {name} is not finite, so it was not applied")


class Optimiser:
    """Keeps its state in float32, with a ``master`` copy of each weight of 16 bits. A user's
    modules also get a count of the steps that each parameter has ``skipped``."""

    def __init__(self, own_modules: bool = False) -> None:
        self.own_modules, self.steps = own_modules, torch.zeros(1, dtype=torch.int64)
        self.state: dict[str, dict[str, Tensor]] = {}

    def follow(self, every: Mapping[str, Any], learning: Collection[str], options: Options) -> None:
        """Takes the parameters as they now are: a user may have replaced or moved some."""
        self.parameters = {name: each.detach() for name, each in every.items() if not is_lazy(each)}
        self.rules = treatments(self.parameters, options)
        for name in (name for name in learning if name in self.parameters):
            weight, state = self.parameters[name], self.state.setdefault(name, {})
            wide = torch.promote_types(weight.dtype, torch.float32)
            kinds = ["mean", "square"][: 2 - self.rules[name].by_muon]
            for kind in kinds + ["master"] * (wide != weight.dtype):
                found = state[kind] if kind in state else torch.zeros_like(weight)
                state[kind] = laid_out_like(weight, found.to(wide))
            if self.own_modules and "skipped" not in state:
                state["skipped"] = torch.zeros_like(self.steps)

    def step(self, gradients: Gradients, options: Options, closure: Any = None) -> None:
        """A parameter that has no gradient stays as it is. The caller counts the step."""
        taken, linear = int(self.steps), options.schedule == "linear"
        rate = options.lr * lr_share(taken, options.decay_steps, options.warmup_steps, linear)
        alike, narrow = defaultdict[Any, list[Any]](list), []  # Adam takes those in one call
        for name, state in self.state.items():
            if (gradient := gradients[name]) is None:
                state["skipped"] += 1
                continue
            weight = master = self.parameters[name]
            if weight.dtype != state["mean"].dtype:  # a user may have changed the weight since
                narrow.append((weight, master := state["master"]))
                master.copy_(master.where(master.to(weight.dtype) == weight, weight))
            rule, gradient = self.rules[name], gradient.to_dense().to(master.dtype)
            lr, mean = rate * rule.lr_scale, state["mean"]
            if rule.noise:
                gradient = gradient * (1 + rule.noise * draw_noise(gradient, rule.key, taken + 1))
            if rule.by_muon:
                mean.mul_(options.momentum).add_(gradient)
                change = orthogonalise(gradient + options.momentum * mean)
                master.mul_(1 - lr * rule.weight_decay).sub_(lr * change)
                continue
            fused = self.own_modules and master.is_floating_point()
            count = float(taken - int(state.get("skipped", 0)))
            step = torch.full((), count, device=master.device if fused else "cpu")
            tensors = master, laid_out_like(master, gradient), mean, state["square"], step
            alike[lr, rule.weight_decay, fused or None].append(tensors)
        for (lr, decay, fused), some in alike.items():
            *lists, steps = map(list, zip(*some, strict=True))
            adamw(*lists, [], steps, fused=fused, lr=lr, weight_decay=decay, **_ADAM)  # type: ignore[call-arg,misc,arg-type]
        for weight, master in narrow:
            weight.copy_(master)

    def views(self) -> dict[str, Tensor]:
        named = {f"{k}.{name}": t for name, state in self.state.items() for k, t in state.items()}
        return named | {"step": self.steps}

    def expect(self, state: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        """Completes a state of format 4 or earlier."""
        later = {k: 0 * t for k, t in self.views().items() if k.startswith(("master.", "skipped."))}
        return {**later, **state}


def laid_out_like(parameter: Tensor, tensor: Tensor) -> Tensor:
    """Fused Adam walks a parameter, its gradient and its moments through memory in step."""
    if tensor.stride() == parameter.stride() and tensor.device == parameter.device:
        return tensor
    return torch.empty_like(parameter, dtype=tensor.dtype).copy_(tensor)
