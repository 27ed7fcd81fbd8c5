"""What fused training keeps between steps: optimiser state, the clock and DF-R's matrices."""

from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor

from .architecture import pad_channels
from .backends.operands import Clock, Learned
from .options import Options
from .projections import draw_projections

if TYPE_CHECKING:
    from .network import Network


class TrainingState:
    def __init__(self, net: "Network", options: Options, dtype: torch.dtype) -> None:
        self.net = net
        self.device = device = net.embedding.device
        shapes = net._shapes

        def zeros(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
            return torch.zeros(shape, dtype=dtype, device=device)

        self.embedding = zeros(3, *net.embedding.shape)
        self.weights = [zeros(3, 9, shape.in_padded, shape.out_padded) for shape in shapes]
        self.biases = [zeros(3, shape.out_padded) for shape in shapes]
        self.moments = [zeros(2, shape.in_channels) for shape in shapes]
        self.clock = Clock(
            step=zeros(1, dtype=torch.int64),
            settings=torch.tensor(
                [options.lr, options.total_steps or 0], dtype=torch.float64, device=device
            ),
            rate=zeros(2),
            fault=zeros(1, dtype=torch.int32),
        )
        self.projections = {
            pair: _pad_matrix(matrix).to(device, dtype)
            for pair, matrix in draw_projections(shapes, options).items()
        }

    def learned(self, index: int) -> tuple[Learned, Learned, Learned]:
        """A layer's weight, bias and embedding."""
        layer = self.net.layers[index]
        return (
            Learned(layer.weight, self.weights[index]),
            Learned(layer.bias, self.biases[index]),
            Learned(None, None) if index else Learned(self.net.embedding, self.embedding),
        )

    def pending(self, index: int) -> dict[str, Tensor]:
        """Views of what a layer's update left, under the names and shapes of ``state_dict``.

        That is the gradient or, once the step is applied, the old value.
        """
        shape = self.net._shapes[index]
        weight = self.weights[index][0, :, : shape.in_channels, : shape.out_channels]
        return ({} if index else {"embedding": self.embedding[0]}) | {
            f"layers.{index}.weight": weight.permute(2, 1, 0).unflatten(2, (3, 3)),
            f"layers.{index}.bias": self.biases[index][0, : shape.out_channels],
            f"layers.{index}.running_mean": self.moments[index][0],
            f"layers.{index}.running_var": self.moments[index][1],
        }

    def undo(self, layers: int) -> None:
        """Gives the lowest ``layers`` layers their values from before the step."""
        tensors = self.net.state_dict()
        for index in range(layers):
            for name, old in self.pending(index).items():
                tensors[name].copy_(old)


def _pad_matrix(matrix: Tensor) -> Tensor:
    rows, columns = matrix.shape
    return F.pad(matrix, (0, pad_channels(columns) - columns, 0, pad_channels(rows) - rows))
