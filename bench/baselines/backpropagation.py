"""Trains a network's layers by backpropagation in stock PyTorch, as the baseline to beat.

Everything is channels-last, with fused Adam.
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
import torch._inductor.config
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

import dfkernels
from dfkernels.method.architecture import LayerShape

from ..harness.workloads import LR


def _modules_of(shape: LayerShape, channels: int, one_axis: bool) -> list[nn.Module]:
    if shape.dense:
        norm = nn.BatchNorm1d if shape.index or one_axis else nn.BatchNorm2d
        linear = nn.Linear(channels * shape.taps, shape.out_channels)
        return [norm(channels, affine=False), nn.Flatten(), linear]
    sizes: Any = shape.kernel, shape.stride, shape.padding
    kinds: Any = nn.BatchNorm2d, nn.Conv2d, nn.MaxPool2d((1 + shape.pool_down, 2))
    if one_axis:
        sizes, kinds = [each[1] for each in sizes], (nn.BatchNorm1d, nn.Conv1d, nn.MaxPool1d(2))
    convolution = kinds[1](
        channels, shape.out_channels, *sizes, groups=channels if shape.depthwise else 1
    )
    return [kinds[0](channels, affine=False), convolution, *kinds[2:] * shape.pool]


class Backpropagation:
    """Trains the same layers and a linear head end to end.

    ``micro_batch`` takes that many images at a time, and accumulates their gradients.
    ``checkpointed`` keeps only every few layers' input, and recomputes the rest.
    ``autocast`` is the type in which the forward pass then runs.
    ``one_axis`` takes signals through ``Conv1d``, and not as channels-last maps of one line.
    """

    def __init__(
        self,
        net: dfkernels.Network,
        *,
        micro_batch: int | None = None,
        checkpointed: bool = False,
        compiled: bool = False,
        autocast: torch.dtype | None = None,
        one_axis: bool = False,
    ) -> None:
        blocks, shapes, one_axis = (
            [],
            net.architecture.layers,
            one_axis and len(net.input_shape) == 2,
        )
        for shape in shapes:
            channels = shape.in_channels if shape.index else net.input_shape[0]  # with no label
            blocks.append(nn.Sequential(*_modules_of(shape, channels, one_axis), nn.ReLU(True)))
        length = round(len(blocks) ** 0.5)
        self.segments = [
            nn.Sequential(*blocks[i : i + length]) for i in range(0, len(blocks), length)
        ]
        self.head = nn.Linear(shapes[-1].size, net.num_classes)
        self.model = nn.ModuleList([*self.segments, self.head])
        self.model.to(net.layers[0].weight.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        parameters, on_gpu = self.model.parameters(), self.head.weight.is_cuda
        self.optimiser = torch.optim.Adam(parameters, LR, fused=True, capturable=on_gpu)
        self.micro_batch, self.checkpointed, self.autocast = micro_batch, checkpointed, autocast
        self.one_axis = one_axis
        self.scores: Callable[[Tensor], Tensor] = self._scores
        if compiled:
            torch._dynamo.config.recompile_limit = 256  # one for each network
            self.scores = torch.compile(self._scores, dynamic=False)

    def step(self, images: Tensor, labels: Tensor) -> None:
        self.optimiser.zero_grad()
        size = self.micro_batch or len(images)
        for x, y in zip(images.split(size), labels.split(size), strict=True):
            (F.cross_entropy(self.scores(x), y, reduction="sum") / len(images)).backward()
        self.optimiser.step()

    @torch.no_grad()
    def predict(self, images: Tensor) -> Tensor:
        """From its first call on, the statistics and, if it is compiled, the weights are fixed."""
        if self.model.training:
            self.model.eval()
            with torch._inductor.config.patch(freezing=True):  # packs the weights for oneDNN
                return self.predict(images)
        parts = images.split(self.micro_batch or len(images))
        return torch.cat([self.scores(part).argmax(dim=1) for part in parts])

    def _scores(self, x: Tensor) -> Tensor:
        if not self.one_axis:
            x = (x if x.ndim == 4 else x[:, :, None]).contiguous(memory_format=torch.channels_last)
        with torch.autocast(x.device.type, self.autocast) if self.autocast else nullcontext():
            for segment in self.segments:
                x = checkpoint(segment, x, use_reentrant=False) if self.checkpointed else segment(x)
            return self.head((x.permute(0, 2, 3, 1) if x.ndim == 4 else x).flatten(1)).float()
