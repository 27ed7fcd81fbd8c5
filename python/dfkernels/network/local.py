"""Defines ``LocalNetwork``, which gives a goodness and a loss to each of a user's own modules."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from .. import backends
from ..checks import check_integer
from ..checks.scale import Scale
from ..method import equations
from ..method.architecture import (
    DEFAULT_FORM,
    Architecture,
    LayerShape,
    check_cells,
    check_classes,
    check_input_shape,
)
from ..method.initial import EMBEDDING_STD
from ..ops import modules
from ..ops.acceleration import accelerate
from ..ops.functional import check_precision
from . import storage
from .blocks import call, in_mode, probe
from .classifier import Classifier


class LocalNetwork(Classifier):
    """Your own modules as the blocks of a network that Distance-Forward learning trains.

    Args:
        blocks: modules that run in turn, each from one tensor to one tensor of shape
            (rows, C, H, W) or (rows, features). They are used as they are, and not copied.
        input_shape: (channels, height, width) of an image.
        num_classes: how many labels there are; at least 2.
        form: in the ``"embedded"`` form the first block gets one more channel, the label's
            embedding. In the ``"anchored"`` form each block has an anchor for each label.
        cells, decode_layers, class_names, mirror: as for :class:`Network`.
        seed: fixes the initial embedding. Without it, that comes from PyTorch's global generator.
    """

    input_moments: Tensor  # (2, channels): the training pixels' mean and variance, once calibrated

    def __init__(
        self,
        blocks: Iterable[nn.Module],
        input_shape: Sequence[int],
        num_classes: int,
        *,
        form: str = DEFAULT_FORM,
        cells: int | None = None,
        decode_layers: Iterable[int] | None = None,
        class_names: Iterable[str | int] | None = None,
        mirror: bool = False,
        seed: int | None = None,
    ) -> None:
        listed, cells = _as_blocks(blocks), check_cells(form, cells) or 0
        colours, height, width = check_input_shape(input_shape)
        classes = check_classes(num_classes)
        try:
            found = probe(listed, (colours + (not cells), height, width))
        except ValueError as error:
            if cells or not str(error).startswith("block 0"):
                raise
            raise ValueError(
                f"{error}. In the embedded form, the label is one more channel"
            ) from error
        # Each block counts as one layer, of which only the output is known.
        maps = [(*shape, 1, 1)[:3] for shape in found.shapes]
        layers = tuple(
            LayerShape(c, c, h, w, index=i, cells=cells) for i, (c, h, w) in enumerate(maps)
        )
        architecture = Architecture((colours, height, width), classes, layers)
        super().__init__(architecture, decode_layers, class_names, mirror)
        self.blocks, self._probe, self._backend = listed, found, ("reference", "fp32")
        like = next(listed.parameters(), torch.zeros(0))
        self.embedding = None
        self.anchors = nn.ParameterList(
            like.new_zeros(classes, s.out_channels, *s.grid) for s in layers if cells
        )
        self.offsets = nn.ParameterList(like.new_zeros(classes) for _ in self.anchors)
        if not cells:
            generator = (
                None
                if seed is None
                else torch.Generator().manual_seed(check_integer("seed", seed, 0) % 2**63)
            )
            drawn = torch.randn(classes, 1, height, width, generator=generator, device="cpu")
            self.embedding = nn.Parameter((EMBEDDING_STD * drawn).to(like))
        self.register_buffer(
            "input_moments", torch.stack([like.new_zeros(colours), like.new_ones(colours)])
        )

    def extra_repr(self) -> str:
        return f"{self.input_shape}, {self.num_classes}, form={self.form!r}"

    def _outputs(self, pixels: Tensor, labels: Tensor) -> Iterator[Tensor]:
        h = first_input(self, pixels, labels)
        for index, block in enumerate(self.blocks):
            with in_mode(block, False):
                h = run_block(self, index, h)
            yield h

    def _block_goodness(self, block: int, h: Tensor) -> Tensor:
        return goodness_of(self, block, energy_of(self, block, h))

    def _measure(self, batch: Tensor, backend: str, precision: str) -> Tensor:
        chosen = choose_backend(backend, precision, self.input_moments.device)
        use_backend(self, chosen)
        with autocast(self, chosen):
            return self._measure_in_modules(batch)

    def _plain_copy(self) -> nn.Module:
        return accelerate(super()._plain_copy(), backend="reference")

    def _trained_scale(self) -> Scale:
        means, variances = self.input_moments.tolist()
        return Scale.of_channels(means, variances, self.unit_range)

    def _saved(self) -> storage.SavedNetwork:
        arguments = {
            "input_shape": self.input_shape,
            "num_classes": self.num_classes,
            "form": self.form,
            "cells": self.architecture.layers[0].cells or None,
            "decode_layers": self.decode_layers,
            "class_names": self.class_names,
            "mirror": self.mirror,
        }
        state = self.unit_range, self.binary, self.temperature
        return storage.SavedNetwork(arguments, self.state_dict(), *state, local=True)


def _as_blocks(blocks: Any) -> nn.ModuleList:
    if not isinstance(blocks, Iterable):
        raise TypeError(f"blocks must be a list of modules, found one {type(blocks).__name__}")
    if not (listed := list(blocks)):
        raise ValueError("blocks is empty: a network needs at least one")
    for index, block in enumerate(listed):
        if not isinstance(block, nn.Module):
            raise TypeError(f"block {index} must be an nn.Module, found {type(block).__name__}")
    return nn.ModuleList(listed)


def first_input(net: LocalNetwork, pixels: Tensor, labels: Tensor) -> Tensor:
    """Returns the first block's input, for (images, rows) labels."""
    x = equations.make_rows(pixels, labels, net.embedding).flatten(0, 1)
    return x.contiguous(
        memory_format=torch.channels_last if net._probe.channels_last else torch.contiguous_format
    )


