"""Moves a user's model onto the fused kernels, and says what was moved."""

from typing import TypeVar

from torch import nn

from ..checks import check_choice
from ..method.step_options import BACKENDS
from . import fusion, modules
from .functional import check_precision

Module = TypeVar("Module", bound=nn.Module)


def accelerate(model: Module, *, backend: str = "auto", precision: str = "fp32") -> Module:
    """Runs a model's 3x3 convolutions and batch norms on the fused kernels. It works in place.

    A batch norm is fused with the residual sum and the ReLU that follow it, where that pattern can
    be proved. Parameters, ``state_dict`` keys, hooks and results stay as they were. Everything else
    stays PyTorch's, and :func:`dfkernels.ops.report` says which is which. Give the model
    channels-last input for the full speed. ``backend="reference"`` undoes it. ``precision`` is
    that of the convolutions' products, as for :func:`dfkernels.ops.conv3x3`.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, found {type(model).__name__}")
    check_choice("backend", backend, BACKENDS)
    check_precision(precision)
    for module in model.modules():
        ours: type[nn.Module]
        if isinstance(module, nn.Conv2d) and not modules.why_not_convolution(module):
            ours = modules.Conv2d
        elif isinstance(module, nn.BatchNorm2d) and not modules.why_not_batch_norm(module):
            ours = modules.BatchNorm2d
        else:
            continue
        module.__class__ = ours.__mro__[1] if backend == "reference" else ours
        vars(module).update(dfkernels_backend=backend, dfkernels_precision=precision)
    for module in model.modules():
        fusion.fuse(module)
    return model


def report(model: nn.Module) -> dict[str, str]:
    """Says, for each convolution and batch norm by name, whether it is on the kernels or why not.

    A call still goes to PyTorch if its input is too small to gain, or of a type that the kernels
    do not take.
    """
    fused = {}
    for parent in model.modules():
        for program in vars(parent).get("dfkernels_programs", ()):
            for chain in program.chains:
                child = getattr(parent, program.steps[chain.steps[0]].child, None)
                fused[child] = ", fused with " + (
                    "ReLU" if chain.residual is None else "a sum and ReLU"
                )
    found = {}
    for name, module in model.named_modules():
        if isinstance(module, modules.Conv2d | modules.BatchNorm2d):
            found[name] = "dfkernels" + fused.get(module, "")
        elif isinstance(module, nn.Conv2d):
            found[name] = (
                f"PyTorch: {modules.why_not_convolution(module) or 'it was not accelerated'}"
            )
        elif isinstance(module, nn.BatchNorm2d):
            found[name] = (
                f"PyTorch: {modules.why_not_batch_norm(module) or 'it was not accelerated'}"
            )
    return found
