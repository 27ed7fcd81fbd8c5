"""Runs PyTorch's convolutions and batch norms on the kernels, wherever that is the same.

Everything is checked at every call, so a layer that has been changed since ``accelerate`` does what
PyTorch does.
"""

import math
from typing import Any, Final, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.modules import module as module_base

from ..method.equations import EPSILON
from . import convolution, normalisation, racing
from .binding import PRECISIONS, new_map
from .functional import (
    as_pair,
    choose_kernels,
    constant_when_compiled,
    in_forward_mode,
    narrowed,
    why_not_geometry,
)

CHOICE: Final = "dfkernels_kernels"  # the attribute with a layer's back end and precision
CONVOLUTIONS: Final = nn.Conv2d, nn.Conv1d
KINDS: Final = *CONVOLUTIONS, nn.BatchNorm2d
# Below these sizes the C++ kernels are slower than PyTorch's. Channels are padded to 16, a
# Winograd tile covers 4x4 pixels, and each call transforms the weights and passes through Python.
LEAST_CHANNELS: Final = 16
LEAST_TILES: Final = 8  # and 16 times as many if the map is under 3 pixels a side
LEAST_LINE, LEAST_PIXELS = 16, 512  # in a line and in a call, for a filter along one axis
LEAST_PRODUCTS: Final = 1 << 25
LEAST_VALUES: Final = 1 << 18  # in a batch norm or a depthwise convolution
LEAST_WORK: Final = 48  # products for each value that is read or written
# Every back end takes a tensor within these limits.
LONGEST_SIDE: Final = 1 << 16
MOST_VALUES: Final = 1 << 30

watchers: Final[list[set[nn.Module]]] = []  # each collects the layers that the kernels take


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


class Sizes(NamedTuple):
    """Describes a convolution. A signal is a map of one line."""

    weight: tuple[int, ...]
    stride: tuple[int, int]
    padding: tuple[int, int]
    groups: int


Kernels = tuple[str, str]  # a back end and a precision


def why_not(module: nn.Module) -> str | None:
    """Returns why the kernels do not take a layer, whatever its input, or None if they may."""
    if type(module) in CONVOLUTIONS:
        return _why_not_convolution(module, _sizes_of(module))
    if type(module) is nn.BatchNorm2d:
        return _why_not_batch_norm(module)
    return f"it is not a plain nn.{next(k.__name__ for k in KINDS if isinstance(module, k))}"


def _sizes_of(module: Any) -> Sizes:
    shape, stride = tuple(module.weight.shape), as_pair(module.stride, ())
    if len(shape) == 4:
        return Sizes(shape, stride, as_pair(module.padding, shape[2:]), module.groups)
    padding = as_pair(module.padding, (1, shape[-1]))
    return Sizes((*shape[:2], 1, shape[-1]), (1, stride[1]), (0, padding[1]), module.groups)


def _why_not_convolution(module: Any, sizes: Sizes) -> str | None:
    if {*module.dilation} != {1} or module.padding_mode != "zeros":
        return "it is dilated, or not padded with zeros"
    if reason := why_not_geometry(*sizes):
        return reason
    if min(sizes.weight[0], sizes.weight[1] * sizes.groups) < LEAST_CHANNELS:
        return f"it has under {LEAST_CHANNELS} channels, where PyTorch is faster"
    if sizes.groups > 1 and sizes.groups % LEAST_CHANNELS:
        return f"its channels are no multiple of {LEAST_CHANNELS}, where PyTorch is faster"
    return None


def _why_not_batch_norm(module: nn.BatchNorm2d) -> str | None:
    if module.eps != EPSILON or module.momentum is None:
        return "it has another epsilon than 1e-5, or no momentum"
    if module.num_features % LEAST_CHANNELS:
        return f"its channels are no multiple of {LEAST_CHANNELS}, where PyTorch is faster"
    return None


def is_ours(module: Any, *kinds: type[nn.Module]) -> bool:
    """Tells whether a module is an accelerated layer of these kinds, with nothing else to run."""
    return type(module) in kinds and CHOICE in vars(module) and is_stock(module)


def may_gain(module: Any, x: Tensor) -> bool:
    """Turns most calls that cannot gain away at once, since the full checks would slow them."""
    if type(module) in CONVOLUTIONS and module.groups == 1:
        return bool(x.numel() * module.weight.numel() >= LEAST_PRODUCTS * module.in_channels)
    if isinstance(module, CONVOLUTIONS):
        return x.numel() >= LEAST_VALUES and math.prod(module.kernel_size) > 9
    widening = 1 if isinstance(module, KINDS) else 8  # that a chain's layers may bring
    large = x.ndim == 4 and x.numel() * widening >= LEAST_VALUES
    return large and (x.stride(1) == 1 or x.shape[1] < LEAST_CHANNELS)


def is_dense(x: Any) -> bool:
    """Tells whether x is an ordinary tensor. A subclass may mean anything by a convolution."""
    return type(x) in (Tensor, nn.Parameter) and x.layout == torch.strided and not x.is_nested


