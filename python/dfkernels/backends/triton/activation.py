"""Holds the activation function and its derivative, for every Triton kernel."""

import triton
import triton.language as tl

from .arguments import Block


@triton.jit
def activate(z: Block) -> Block:
    """Applies ReLU. It keeps a NaN, so that the NaN reaches the loss and stops the run."""
    return tl.where(z < 0, 0.0, z)


@triton.jit
def activation_backward(grad_h: Block, h: Block) -> Block:
    """Returns the gradient at the activation's input, from the gradient at its output ``h``."""
    return tl.where(h > 0, grad_h, 0.0)
