"""Defines ``LocalNetwork``, which gives a goodness and a loss to each of a user's own modules."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any
from weakref import WeakKeyDictionary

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
from ..ops import layers as kernel_layers
from ..ops.acceleration import accelerate, accelerated
from ..ops.functional import check_precision
from . import storage
from .blocks import call, probe
from .classifier import Classifier
from .module_state import Frozen, in_mode, plain_name

_locks = WeakKeyDictionary[nn.Module, threading.RLock]()  # apart, since a lock cannot be copied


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
        self.blocks, self._probe = listed, found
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
            with _lock_of(self), in_mode(block, False):
                h = run_block(self, index, h)
            yield h

    def _block_goodness(self, block: int, h: Tensor) -> Tensor:
        return goodness_of(self, block, energy_of(self, block, h))

    def _measure(self, batch: Tensor, backend: str, precision: str) -> Tensor:
        chosen = choose_backend(backend, precision, self.input_moments.device)
        with running_on(self, chosen), in_mode(self.blocks, False):
            return self._measure_in_modules(batch)

    def _widest_row(self) -> int:
        return max(super()._widest_row(), self._probe.widest)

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
        with _lock_of(self):
            weights = {plain_name(name): each for name, each in self.state_dict().items()}
            return storage.SavedNetwork(arguments, weights, *state, True, Frozen.of(self))


def _as_blocks(blocks: Any) -> nn.ModuleList:
    if not isinstance(blocks, Iterable):
        raise TypeError(f"blocks must be a list of modules, found one {type(blocks).__name__}")
    if not (listed := list(blocks)):
        raise ValueError("blocks is empty: a network needs at least one")
    for index, block in enumerate(listed):
        if not isinstance(block, nn.Module):
            raise TypeError(f"block {index} must be an nn.Module, found {type(block).__name__}")
    return nn.ModuleList(listed)


def least_batch(net: Classifier | None) -> int:
    """Returns the fewest images that we may leave for a last batch. PyTorch's batch norm refuses
    one row of features."""
    return 2 if isinstance(net, LocalNetwork) else 1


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


def _lock_of(net: LocalNetwork) -> Any:
    """Returns the lock that a thread holds while it has changed the blocks' modes or kernels."""
    return (
        nullcontext()
        if torch.compiler.is_compiling()
        else _locks.setdefault(net, threading.RLock())
    )


@contextmanager
def running_on(net: LocalNetwork, backend: backends.Backend) -> Iterator[None]:
    """Lends the blocks to one thread, on a back end's kernels, and leaves them as they were."""
    device, narrow = net.input_moments.device.type, backend.precision == "bf16"
    with (
        _lock_of(net),
        accelerated(net.blocks, backend.name, backend.precision),
        torch.autocast(device, torch.bfloat16) if narrow else nullcontext(),
    ):
        yield


def count_convolutions(net: LocalNetwork, rows: int | None) -> tuple[int, int]:
    """Returns how many convolutions take the kernels with so many rows, and of how many."""
    taken, sizes = 0, net._probe.map_sizes
    for name, module in net.blocks.named_modules():
        fits = (
            name in sizes and not kernel_layers.why_not(module) and kernel_layers.is_stock(module)
        )
        if fits and module.weight.dtype == torch.float32:
            taken += rows is None or kernel_layers.is_large_enough(module, rows, *sizes[name])
    return taken, len(sizes)