def _is_channels_last(x: Tensor) -> bool:
    strides = x.stride()
    return strides[1] == 1 and x.shape[1] <= strides[3] <= strides[2] <= strides[0]


def _kernels_for(module: nn.Module, x: Tensor) -> Kernels | None:
    """Returns the kernels, if they compute in x's type, on its device and at its size."""
    backend, precision = vars(module)[CHOICE]
    dtype, on_cpu = x.dtype, x.is_cpu
    if on_cpu and backend != "triton":  # under autocast, PyTorch's 16-bit types must stay
        fits = dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    else:
        fits = dtype in PRECISIONS and (on_cpu or (x.is_cuda and backend != "cpu"))
    if not fits or x.numel() > MOST_VALUES or max(x.shape[1:]) > LONGEST_SIDE:
        return None
    kernels = choose_kernels(backend, precision, "cpu" if on_cpu else str(x.device), dtype)
    return None if kernels[0] == "reference" else kernels


def _fit(tensors: list[Any], channels: int, dtype: torch.dtype, x: Tensor) -> bool:
    """Tells whether each tensor that is there has a value of this type for each channel."""
    wanted = channels, dtype, x.device
    return all(
        each is None or (is_dense(each) and (each.shape[0], each.dtype, each.device) == wanted)
        for each in tensors
    )


def _is_covered(sizes: Sizes, x: Tensor) -> bool:
    (shape, _, padding, groups), (images, channels, height, width) = sizes, x.shape
    return (
        channels == shape[1] * groups
        and height + 2 * padding[0] >= shape[2]
        and width + 2 * padding[1] >= shape[3]
        and images * (height + padding[0]) * (width + padding[1]) * shape[0] <= MOST_VALUES
        and max(shape[0], math.prod(shape[1:])) <= LONGEST_SIDE
    )


