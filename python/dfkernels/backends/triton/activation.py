"""Holds the activation function and its derivative, for every Triton kernel."""

import triton
import triton.language as tl

from .arguments import Block


@triton.jit
def activate(z: Block, RELU: tl.constexpr) -> Block:
    """Applies ReLU, if asked to. It keeps a NaN, so that the NaN reaches the loss."""
    return tl.where(z < 0, 0.0, z) if RELU else z


@triton.jit
def activation_backward(grad_h: Block, h: Block, RELU: tl.constexpr) -> Block:
    """Returns the gradient at the activation's input, from the gradient at its output ``h``."""
    return tl.where(h <= 0, 0.0, grad_h) if RELU else grad_h
