"""What fused training keeps between steps: optimiser state, the clock and DF-R's matrices."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..backends.operands import Clock, Learned, Parameters
from ..method.architecture import pad_channels
from ..method.draws import draw_key
from ..method.initial import draw_projections
from ..method.model import Model
from ..method.step_options import Options


class TrainingState:
    def __init__(self, model: Model, options: Options, dtype: torch.dtype) -> None:
        self.model, self.options = model, options
        self.device = device = model.device
        shapes = model.shapes

        def zeros(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
            return torch.zeros(shape, dtype=dtype, device=device)

        self.embedding = zeros(3, *model.embedding.shape)
        self.weights = [zeros(3, 9, shape.in_padded, shape.out_padded) for shape in shapes]
        self.biases = [zeros(3, shape.out_padded) for shape in shapes]
        self.moments = [zeros(2, shape.in_channels) for shape in shapes]
        self.clock = Clock(
            step=zeros(1, dtype=torch.int64),
            settings=torch.tensor(
                [options.lr, options.total_steps or 0, options.warmup_steps],
                dtype=torch.float64,
                device=device,
            ),
            rate=zeros(3),
            fault=zeros(1, dtype=torch.int32),
        )
        self.projections = {
            pair: _pad_matrix(matrix).to(device, dtype)
            for pair, matrix in draw_projections(shapes, options).items()
        }

    def parameters(self, index: int) -> Parameters:
        model, layer, options = self.model, self.model.layers[index], self.options

        def learned(number: int, value: Tensor, state: Tensor, **settings: float) -> Learned:
            key = draw_key(options.seed, number + 1)
            return Learned(value, state, noise=options.gradient_noise, key=key, **settings)

        embedding = learned(0, model.embedding, self.embedding, lr_scale=options.embedding_lr_scale)
        return Parameters(
            model.shapes[index],
            learned(2 * index + 1, layer.weight, self.weights[index], decay=options.weight_decay),
            learned(2 * index + 2, layer.bias, self.biases[index]),
            Learned() if index else embedding,
            layer.running_mean,
            layer.running_var,
            self.moments[index],
            self.clock,
        )

    def plane(self, index: int, plane: int) -> dict[str, Tensor]:
        """Views of one plane of a layer's state, under the names and shapes of ``state_dict``."""
        shape = self.model.shapes[index]
        weight = self.weights[index][plane, :, : shape.in_channels, : shape.out_channels]
        return ({} if index else {"embedding": self.embedding[plane]}) | {
            f"layers.{index}.weight": weight.permute(2, 1, 0).unflatten(2, (3, 3)),
            f"layers.{index}.bias": self.biases[index][plane, : shape.out_channels],
        }

    def pending(self, index: int) -> dict[str, Tensor]:
        """What a layer's update left: the gradient or, once the step is applied, the old value."""
        return self.plane(index, 0) | {
            f"layers.{index}.running_mean": self.moments[index][0],
            f"layers.{index}.running_var": self.moments[index][1],
        }

    def gathered(self, index: int) -> list[Tensor]:
        """The same memory as ``pending``, whole and contiguous: what ranks add up."""
        embedding = [] if index else [self.embedding[0]]
        return [self.weights[index][0], self.biases[index][0], self.moments[index], *embedding]

    def views(self) -> dict[str, Tensor]:
        shapes, views = self.model.shapes, {"step": self.clock.step}
        for (top, lower), matrix in self.projections.items():
            real = matrix[: shapes[top].out_channels, : shapes[lower].out_channels]
            views[f"feedback.{top}.{lower}"] = real
        for index in range(len(shapes)):
            for plane, kind in ((1, "mean"), (2, "square")):
                views |= {f"{kind}.{name}": each for name, each in self.plane(index, plane).items()}
        return views

    def undo(self, layers: int) -> None:
        """Gives the lowest ``layers`` layers their values from before the step."""
        tensors = self.model.tensors()
        for index in range(layers):
            for name, old in self.pending(index).items():
                tensors[name].detach().copy_(old)


def _pad_matrix(matrix: Tensor) -> Tensor:
    rows, columns = matrix.shape
    return F.pad(matrix, (0, pad_channels(columns) - columns, 0, pad_channels(rows) - rows))
