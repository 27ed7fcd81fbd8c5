"""Holds what fused training keeps between steps: the optimiser's state and DF-R's matrices."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...backends.operands import Parameters, ParameterState, StepState
from ...device_copy import as_array
from ...method.architecture import layer_of
from ...method.initial import draw_projections
from ...method.model import Model
from ...method.plan import Plan
from ...method.rates import treatments


class TrainingState:
    def __init__(self, model: Model, plan: Plan, dtype: torch.dtype) -> None:
        self.model, self.options, self.learning = model, plan.options, plan.learning
        options, shapes = plan.options, [model.shapes[index] for index in plan.learning]
        self.treatments = treatments(model.parameters(), options)
        self.device = device = model.device
        named = model.parameters().items()
        self.sizes = {name: each.shape for name, each in named if layer_of(name) in plan.learning}

        def zeros(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
            return torch.zeros(shape, dtype=dtype, device=device)

        stored = dict[str, Sequence[int]](self.sizes)  # in the kernels' layout
        for shape in shapes:
            stored[f"layers.{shape.index}.weight"] = shape.packed
            stored[f"layers.{shape.index}.bias"] = (shape.out_padded,)
        self.only_anchors = plan.only_anchors
        self.planes = {
            name: zeros(3, *size)
            for name, size in stored.items()
            if not (plan.stream and plan.stream.stateless)
            and (not plan.only_anchors or name.endswith(("anchors", "offsets")))
        }
        self.moments = {s.index: zeros(2, s.in_channels) for s in shapes if not plan.stream}
        linear = options.schedule == "linear"
        schedule = options.lr, options.decay_steps or 0, options.warmup_steps, linear
        self.step_state = StepState(
            step=zeros(1, dtype=torch.int64),
            settings=torch.tensor(schedule, dtype=torch.float64, device=device),
            rate=zeros(3),
            fault=zeros(1, dtype=torch.int32),
        )
        pad = model.shapes[0].channel_multiple
        self.projections = {
            pair: F.pad(x, (0, -x.shape[1] % pad, 0, -len(x) % pad)).to(device, dtype)
            for pair, x in draw_projections(model.architecture, options).items()
            if pair[0] in plan.layers
        }

    def parameters(self, index: int) -> Parameters:
        layer, options, values = self.model.layers[index], self.options, self.model.parameters()
        learned: dict[str, Any] = {"only_anchors": self.only_anchors}
        for name in self.names(index):
            treatment = self.treatments[name]
            muon = (self.direction(name), options.momentum) if treatment.by_muon else ()
            state = ParameterState(values[name], self.planes.get(name), *treatment[:4], *muon)
            learned[name.rpartition(".")[2]] = state
        moments = self.moments.get(index)
        mean, var = (None, None) if moments is None else (layer.running_mean, layer.running_var)
        return Parameters(self.model.shapes[index], self.step_state, mean, var, moments, **learned)

    def names(self, index: int) -> list[str]:
        return [name for name in self.sizes if layer_of(name) == index]

    def plane(self, name: str, plane: int) -> Tensor:
        """Returns a view of one plane of a parameter's state, in the parameter's own shape. That
        of a dense layer on a map is (features, channels, pixels), which no view could flatten."""
        stored, size = self.planes[name][plane], self.sizes[name]
        if name.endswith("weight"):
            inputs = size.numel() // size[0] // len(stored)
            filters = stored[:, :inputs, : size[0]].permute(2, 1, 0)
            return filters.unflatten(2, size[2:]) if len(size) > 2 else filters
        return stored[: size[0]]

    def direction(self, name: str) -> Tensor:
        """Returns room for Muon's Nesterov momentum, in the plane of Adam's second moment."""
        size = self.sizes[name]
        return self.planes[name][2].flatten()[: size.numel()].view(size)

    def gathered(self, index: int) -> list[Tensor]:
        """Returns a layer's gradients and moments as contiguous tensors, for the ranks to add."""
        return [*(self.planes[name][0] for name in self.names(index)), self.moments[index]]

    def add_moments(self, index: int, op: Any, batch: int, accumulate: bool) -> None:
        """Adds the statistics that a forward kernel has read to the batch's, as an update would."""
        if (moments := self.moments.get(index)) is None:
            return
        moments, table, part = as_array(moments), as_array(op.input.statistics), op.micro_batch
        moments[:] = moments if accumulate else 0
        for group, first in enumerate(range(0, part.images, part.group_size)):
            images = min(part.group_size, part.images - first)
            mean, _, variance = table[group, :, : op.geometry.in_channels]
            count = images * part.statistics_rows * op.geometry.height * op.geometry.width
            moments[0] += images / batch * mean
            moments[1] += images / batch * count / max(count - 1, 1) * variance

    def views(self) -> dict[str, Tensor]:
        shapes, views = self.model.shapes, {"step": self.step_state.step}
        for (top, lower), matrix in self.projections.items():
            real = matrix[: shapes[top].out_channels, : shapes[lower].out_channels]
            views[f"feedback.{top}.{lower}"] = real
        for name in self.planes:
            views[f"mean.{name}"] = self.plane(name, 1)
            if not self.treatments[name].by_muon:
                views[f"square.{name}"] = self.plane(name, 2)
        return views

    def undo(self, layers: int) -> None:
        """Gives the lowest ``layers`` layers the old values that took their gradients' place."""
        tensors = self.model.tensors()
        for index in range(self.learning.start, layers):
            for name in self.names(index):
                tensors[name].detach().view((old := self.plane(name, 0)).shape).copy_(old)
            self.model.layers[index].running_mean.copy_(self.moments[index][0])
            self.model.layers[index].running_var.copy_(self.moments[index][1])