def run_block(net: LocalNetwork, index: int, x: Tensor) -> Tensor:
    h = call(net.blocks[index], index, x.clone() if net._probe.in_place[index] else x)
    if h.shape[1:] != (expected := net._probe.shapes[index]):
        raise ValueError(
            f"block {index} gives rows of {tuple(h.shape[1:])}, and gave {expected} at first"
        )
    return h


def as_map(h: Tensor) -> Tensor:
    """Views a dense output as a map of one pixel."""
    return h if h.ndim == 4 else h[:, :, None, None]


def energy_of(net: LocalNetwork, block: int, h: Tensor) -> Tensor:
    """Returns the mean of h squared in each channel and cell. The embedded form has one cell."""
    shape, h = net.architecture.layers[block], as_map(h).to(net.input_moments.dtype)
    down, across = shape.grid if shape.cells else (1, 1)
    with torch.autocast(h.device.type, enabled=False):
        if shape.height % down or shape.width % across:
            return equations.energy(h[:, None], shape.grid)
        cells = h.square().unflatten(3, (across, -1)).unflatten(2, (down, -1))
        return cells.mean(dim=(3, 5))


def goodness_of(net: LocalNetwork, block: int, energy: Tensor) -> Tensor:
    """Returns the goodness, as (rows, 1) or, in the anchored form, (images, classes)."""
    if net.embedding is not None:
        return energy.mean(dim=1).flatten(1)
    with torch.autocast(energy.device.type, enabled=False):
        return equations.anchored_goodness(energy, net.anchors[block], net.offsets[block])


def choose_backend(name: str, precision: str, device: torch.device) -> backends.Backend:
    check_precision(precision)
    return backends.select(name, precision, device)


def autocast(net: LocalNetwork, backend: backends.Backend) -> AbstractContextManager[Any]:
    narrow = backend.precision == "bf16"
    return (
        torch.autocast(net.input_moments.device.type, torch.bfloat16) if narrow else nullcontext()
    )


def use_backend(net: LocalNetwork, backend: backends.Backend, again: bool = False) -> None:
    """Puts the blocks on a back end's kernels, or back in stock PyTorch for ``"reference"``."""
    if again or (backend.name, backend.precision) != net._backend:
        accelerate(net.blocks, backend=backend.name, precision=backend.precision)
        net._backend = backend.name, backend.precision


def count_convolutions(net: LocalNetwork, rows: int | None) -> tuple[int, int]:
    """Returns how many convolutions take the kernels with so many rows, and of how many."""
    taken, sizes = 0, net._probe.map_sizes
    for name, module in net.blocks.named_modules():
        if (
            isinstance(module, modules.Conv2d)
            and name in sizes
            and module.weight.dtype == torch.float32
        ):
            taken += rows is None or modules.is_large_enough(module, rows, *sizes[name])
    return taken, len(sizes)
