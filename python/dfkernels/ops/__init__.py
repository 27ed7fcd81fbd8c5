"""Offers the kernels as PyTorch operations, with autograd, autocast and ``torch.compile``.

Tensors are NCHW in shape and may have any memory format. Results are channels-last, which is also
the fast format for inputs. ``backend="auto"`` takes the C++ kernels for CPU tensors and the Triton
kernels for GPU tensors, and ``backend="reference"`` computes the same in stock PyTorch.
"""

from .acceleration import report
from .functional import batch_norm, conv2d, conv3x3, goodness, layer, margin_loss

__all__ = ["batch_norm", "conv2d", "conv3x3", "goodness", "layer", "margin_loss", "report"]
