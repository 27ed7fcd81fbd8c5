"""Applies class weights between a block's forward kernel and the kernels that read its gradient.

All that flows down from a loss is linear in the few numbers that the forward kernel leaves for each
image, so scaling those weighs the loss exactly, on either back end.
"""

from torch import Tensor

from ...backends.operands import Forward


def weigh(op: Forward, labels: Tensor, class_weights: Tensor) -> None:
    # A label that is out of range has already set the fault flag, and must not be an index.
    weights = class_weights[labels[:, 0].clamp(0, len(class_weights) - 1)]
    for tensor in (op.loss, op.grad_energy, op.anchoring.grad_goodness):
        if tensor is not None:
            tensor.view(len(weights), -1).mul_(weights[:, None])
