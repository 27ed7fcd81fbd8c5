"""Steps named parameters by AdamW or Muon, in stock PyTorch."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import get_total_norm

from ..method.draws import draw_noise
from ..method.muon import orthogonalise
from ..method.rates import Treatment, lr_share
from ..method.step_options import Options


def check_gradients(gradients: Mapping[str, Tensor]) -> None:
    dense = {name: g.coalesce().values() if g.is_sparse else g for name, g in gradients.items()}
    if dense and not get_total_norm(list(dense.values())).isfinite():
        name = max(dense, key=lambda k: float(dense[k].norm().nan_to_num(torch.inf)))
        raise FloatingPointError(f"the gradient of {name} is not finite, so it was not applied")


class Optimiser:
    def __init__(
        self,
        parameters: Mapping[str, Tensor],
        treatments: Mapping[str, Treatment],
        fused: bool = False,
    ) -> None:
        self.treatments, self.steps = treatments, torch.zeros(1, dtype=torch.int64)
        groups = [{"params": [parameters[name]]} for name in treatments]
        self.adam = torch.optim.AdamW(groups, fused=fused or None)
        self.groups = dict(zip(treatments, self.adam.param_groups, strict=True))
        for name, treatment in treatments.items():
            parameter = parameters[name]
            state = {"step": torch.zeros((), device=parameter.device if fused else "cpu")}
            for moment in ("exp_avg", "exp_avg_sq")[: 1 if treatment.by_muon else 2]:
                state[moment] = torch.zeros_like(parameter)
            self.adam.state[parameter] = state

    def follow(self, parameters: Mapping[str, Tensor]) -> None:
        """Takes the parameters as they now are: a user may have replaced or moved some."""
        for name, group in self.groups.items():
            parameter, state = parameters[name], self.adam.state.pop(group["params"][0])
            self.adam.state[parameter], group["params"] = state, [parameter]
            for moment in state.keys() - {"step"}:
                state[moment] = laid_out_like(parameter, state[moment])

    def step(self, gradients: Mapping[str, Tensor], options: Options) -> None:
        """Takes a step. A parameter that has no gradient stays as it is."""
        check_gradients(gradients)
        taken, linear = int(self.steps), options.schedule == "linear"
        lr = options.lr * lr_share(taken, options.total_steps, options.warmup_steps, linear)
        self.adam.zero_grad()
        for name, gradient in gradients.items():
            group, treatment = self.groups[name], self.treatments[name]
            (parameter,), group["lr"] = group["params"], lr * treatment.lr_scale
            group["weight_decay"] = treatment.weight_decay
            if treatment.noise:
                noise = draw_noise(gradient, treatment.key, taken + 1)
                gradient = gradient * (1 + treatment.noise * noise)
            if treatment.by_muon:
                self._move_by_muon(group, gradient, options.momentum)
            else:
                parameter.grad = laid_out_like(parameter, gradient)
                self.adam.state[parameter]["step"].fill_(taken)  # `steps` may have been loaded
        self.adam.step()
        self.adam.zero_grad()
        self.steps += 1

    @torch.no_grad()
    def _move_by_muon(self, group: dict[str, Any], gradient: Tensor, momentum: float) -> None:
        (weight,) = group["params"]
        mean = self.adam.state[weight]["exp_avg"].mul_(momentum).add_(gradient)
        change = orthogonalise(gradient + momentum * mean)
        weight.mul_(1 - group["lr"] * group["weight_decay"]).sub_(group["lr"] * change)

    def views(self) -> dict[str, Tensor]:
        views = {}
        for name, group in self.groups.items():
            state = self.adam.state[group["params"][0]]
            views[f"mean.{name}"] = state["exp_avg"]
            if "exp_avg_sq" in state:
                views[f"square.{name}"] = state["exp_avg_sq"]
        return views | {"step": self.steps}


def laid_out_like(parameter: Tensor, tensor: Tensor) -> Tensor:
    """Fused Adam walks a parameter, its gradient and its moments through memory in step."""
    if tensor.stride() == parameter.stride() and tensor.device == parameter.device:
        return tensor
    return torch.empty_like(parameter).copy_(tensor)
