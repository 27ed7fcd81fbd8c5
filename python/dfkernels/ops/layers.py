"""Runs PyTorch's convolutions and batch norms on the kernels, wherever that is the same.

Everything is checked at every call, so a layer that has been changed since ``accelerate`` does what
PyTorch does.
"""

from typing import Any, Final

import torch
from torch import Tensor, nn
from torch.nn.modules import module as module_base

from ..method.equations import EPSILON
from . import convolution, normalisation
from .functional import choose_kernels, constant_when_compiled, in_forward_mode, narrowed
from .launching import PRECISIONS

CHOICE: Final = "dfkernels_kernels"  # the attribute with a layer's back end and precision
# Below these sizes the C++ kernels are slower than PyTorch's. Channels are padded to 16, a
# Winograd tile covers 4x4 pixels, and each call transforms the weights and passes through Python.
LEAST_CHANNELS: Final = 16
LEAST_TILES: Final = 8  # and 16 times as many if the map is under 3 pixels a side
LEAST_PRODUCTS: Final = 1 << 22  # for each tap of a convolution
LEAST_VALUES: Final = 1 << 19  # in a batch norm
# Every back end takes a tensor within these limits.
LONGEST_SIDE: Final = 1 << 16
MOST_VALUES: Final = 1 << 30


def is_stock(module: Any) -> bool:
    """Tells whether a call would run the code of the module's library, and nothing else."""
    forward, own = type(module).forward, vars(module)
    return not (
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or "forward" in own
        or "_forward_impl" in own
        or "_conv_forward" in own
        or hasattr(forward, "__wrapped__")
        or not forward.__module__.startswith(("torch.", "torchvision.", "timm."))
    )


@constant_when_compiled
def _is_exporting() -> bool:
    """PyTorch 2.11's compiler takes ``is_exporting`` for true whenever it traces a call of it."""
    return torch.compiler.is_exporting()


def is_watched() -> bool:
    """Tells whether some tool records or transforms what runs. It must see PyTorch's operations."""
    if (
        module_base._global_forward_hooks
        or module_base._global_forward_pre_hooks
        or module_base._global_backward_hooks
        or module_base._global_backward_pre_hooks
        or torch._C._are_functorch_transforms_active()
        or in_forward_mode()
    ):
        return True
    if torch.compiler.is_dynamo_compiling():
        return _is_exporting()
    modes = torch.overrides._get_current_function_mode_stack()
    return (
        torch.jit.is_tracing()
        or torch._C._len_torch_dispatch_stack() > 0
        or any(type(each).__name__ != "DeviceContext" for each in modes)  # a default device
    )


def why_not(module: nn.Module) -> str | None:
    """Returns why the kernels do not take a layer, whatever its input, or None if they may."""
    if type(module) is nn.Conv2d:
        return _why_not_convolution(module)
    if type(module) is nn.BatchNorm2d:
        return _why_not_batch_norm(module)
    return f"it is not a plain nn.{'Conv2d' if isinstance(module, nn.Conv2d) else 'BatchNorm2d'}"


def _why_not_convolution(module: nn.Conv2d) -> str | None:
    shape = module.weight.shape
    if (shape[2:], module.stride, module.dilation, module.groups) != ((3, 3), (1, 1), (1, 1), 1):
        return "it is not a dense 3x3 convolution of stride 1"
    if module.padding not in ((1, 1), "same") or module.padding_mode != "zeros":
        return "it is not padded with one line of zeros"
    if min(shape[0], shape[1]) < LEAST_CHANNELS:
        return f"it has under {LEAST_CHANNELS} channels, where PyTorch is faster"
    return None


def _why_not_batch_norm(module: nn.BatchNorm2d) -> str | None:
    if module.eps != EPSILON or module.momentum is None:
        return "it has another epsilon than 1e-5, or no momentum"
    if module.num_features % LEAST_CHANNELS:
        return f"its channels are no multiple of {LEAST_CHANNELS}, where PyTorch is faster"
    return None


def is_ours(module: Any, kind: type[nn.Module]) -> bool:
    """Tells whether a module is an accelerated layer of this kind that the kernels can replace."""
    return (
        type(module) is kind and CHOICE in vars(module) and is_stock(module) and not why_not(module)
    )


