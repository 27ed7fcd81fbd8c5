"""Meets PyTorch's habits: it refuses what the kernels would ignore."""

import warnings

from torch import nn

from ..method.architecture import layer_of
from ..method.model import Model
from ..method.step_options import Options
from ..network import Network, model_of
from ..network.module import hooked_layers


def check_plain(net: Network) -> dict[str, nn.Parameter]:
    """Returns the network's parameters, unless its weights are computed from other ones."""
    parameters = dict(net.named_parameters(remove_duplicate=False))
    for name in parameters:
        if "parametrizations" in name or name.endswith(("_orig", "_g", "_v")):
            raise ValueError(
                f"{name} comes from pruning or a parametrisation, which the kernels cannot train "
                "through. Make it permanent with prune.remove or remove_parametrizations, or put "
                "your modules in a LocalNetwork"
            )
    return parameters


def trainable_model(net: Network, options: Options) -> Model:
    """Returns a network's tensors, unless a step would move what the user means to stay."""
    for name, parameter in check_plain(net).items():
        if not parameter.requires_grad and options.learns(name):
            layers = len(net.layers) if name.startswith("head") else layer_of(name) + 1
            advice = f"give freeze={layers} to keep the first {layers} layer(s) fixed"
            if layers >= len(net.layers):
                advice = "only first layers can be kept fixed, by freeze="
            raise ValueError(
                f"{name} has requires_grad=False, which the kernels do not honour: {advice}. A "
                "LocalNetwork can freeze any parameter"
            )
    return model_of(net)


def warn_of_hooks(net: nn.Module) -> None:
    if isinstance(net, Network) and (hooked := hooked_layers(net)):
        warnings.warn(f"{hooked[0]} has a forward hook, which a step does not call", stacklevel=2)
