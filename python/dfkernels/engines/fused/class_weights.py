"""Applies class weights between a block's forward kernel and the kernels that read its gradient.

All that flows down from a loss is linear in the few numbers that the forward kernel leaves for each
image, so scaling those weighs the loss exactly, on either back end.
"""

from torch import Tensor

from ...backends.operands import Epilogue


def weigh(epilogue: Epilogue, labels: Tensor, class_weights: Tensor) -> None:
    # A label that is out of range has already set the fault flag, and must not be an index.
    weights = class_weights[labels[:, 0].clamp(0, len(class_weights) - 1)]
    loss, anchors = epilogue.loss, epilogue.anchors
    assert loss is not None
    for tensor in (loss.values, loss.grad_energy, anchors.grad_goodness if anchors else None):
        if tensor is not None:
            tensor.view(len(weights), -1).mul_(weights[:, None])