def is_large_enough(module: nn.Conv2d, images: int, height: int, width: int) -> bool:
    tiles = images * ((height + 3) // 4) * ((width + 3) // 4)
    products = images * height * width * module.in_channels * module.out_channels
    return (
        tiles >= LEAST_TILES * (1 if min(height, width) > 2 else 16) and products >= LEAST_PRODUCTS
    )


def is_dense(x: Any) -> bool:
    """Tells whether x is an ordinary tensor. A subclass may mean anything by a convolution."""
    return type(x) in (Tensor, nn.Parameter) and x.layout == torch.strided and not x.is_nested


def _takes(module: nn.Module, x: Any, channels: int) -> bool:
    """Tells whether the kernels compute in x's type, on its device and at its size."""
    if not is_dense(x) or x.ndim != 4 or x.shape[1] != channels or x.numel() > MOST_VALUES:
        return False
    backend = vars(module)[CHOICE][0]
    if x.is_cpu and backend != "triton":  # under autocast, PyTorch's 16-bit types must stay
        fits = x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    else:
        fits = x.dtype in PRECISIONS and (x.is_cpu or (x.is_cuda and backend != "cpu"))
    fits = fits and max(channels, x.shape[2], x.shape[3]) <= LONGEST_SIDE
    return fits and _kernels_for(module, x)[0] != "reference"


def _is_channels_last(x: Tensor) -> bool:
    strides, sizes = x.stride(), x.shape
    return strides[1] == 1 and sizes[1] <= strides[3] <= strides[2] <= strides[0]


def _kernels_for(module: nn.Module, x: Tensor) -> tuple[str, str]:
    backend, precision = vars(module)[CHOICE]
    return choose_kernels(backend, precision, str(x.device), x.dtype)


def _fit(tensors: list[Any], channels: int, dtype: torch.dtype, x: Tensor) -> bool:
    """Tells whether each tensor that is there has a value of this type for each channel."""
    return all(
        each is None
        or (is_dense(each) and (len(each), each.dtype, each.device) == (channels, dtype, x.device))
        for each in tensors
    )


def takes_convolution(module: Any, x: Any) -> bool:
    if not is_ours(module, nn.Conv2d) or not _takes(module, x, module.weight.shape[1]):
        return False
    weight, channels = module.weight, len(module.weight)
    dtype = weight.dtype if torch.is_autocast_enabled(x.device.type) else x.dtype
    return (
        _fit([weight, module.bias], channels, dtype, x)
        and is_large_enough(module, x.shape[0], x.shape[2], x.shape[3])
        and x.numel() // x.shape[1] * channels <= MOST_VALUES
        and channels <= LONGEST_SIDE
    )


def convolve(module: Any, x: Tensor, source: tuple[Tensor | None, ...] | None = None) -> Tensor:
    """Returns ``module(x)``, in the memory format that PyTorch would give it.

    If x is ``relu(batch_norm(...))`` of a ``source``, it is formed again and need not be kept.
    """
    device, weight, given = x.device.type, module.weight, x.dtype
    x = x.to(torch.get_autocast_dtype(device)) if torch.is_autocast_enabled(device) else x
    kernels, bias = _kernels_for(module, x), None if module.bias is None else module.bias.float()
    read = narrowed(x, kernels[1])
    y: Tensor
    if source is not None and read.dtype == given:
        y = convolution.conv3x3_after_norm(read, weight.float(), bias, *source, *kernels)
    else:
        y = convolution.conv3x3(read, weight.float(), bias, *kernels)
    y = y.to(x.dtype)
    return y if _is_channels_last(x) or _is_channels_last(weight) else y.contiguous()


def takes_batch_norm(module: Any, x: Any, residual: Any = None) -> bool:
    if not is_ours(module, nn.BatchNorm2d) or not _takes(module, x, module.num_features):
        return False
    if residual is not None and not (
        is_dense(residual)
        and (residual.shape, residual.dtype, residual.device) == (x.shape, x.dtype, x.device)
        and _is_channels_last(residual)
    ):
        return False
    own = [module.weight, module.bias, module.running_mean, module.running_var]
    large = x.numel() >= LEAST_VALUES and x.numel() > x.shape[1]
    return large and _is_channels_last(x) and _fit(own, x.shape[1], torch.float32, x)


def normalise(
    module: Any, x: Tensor, residual: Tensor | None = None, relu: bool = False
) -> tuple[Tensor, tuple[Tensor | None, ...] | None]:
    """Returns ``relu?(module(x) + residual)``, and moves the running statistics as that would.

    The second result is a ``source`` for :func:`convolve`, where there is one.
    """
    mean, variance, scale, shift = (
        module.running_mean,
        module.running_var,
        module.weight,
        module.bias,
    )
    tracked = mean is not None and variance is not None
    moments = torch.stack([mean, variance]) if tracked and not module.training else None
    y, statistics = normalisation.batch_norm(
        x, scale, shift, residual, moments, x.shape[0], relu, _kernels_for(module, x)[0]
    )
    if module.training and module.track_running_stats:
        if module.num_batches_tracked is not None:
            module.num_batches_tracked.add_(1)
        if tracked:
            # As in PyTorch, autograd must not notice: an earlier call's graph may hold these.
            count = x.numel() // x.shape[1]
            mean.data.lerp_(statistics[0, 0], module.momentum)
            variance.data.lerp_(statistics[0, 2] * (count / (count - 1)), module.momentum)
    if not (relu and residual is None and y.requires_grad):  # only then does the graph keep x
        return y, None
    return y, (*(t if t is None else t.detach() for t in (x, scale, shift)), statistics[0, ::2])