def _gains(sizes: Sizes, x: Tensor, narrow: bool, fused: bool) -> bool:
    """Tells whether the kernels are the faster. PyTorch's direct convolutions are near the peak of
    float32, so a gain comes from Winograd's method, from 16 bits, or from a fused batch norm."""
    (shape, stride, padding, groups), (images, channels, height, width) = sizes, x.shape
    taps, weights, is_last = shape[2] * shape[3], math.prod(shape), _is_channels_last(x)
    if groups > 1:
        return x.numel() >= LEAST_VALUES and (fused or taps > 9)
    pixels, work = x.numel() // (channels * stride[0] * stride[1]), weights // (channels + shape[0])
    large = pixels * weights >= LEAST_PRODUCTS
    if (shape[2:], stride, padding) == ((3, 3), (1, 1), (1, 1)):
        tiles = images * ((height + 3) // 4) * ((width + 3) // 4)
        return large and tiles >= LEAST_TILES * (1 if min(height, width) > 2 else 16)
    is_padded = channels % LEAST_CHANNELS or shape[0] % LEAST_CHANNELS
    is_line = shape[2:] in ((1, 3), (1, 5), (1, 7)) and stride == (1, 1) and width >= LEAST_LINE
    by_winograd = is_line and pixels >= LEAST_PIXELS and not (is_padded or x.is_cuda)
    if by_winograd and large and work >= 2 * LEAST_WORK:
        return True
    if fused and x.numel() >= 2 * LEAST_VALUES:
        return True
    if not is_last or is_padded:  # it takes copies
        return large and narrow and work >= 8 * LEAST_WORK
    return large and (work >= LEAST_WORK if narrow else taps == 1 and work >= 2 * LEAST_WORK)


def would_gain(module: Any, precision: str, *size: int) -> bool:
    """Tells whether a convolution alone gains on channels-last maps of (images, height, width)."""
    x = new_map(torch.empty(0, device="meta"), size[0], module.in_channels, *(1, *size[1:])[-2:])
    return _gains(_sizes_of(module), x, precision != "fp32", fused=False)


def _convolution_wins(sizes: Sizes, x: Tensor, weight: Tensor, kernels: Kernels) -> bool:
    def ours(x: Tensor, weight: Tensor) -> Tensor:
        operands = narrowed(x, kernels[1]), weight.float(), None
        y = convolution.convolve(*operands, sizes.stride, sizes.padding, *kernels).to(x.dtype)
        return y if _is_channels_last(x) else y.contiguous()

    def theirs(x: Tensor, weight: Tensor) -> Tensor:
        return F.conv2d(x, weight.to(x.dtype), None, sizes.stride, sizes.padding, 1, sizes.groups)

    return racing.wins((sizes, kernels), ours, theirs, (x, weight))


def _batch_norm_wins(x: Tensor, kernels: Kernels) -> bool:
    def ours(x: Tensor) -> Any:
        return normalisation.batch_norm(x, None, None, None, None, len(x), 0, kernels[0])[0]

    return racing.wins(kernels, ours, lambda x: F.batch_norm(x, None, None, training=True), (x,))


def convolve(module: Any, x: Any, norm: Any = None, activation: int = 0) -> Tensor | None:
    """Returns ``module(x)`` in the memory format that PyTorch would give it, or None if that is for
    PyTorch to do. With a ``norm`` that fits, it returns ``module(activation(norm(x)))``, whose
    middle is in memory only briefly, or never."""
    if not is_ours(module, *CONVOLUTIONS) or not is_dense(x):
        return None
    weight, bias, sizes, signal = module.weight, module.bias, _sizes_of(module), x.ndim == 3
    if x.ndim != weight.ndim or _why_not_convolution(module, sizes):
        return None
    if signal:
        x, weight = x[:, :, None], weight[:, :, None]
    device, given = "cpu" if x.is_cpu else x.device.type, x.dtype
    if not (_is_covered(sizes, x) and (kernels := _kernels_for(module, x))):
        return None
    if not _gains(sizes, x, kernels[1] != "fp32" or not x.is_cpu, norm is not None):
        return None
    autocast = torch.is_autocast_enabled(device)
    if not _fit([weight, bias], sizes.weight[0], weight.dtype if autocast else given, x):
        return None
    if autocast:
        kernels = _kernels_for(module, x := x.to(torch.get_autocast_dtype(device))) or kernels
    if racing.decides(x) and not _convolution_wins(sizes, x, weight, kernels):
        return None
    source, prologue = narrowed(x, kernels[1]), (None, None, None, False, 0)
    if norm is not None:
        # The graph will keep x. PyTorch's does so only for the batch norm's own gradient.
        keeps = x.requires_grad or any(each.requires_grad for each in norm.parameters())
        if source.dtype != given or (torch.is_grad_enabled() and not keeps):
            return None
        prologue = norm.weight, norm.bias, _moments(norm), True, activation  # type: ignore[assignment]
    operands = source, weight.float(), None if bias is None else bias.float()
    y, statistics = convolution.conv2d(*operands, *prologue, sizes.stride, sizes.padding, *kernels)
    if norm is not None:
        _track(norm, statistics, x)
    for taken in watchers:
        taken.update((module, norm))
    result: Tensor = y if y.dtype == x.dtype else y.to(x.dtype)
    if signal:
        return result[:, :, 0].clone(memory_format=torch.contiguous_format)
    one_tap = sizes.weight[1] == 1 or sizes.weight[2:] == (1, 1)  # its strides fit either format
    is_last = _is_channels_last(x) or (_is_channels_last(weight) and not one_tap)
    return result if is_last else result.contiguous()


def batch_norm_kernels(module: Any, x: Any, residual: Any = None) -> Kernels | None:
    """Returns the kernels that take this call of a batch norm, if any do."""
    if not is_ours(module, nn.BatchNorm2d) or _why_not_batch_norm(module):
        return None
    if not (is_dense(x) and x.ndim == 4 and _is_channels_last(x)):
        return None
    if residual is not None and not (
        is_dense(residual)
        and (residual.shape, residual.dtype, residual.device) == (x.shape, x.dtype, x.device)
        and _is_channels_last(residual)
    ):
        return None
    own = [module.weight, module.bias, module.running_mean, module.running_var]
    channels = x.shape[1]
    large = x.numel() >= LEAST_VALUES and x.numel() > channels
    fits = large and channels == module.num_features and _fit(own, channels, torch.float32, x)
    kernels = _kernels_for(module, x) if fits else None
    return None if kernels and racing.decides(x) and not _batch_norm_wins(x, kernels) else kernels


def _moments(module: Any) -> Tensor | None:
    """Returns the running mean and variance if they are used, and not the batch's."""
    if module.training or module.running_mean is None or module.running_var is None:
        return None
    return torch.stack([module.running_mean, module.running_var])


def _track(module: Any, statistics: Tensor, x: Tensor) -> None:
    """Moves the running statistics as a call of the module would."""
    if not (module.training and module.track_running_stats):
        return
    if (batches := module.num_batches_tracked) is not None:
        batches.add_(1)
    mean, variance, count = module.running_mean, module.running_var, x.numel() // x.shape[1]
    if mean is not None and variance is not None:
        # As in PyTorch, autograd must not notice: an earlier call's graph may hold these.
        mean.data.lerp_(statistics[0, 0], module.momentum)
        variance.data.lerp_(statistics[0, 2] * (count / (count - 1)), module.momentum)


def normalise(
    module: Any, x: Tensor, kernels: Kernels, residual: Tensor | None = None, activation: int = 0
) -> Tensor:
    """Returns ``activation(module(x) + residual)``."""
    given = x, module.weight, module.bias, residual, _moments(module), x.shape[0], activation
    y: Tensor
    y, statistics = normalisation.batch_norm(*given, kernels[0])
    _track(module, statistics, x)
    for taken in watchers:
        taken.add(module)
    return y
