"""Changes a block's loss, between its forward kernel and the kernels that read its gradient.

All that flows down from a loss is linear in the few numbers that the forward kernel leaves for each
image. So scaling those applies class weights, and replacing them applies a user's function, on
either back end.
"""

import torch
from torch import Tensor

from ...backends.operands import Epilogue, Forward
from ...method.architecture import LayerShape
from ...method.equations import Function, cell_sizes, differentiate
from ...method.model import Model


def weigh(epilogue: Epilogue, labels: Tensor, class_weights: Tensor) -> None:
    # A label that is out of range has already set the fault flag, and must not be an index.
    weights = class_weights[labels[:, 0].clamp(0, len(class_weights) - 1)]
    loss, anchors = epilogue.loss, epilogue.anchors
    assert loss is not None
    for tensor in (loss.values, loss.grad_energy, anchors.grad_goodness if anchors else None):
        if tensor is not None:
            tensor.view(len(weights), -1).mul_(weights[:, None])


class OwnLoss:
    """Is a launch that calls a user's function on the goodness of a micro-batch."""

    def __init__(
        self, function: Function, op: Forward, shape: LayerShape, labels: Tensor, model: Model
    ) -> None:
        self.function, self.epilogue, self.shape = function, op.epilogue, shape
        self.labels, self.model = labels[:, 0], model
        if shape.cells:  # `grad_energy` is in units of a cell of the mean size
            sizes = cell_sizes((shape.out_height, shape.out_width), shape.grid, labels.device)
            self.cell_weights = (sizes.float().mean() / sizes).view(-1, 1)

    def __call__(self) -> None:
        """An error stops the step as a fault does, and waits in ``error`` until that is undone."""
        loss, anchors, goodness = self.epilogue.loss, self.epilogue.anchors, self.epilogue.goodness
        assert loss is not None
        assert goodness is not None
        index = self.shape.index
        try:
            # A label that is out of range has set the flag already.
            labels = self.labels.clamp(0, self.model.architecture.classes - 1)
            value, slopes = differentiate(self.function, goodness, labels, index, self.model)
        except BaseException as error:
            self.error, value, slopes = error, goodness.new_tensor(torch.nan), 0 * goodness
        finite = (value + slopes.sum()).isfinite()
        loss.fault.masked_fill_(~finite & (loss.fault == 0), loss.fault_code)
        loss.values.copy_(value)
        slopes = slopes * len(slopes)  # the kernels take each image's own loss, and average
        if anchors is None or anchors.grad_goodness is None:
            loss.grad_energy.copy_(slopes)
            return
        anchors.grad_goodness.copy_(slopes)
        channels = self.shape.out_channels
        by_cell = (slopes @ anchors.anchors.detach().flatten(1)).view(len(slopes), channels, -1)
        torch.mul(by_cell.mT, self.cell_weights, out=loss.grad_energy[..., :channels])
