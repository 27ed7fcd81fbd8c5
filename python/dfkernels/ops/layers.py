"""Runs PyTorch's convolutions and batch norms on the kernels, wherever that is the same.

Everything is checked at every call, so a layer that has been changed since ``accelerate`` does what
PyTorch does.
"""

import math
from typing import Any, Final

import torch
from torch import Tensor, nn
from torch.nn.modules import module as module_base

from ..method.equations import EPSILON
from . import convolution, normalisation
from .functional import (
    as_pair,
    choose_kernels,
    constant_when_compiled,
    in_forward_mode,
    narrowed,
    why_not_geometry,
)
from .launching import PRECISIONS, groups_of

CHOICE: Final = "dfkernels_kernels"  # the attribute with a layer's back end and precision
CONVOLUTIONS: Final = nn.Conv2d, nn.Conv1d
KINDS: Final = *CONVOLUTIONS, nn.BatchNorm2d
# Below these sizes the C++ kernels are slower than PyTorch's. Channels are padded to 16, a
# Winograd tile covers 4x4 pixels, and each call transforms the weights and passes through Python.
LEAST_CHANNELS: Final = 16
LEAST_TILES: Final = 8  # and 16 times as many if the map is under 3 pixels a side
LEAST_PRODUCTS: Final = 1 << 22  # for each tap of a convolution
LEAST_VALUES: Final = 1 << 17  # in a batch norm
LEAST_DEPTHWISE: Final = 1 << 17  # values in its output
LEAST_WORK: Final = 256  # products for each value that must change its memory format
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
    if type(module) in CONVOLUTIONS:
        return _why_not_convolution(module)
    if type(module) is nn.BatchNorm2d:
        return _why_not_batch_norm(module)
    return f"it is not a plain nn.{next(k.__name__ for k in KINDS if isinstance(module, k))}"


def _sizes_of(module: Any) -> tuple[tuple[int, ...], tuple[int, int], tuple[int, int]]:
    """Returns the weight's shape, the stride and the padding. A signal is a map of one line."""
    shape = tuple(module.weight.shape)
    if len(shape) == 4:
        return shape, as_pair(module.stride, ()), as_pair(module.padding, shape[2:])
    stride, padding = as_pair(module.stride, ()), as_pair(module.padding, (1, shape[-1]))
    return (*shape[:2], 1, shape[-1]), (1, stride[1]), (0, padding[1])


def _why_not_convolution(module: Any) -> str | None:
    shape, stride, padding = _sizes_of(module)
    if {*module.dilation} != {1} or module.padding_mode != "zeros":
        return "it is dilated, or not padded with zeros"
    if reason := why_not_geometry(shape, stride, padding, module.groups):
        return reason
    if shape[0] < LEAST_CHANNELS or LEAST_CHANNELS // 2 <= shape[1] < LEAST_CHANNELS:
        return f"it has under {LEAST_CHANNELS} channels, where PyTorch is faster"
    return None


def _why_not_batch_norm(module: nn.BatchNorm2d) -> str | None:
    if module.eps != EPSILON or module.momentum is None:
        return "it has another epsilon than 1e-5, or no momentum"
    if module.num_features % LEAST_CHANNELS:
        return f"its channels are no multiple of {LEAST_CHANNELS}, where PyTorch is faster"
    return None


def is_ours(module: Any, *kinds: type[nn.Module]) -> bool:
    """Tells whether a module is an accelerated layer of these kinds that a kernel can replace."""
    return (
        type(module) in kinds
        and CHOICE in vars(module)
        and is_stock(module)
        and not why_not(module)
    )


