"""Holds the activation functions and their derivatives, for every Triton kernel.

``KIND`` is the name of an ``Activation``, in lower case.
"""

import triton
import triton.language as tl
from triton.language import constexpr

from .signature import Block


@triton.jit
def activate(z: Block, KIND: constexpr) -> Block:
    """Keeps a NaN, so that the NaN reaches the loss."""
    if KIND == "relu":
        z = tl.where(z < 0, 0.0, z)
    elif KIND == "relu6":
        z = tl.where(z < 0, 0.0, tl.where(z > 6, 6.0, z))
    elif KIND == "silu":
        z *= tl.sigmoid(z)
    elif KIND == "hardswish":
        z *= tl.where(z < -3, 0.0, tl.where(z > 3, 1.0, z / 6 + 0.5))
    return z


@triton.jit
def activation_backward(grad: Block, z: Block, KIND: constexpr) -> Block:
    """Returns the gradient at the activation's input ``z``. For ReLU, its output will do."""
    if KIND == "relu":
        grad = tl.where(z <= 0, 0.0, grad)
    elif KIND == "relu6":
        grad = tl.where((z <= 0) | (z >= 6), 0.0, grad)
    elif KIND == "silu":
        sigmoid = tl.sigmoid(z)
        grad *= sigmoid * (1 + z * (1 - sigmoid))
    elif KIND == "hardswish":
        grad = tl.where(z <= -3, 0.0, tl.where(z < 3, grad * (z / 3 + 0.5), grad))
    return grad


@triton.jit
def narrow(grad: Block, DTYPE: constexpr, SATURATE: constexpr) -> Block:
    """Casts a gradient for storage. Float16 may saturate, and not overflow."""
    if SATURATE and DTYPE.is_fp16():
        grad = tl.minimum(tl.maximum(grad, -65504.0), 65504.0)
    return grad.to(DTYPE)
