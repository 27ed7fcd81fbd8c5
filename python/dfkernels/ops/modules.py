"""Holds the classes that ``accelerate`` gives to a model's convolutions and batch norms.

Each decides at every call whether the kernels fit its input, and otherwise does what PyTorch does.
"""

from typing import Any, Final

import torch
from torch import Tensor, nn

from ..method.equations import EPSILON
from . import convolution, normalisation
from .functional import choose_kernels, constant_when_compiled, narrowed
from .launching import PRECISIONS

# Below these sizes the C++ kernels are slower than PyTorch's. Channels are padded to 16, a
# Winograd tile covers 4x4 pixels, and each call transforms the weights and passes through Python.
LEAST_CHANNELS: Final = 16
LEAST_TILES: Final = 8  # and 16 times as many if the map is under 3 pixels a side
LEAST_PRODUCTS: Final = 1 << 22  # for each tap of a convolution
LEAST_VALUES: Final = 1 << 19  # in a batch norm


def why_not_convolution(module: nn.Conv2d) -> str | None:
    if type(module) not in (nn.Conv2d, Conv2d) or "forward" in vars(module):
        return "it is not a plain nn.Conv2d"
    if (module.kernel_size, module.stride, module.dilation, module.groups) != (
        (3, 3),
        (1, 1),
        (1, 1),
        1,
    ):
        return "it is not a dense 3x3 convolution of stride 1"
    if module.padding not in ((1, 1), "same") or module.padding_mode != "zeros":
        return "it is not padded with one line of zeros"
    if min(module.in_channels, module.out_channels) < LEAST_CHANNELS:
        return f"it has under {LEAST_CHANNELS} channels, where PyTorch is faster"
    return None


def why_not_batch_norm(module: nn.BatchNorm2d) -> str | None:
    if type(module) not in (nn.BatchNorm2d, BatchNorm2d) or "forward" in vars(module):
        return "it is not a plain nn.BatchNorm2d"
    if module.eps != EPSILON or module.momentum is None:
        return "it has another epsilon than 1e-5, or no momentum"
    if module.num_features % LEAST_CHANNELS:
        return f"its channels are no multiple of {LEAST_CHANNELS}, where PyTorch is faster"
    return None


def is_large_enough(module: nn.Conv2d, images: int, height: int, width: int) -> bool:
    tiles = images * ((height + 3) // 4) * ((width + 3) // 4)
    products = images * height * width * module.in_channels * module.out_channels
    return (
        tiles >= LEAST_TILES * (1 if min(height, width) > 2 else 16) and products >= LEAST_PRODUCTS
    )


@constant_when_compiled
def _is_exporting() -> bool:
    """PyTorch 2.11's compiler takes ``is_exporting`` for true whenever it traces a call of it."""
    return torch.compiler.is_exporting()


def _takes(x: Any, channels: int, backend: str) -> bool:
    """Tells whether the kernels compute in x's type and on its device."""
    if not isinstance(x, Tensor) or x.ndim != 4 or x.shape[1] != channels or _is_exporting():
        return False
    if x.is_cpu and backend != "triton":  # under autocast, PyTorch's 16-bit types must stay
        return x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    return x.dtype in PRECISIONS and (x.is_cpu or (x.is_cuda and backend != "cpu"))


def _is_channels_last(tensor: Tensor) -> bool:
    return tensor.stride(1) == 1 and tensor.stride(3) >= tensor.shape[1]


def _kernels_for(module: nn.Module, x: Tensor) -> tuple[str, str]:
    chosen = vars(module)["dfkernels_backend"], vars(module).get("dfkernels_precision", "fp32")
    return choose_kernels(*chosen, str(x.device), x.dtype)


class Conv2d(nn.Conv2d):
    """Runs on the fused kernels, and keeps PyTorch's rule for the output's memory format."""

    dfkernels_backend: str

    def _conv_forward(self, input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        if not self.takes(input, weight):
            return super()._conv_forward(input, weight, bias)
        device = input.device.type
        x = (
            input.to(torch.get_autocast_dtype(device))
            if torch.is_autocast_enabled(device)
            else input
        )
        kernels, bias = _kernels_for(self, x), None if bias is None else bias.float()
        y: Tensor = convolution.conv3x3(narrowed(x, kernels[1]), weight.float(), bias, *kernels)
        y = y.to(x.dtype)
        return y if _is_channels_last(x) or _is_channels_last(weight) else y.contiguous()

    def takes(self, x: Tensor, weight: Tensor) -> bool:
        return (
            _takes(x, weight.shape[1], self.dfkernels_backend)
            and not why_not_convolution(self)
            and is_large_enough(self, x.shape[0], x.shape[2], x.shape[3])
            and (x.dtype == weight.dtype or torch.is_autocast_enabled(x.device.type))
            and _kernels_for(self, x)[0] != "reference"
        )

    def after_norm(self, y: Tensor, x: Tensor, norm: nn.BatchNorm2d, moments: Tensor) -> Tensor:
        """Returns ``self(y)`` for ``y = relu(norm(x))``, and does not keep y if it can help it."""
        device, weight = y.device.type, self.weight
        narrows = torch.is_autocast_enabled(device) and torch.get_autocast_dtype(device) != y.dtype
        if narrows or weight.dtype != torch.float32 or not self.takes(y, weight):
            return self.forward(y)
        if (kernels := _kernels_for(self, y))[1] == "bf16" and y.dtype != torch.bfloat16:
            return self.forward(y)
        source = [each if each is None else each.detach() for each in (x, norm.weight, norm.bias)]
        result: Tensor = convolution.conv3x3_after_norm(
            y, weight, self.bias, *source, moments, *kernels
        )
        return result


class BatchNorm2d(nn.BatchNorm2d):
    """Runs on the fused kernels if its input is channels-last."""

    dfkernels_backend: str

    def forward(self, input: Tensor) -> Tensor:
        return (
            self.fused(input, None, False)[0] if self.takes(input, None) else super().forward(input)
        )

    def takes(self, x: Tensor, residual: Tensor | None) -> bool:
        if not _takes(x, self.num_features, self.dfkernels_backend) or why_not_batch_norm(self):
            return False
        if residual is not None and not (
            isinstance(residual, Tensor)
            and residual.shape == x.shape
            and residual.dtype == x.dtype
            and _is_channels_last(residual)
        ):
            return False
        if self.weight is not None and self.weight.dtype != torch.float32:
            return False
        large = x.numel() >= LEAST_VALUES and x.numel() > x.shape[1]
        return large and _is_channels_last(x) and _kernels_for(self, x)[0] != "reference"

    def fused(self, x: Tensor, residual: Tensor | None, relu: bool) -> tuple[Tensor, Tensor]:
        """Returns ``relu?(self(x) + residual)`` with the (2, C) mean and variance that it used, and
        moves the running statistics as that would."""
        mean, variance, momentum = self.running_mean, self.running_var, self.momentum
        moments = (
            None
            if self.training or mean is None or variance is None
            else torch.stack([mean, variance])
        )
        backend = _kernels_for(self, x)[0]
        y: Tensor
        y, statistics = normalisation.batch_norm(
            x, self.weight, self.bias, residual, moments, x.shape[0], relu, backend
        )
        if self.training and self.track_running_stats and mean is not None and variance is not None:
            assert momentum is not None
            count = x.numel() // x.shape[1]
            with torch.no_grad():
                mean.lerp_(statistics[0, 0], momentum)
                variance.lerp_(statistics[0, 2] * (count / (count - 1)), momentum)
                if self.num_batches_tracked is not None:
                    self.num_batches_tracked.add_(1)
        return y, statistics[0, ::2]