def is_large_enough(module: Any, images: int, height: int, width: int) -> bool:
    shape, stride, padding = _sizes_of(module)
    pixels = images * (height // stride[0]) * (width // stride[1])
    if module.groups > 1:
        return pixels * shape[0] >= LEAST_DEPTHWISE
    if (shape[2:], stride, padding) != ((3, 3), (1, 1), (1, 1)) or shape[1] < LEAST_CHANNELS:
        return pixels >= 4 * LEAST_TILES and pixels * math.prod(shape) >= 4 * LEAST_PRODUCTS
    tiles = images * ((height + 3) // 4) * ((width + 3) // 4)
    few = LEAST_TILES * (1 if min(height, width) > 2 else 16)
    return tiles >= few and pixels * shape[0] * shape[1] >= LEAST_PRODUCTS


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


def _as_map(module: Any, x: Any) -> Any:
    return x[:, :, None] if type(module) is nn.Conv1d and is_dense(x) and x.ndim == 3 else x


def takes_convolution(module: Any, x: Any) -> bool:
    if not is_ours(module, *CONVOLUTIONS) or not is_dense(x) or x.ndim != module.weight.ndim:
        return False
    x, weight, (shape, stride, padding) = _as_map(module, x), module.weight, _sizes_of(module)
    if not _takes(module, x, shape[1] * module.groups):
        return False
    dtype = weight.dtype if torch.is_autocast_enabled(x.device.type) else x.dtype
    # Changing the memory format there and back pays only where there is much to compute.
    saves = 4 if (shape[2:], stride) == ((3, 3), (1, 1)) else 1
    work = saves * math.prod(shape) // (stride[0] * stride[1] * (x.shape[1] + shape[0]))
    return (
        _fit([weight, module.bias], shape[0], dtype, x)
        and (_is_channels_last(x) or work >= LEAST_WORK)
        and is_large_enough(module, x.shape[0], x.shape[2], x.shape[3])
        and x.shape[2] + 2 * padding[0] >= shape[2]
        and x.shape[3] + 2 * padding[1] >= shape[3]
        and x.numel() // x.shape[1] * shape[0] <= MOST_VALUES
        and max(shape[0], math.prod(shape[1:])) <= LONGEST_SIDE
    )


def convolve(
    module: Any, x: Tensor, prologue: tuple[Any, ...] = (None, None, None, 0, False)
) -> Tensor:
    """Returns ``module(x)``, in the memory format that PyTorch would give it."""
    device, (shape, stride, padding) = x.device.type, _sizes_of(module)
    x = x.to(torch.get_autocast_dtype(device)) if torch.is_autocast_enabled(device) else x
    kernels, bias = _kernels_for(module, x), None if module.bias is None else module.bias.float()
    operands = (
        narrowed(_as_map(module, x), kernels[1]),
        _as_map(module, module.weight).float(),
        bias,
    )
    y: Tensor = convolution.conv2d(*operands, *prologue, stride, padding, *kernels).to(x.dtype)
    if x.ndim == 3:
        return y[:, :, 0].clone(memory_format=torch.contiguous_format)
    one_tap = shape[2] * shape[3] == 1 or shape[1] == 1  # whose strides fit either format
    is_last = _is_channels_last(x) or (_is_channels_last(module.weight) and not one_tap)
    return y if is_last else y.contiguous()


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


def _moments(module: Any) -> Tensor | None:
    """Returns the running mean and variance if they are used, and not the batch's."""
    mean, variance = module.running_mean, module.running_var
    return (
        None
        if module.training or mean is None or variance is None
        else torch.stack([mean, variance])
    )


def _track(module: Any, statistics: Tensor, x: Tensor) -> None:
    """Moves the running statistics as a call of the module would."""
    if not (module.training and module.track_running_stats):
        return
    if module.num_batches_tracked is not None:
        module.num_batches_tracked.add_(1)
    if module.running_mean is not None and module.running_var is not None:
        # As in PyTorch, autograd must not notice: an earlier call's graph may hold these.
        count, (mean, _, variance) = x.numel() // x.shape[1], statistics[0, :, : x.shape[1]]
        module.running_mean.data.lerp_(mean, module.momentum)
        module.running_var.data.lerp_(variance * (count / (count - 1)), module.momentum)


def normalise(
    module: Any, x: Tensor, residual: Tensor | None = None, activation: int = 0
) -> Tensor:
    """Returns ``activation(module(x) + residual)``."""
    given = x, module.weight, module.bias, residual, _moments(module), x.shape[0], activation
    y: Tensor
    y, statistics = normalisation.batch_norm(*given, _kernels_for(module, x)[0])
    _track(module, statistics, x)
    return y


def takes_both(norm: Any, module: Any, x: Tensor) -> bool:
    """Tells whether a convolution can take as its prologue a batch norm that fits the kernels."""
    device = x.device.type
    narrows = torch.is_autocast_enabled(device) and torch.get_autocast_dtype(device) != x.dtype
    # The graph will keep x. PyTorch's does so only for the batch norm's own gradient.
    keeps = x.requires_grad or any(each.requires_grad for each in norm.parameters())
    return (
        type(module) is nn.Conv2d
        and (keeps or not torch.is_grad_enabled())
        and takes_convolution(module, x)
        and not narrows
        and (_kernels_for(module, x)[1] != "bf16" or x.dtype == torch.bfloat16)
    )


def normalise_and_convolve(norm: Any, activation: int, module: Any, x: Tensor) -> Tensor:
    """Returns ``module(activation(norm(x)))``, whose middle is in memory only briefly, or never."""
    statistics = normalisation.fixed_statistics(moments := _moments(norm), groups_of(x, x.shape[0]))
    if statistics is None:
        statistics = normalisation.statistics_of(x.detach(), _kernels_for(norm, x)[0])
    _track(norm, statistics, x)
    return convolve(module, x, (norm.weight, norm.bias, statistics, activation, moments is None))
