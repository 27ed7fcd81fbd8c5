"""The kernels compute what their operands describe, with no network around them."""

import pytest
import torch
import torch.nn.functional as F

from dfkernels import backends
from dfkernels.backends.operands import (
    Epilogue,
    Feedback,
    Forward,
    Gradients,
    GradOutput,
    Input,
    MicroBatch,
    Update,
)
from dfkernels.method.geometry import Geometry

from ..cases import assert_close


@pytest.mark.parametrize("normalised", [False, True])
def test_a_loss_on_some_rows_of_one_convolution(fused, normalised):
    torch.manual_seed(0)
    device = backends.training_device(fused, torch.device("cpu"))
    geometry, rows = Geometry(16, 32, 6, 5, pool=True), MicroBatch(2, 3, 2, 1)
    x, weight, table, factors = (
        torch.randn(size, device=device)
        for size in ((2, 3, 6, 5, 16), geometry.weight_shape, (1, 3, 16), (2, 3))
    )

    def in_order(maps):
        """Triton keeps a group's maps as (row, image)."""
        by_row = maps.view(-1, 2, *maps.shape[2:]).transpose(0, 1)
        return by_row if fused == "triton" else maps

    hardest = torch.tensor([[2, 1]], dtype=torch.int32, device=device)
    source, h = Input(x, table if normalised else None), x.new_empty(2, 3, *geometry.stored)
    epilogue = Epilogue(None, True, torch.empty_like(h, dtype=torch.uint8))
    grad_output = GradOutput(h, epilogue.pool_indices, factors, hardest=hardest, dense=False)
    grad_x, found = torch.empty_like(x[:, :2]), Gradients(torch.empty_like(weight), x.new_empty(32))
    kernels = backends.select(fused, "fp32", device).bind(device)
    for launch in (
        *kernels.launches(Forward(geometry, rows, source, weight, h, epilogue)),
        *kernels.launches(Feedback(geometry, geometry, rows, grad_output, source, grad_x, weight)),
        *kernels.launches(Update(geometry, rows, source, grad_output, found)),
    ):
        launch()

    x, h, grad_x = map(in_order, (x, h, grad_x))
    inputs = (x - table[0, 0]) * table[0, 1] if normalised else x
    inputs, w, b = (each.double().requires_grad_() for each in (inputs, weight, x.new_zeros(32)))
    z = F.conv2d(inputs.flatten(0, 1).permute(0, 3, 1, 2), w, b, padding=1)
    exact = F.relu(F.max_pool2d(z, 2)).permute(0, 2, 3, 1).view(h.shape)
    live = [[0], [1]], [[0, 2], [0, 1]]
    (factors[live] * exact[live].square().sum(dim=(2, 3, 4)) / 2).sum().backward()
    assert_close(
        {"h": h, "x": grad_x, **vars(found)},
        {"h": exact.detach(), "x": inputs.grad[live], "weight": w.grad, "bias": b.grad},
    )
