"""Defines ``LocalNetwork``, which gives a goodness and a loss to each of a user's own modules."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from .. import backends
from ..checks.values import check_seed
from ..engines.local.module_state import Frozen, in_mode, plain_name
from ..method import architecture as shaping
from ..method import equations
from ..method.architecture import DEFAULT_FORM, Architecture, LayerShape
from ..method.initial import EMBEDDING_STD
from ..ops import layers
from ..ops.acceleration import accelerate, accelerated
from ..ops.functional import check_precision
from . import storage
from .blocks import call, call_any, probe
from .classifier import Classifier
from .heads import goodness

_locks = WeakKeyDictionary[nn.Module, threading.RLock]()  # apart, since a lock cannot be copied


class LocalNetwork(Classifier):
    """Your own modules as the blocks of a network that local losses train.

    With ``heads``, each block's loss is yours, and so are the inputs and the targets. Without them
    it is a classifier in one of the two forms of Distance-Forward learning.

    Args:
        blocks: modules that run in turn. They are used as they are, and not copied. With ``heads``
            they pass on a tensor, or a tuple or dict of them. Otherwise each gives one tensor, of
            shape (rows, C, H, W), (rows, C, L) or (rows, C).
        input_shape: (channels, height, width) of an image, or (channels, length) of a signal.
        num_classes: how many labels there are; at least 2.
        heads: a module for each block, whose output goes to the loss, or None for no loss there.
            The last block has one. No other argument goes with them.
        form: in the ``"embedded"`` form the first block gets one more channel, the label's
            embedding. In the ``"anchored"`` form each block has an anchor for each label.
        cells, decode_layers, class_names, mirror: as for :class:`Network`.
        seed: fixes the initial embedding. Without it, that comes from PyTorch's global generator.
    """

    input_moments: Tensor  # (2, channels): the training pixels' mean and variance, once calibrated

    def __init__(
        self,
        blocks: Iterable[nn.Module],
        input_shape: Sequence[int] | None = None,
        num_classes: int | None = None,
        *,
        heads: Iterable[nn.Module | None] | None = None,
        form: str = DEFAULT_FORM,
        cells: int | None = None,
        decode_layers: Iterable[int] | None = None,
        class_names: Iterable[str | int] | None = None,
        mirror: bool = False,
        seed: int | None = None,
    ) -> None:
        listed = _as_modules("block", blocks)
        if heads is not None:
            others = input_shape, num_classes, cells, decode_layers, class_names, seed
            if any(each is not None for each in others) or mirror or form != DEFAULT_FORM:
                raise ValueError("heads take the place of a form: give only blocks and heads")
            self._take_heads(listed, _as_modules("head", heads))
            return
        if input_shape is None or num_classes is None:
            raise TypeError("a LocalNetwork needs either heads, or input_shape and num_classes")
        colours, height, width = shaping.check_input_shape(input_shape)
        cells, is_signal = shaping.check_cells(form, cells) or 0, len(input_shape) == 2
        classes = shaping.check_classes(num_classes)
        try:
            found = probe(listed, (colours + (not cells), *(height, width)[is_signal:]))
        except ValueError as error:
            if cells or not str(error).startswith("block 0"):
                raise
            hint = "In the embedded form, the label is one more channel"
            raise ValueError(f"{error}. {hint}") from error
        # Each block counts as one layer, of which only the output is known.
        maps = [(shape[0], *(1, 1, *shape[1:])[-2:]) for shape in found.shapes]
        shapes = tuple(
            LayerShape(c, c, h, w, index=i, cells=cells, signal=is_signal)
            for i, (c, h, w) in enumerate(maps)
        )
        architecture = Architecture((colours, height, width), classes, shapes)
        super().__init__(architecture, decode_layers, class_names, mirror)
        self.blocks, self._probe = listed, found
        self.heads: Any = None
        like = next(listed.parameters(), torch.zeros(0))
        self.embedding = None
        anchors = (like.new_zeros(classes, s.out_channels, *s.grid) for s in shapes if cells)
        self.anchors = nn.ParameterList(anchors)
        self.offsets = nn.ParameterList(like.new_zeros(classes) for _ in self.anchors)
        if not cells:
            seed = None if seed is None else check_seed("seed", seed)
            generator = None if seed is None else torch.Generator().manual_seed(seed)
            drawn = torch.randn(classes, 1, height, width, generator=generator, device="cpu")
            self.embedding = nn.Parameter((EMBEDDING_STD * drawn).to(like))
        moments = torch.stack([like.new_zeros(colours), like.new_ones(colours)])
        self.register_buffer("input_moments", moments)

    def _take_heads(self, blocks: nn.ModuleList, heads: nn.ModuleList) -> None:
        if len(heads) != len(blocks):
            raise ValueError(
                f"there are {len(heads)} heads for {len(blocks)} blocks: give one for each block, "
                "with None for a block that has no loss"
            )
        if heads[-1] is None:
            raise ValueError("the last of heads is None, but the last block needs a head")
        # Only the order of the blocks and their losses is known, which is all that a plan needs.
        scored = [head is not None for head in heads]
        shapes = tuple(LayerShape(1, 1, 1, 1, index=i, scored=s) for i, s in enumerate(scored))
        super().__init__(Architecture((1, 1, 1), 2, shapes), None, None, False)
        self.blocks, self.heads, self.embedding = blocks, heads, None
        self.anchors, self.offsets = nn.ParameterList(), nn.ParameterList()

    def extra_repr(self) -> str:
        own = f"{self.input_shape}, {self.num_classes}, form={self.form!r}"
        return "" if self.heads else own

    def forward(self, images: Any) -> Any:
        """Returns the last head's output, or else the class scores (B, K)."""
        if not self.heads:
            return super().forward(images)
        for block in self.blocks:
            images = block(images)
        return self.heads[-1](images)

    def weights_of(self, index: int, with_head: bool) -> list[Tensor]:
        """Returns a block's parameters, and perhaps its head's. The embedding is the first's."""
        weights: list[Tensor] = [*self.blocks[index].parameters()]
        weights += [] if index or self.embedding is None else [self.embedding]
        own = (each[index] for each in (self.anchors, self.offsets) if each)
        head = self.heads[index].parameters() if with_head and self.heads else own
        return [*weights, *head] if with_head else weights

    def first_input(self, inputs: Any, labels: Any) -> Any:
        """Returns the first block's input. A form makes it of pixels and (images, rows) labels."""
        if self.heads:
            return inputs
        x = equations.make_rows(inputs, labels, self.embedding).flatten(0, 1)
        layout = torch.channels_last if self._probe.channels_last else torch.contiguous_format
        return (x[:, :, 0] if self.architecture.signal else x).contiguous(memory_format=layout)

    def run_block(self, index: int, x: Any) -> Any:
        if self.heads:
            return call_any("block", self.blocks, index, x)
        h = call(self.blocks, index, x.clone() if self._probe.in_place[index] else x)
        if h.shape[1:] != (expected := self._probe.shapes[index]):
            raise ValueError(f"block {index} gives rows of {tuple(h.shape[1:])}, not {expected}")
        return h

    def run_head(self, index: int, h: Any, lean: bool = True) -> Any:
        """A form's head gives the goodness."""
        if self.heads:
            return call_any("head", self.heads, index, h)
        anchors, offsets = (each[index] if each else None for each in (self.anchors, self.offsets))
        return goodness(h, self.input_moments.dtype, anchors, offsets, lean)

    @contextmanager
    def running_on(self, backend: backends.Backend) -> Iterator[None]:
        """Lends the blocks to one thread, on a back end's kernels, and leaves them as they were."""
        device, narrow = next(self.parameters()).device.type, backend.precision == "bf16"
        casting = torch.autocast(device, torch.bfloat16) if narrow else nullcontext()
        precision = "fp32" if narrow and backend.name != "triton" else backend.precision
        with _lock_of(self), accelerated(self, backend.name, precision), casting:
            yield

    def describe(self, backend: backends.Backend, rows: int | None) -> str:
        """Says how many convolutions take the kernels in a batch of ``rows``. With heads, the sizes
        of their inputs are not known."""
        sizes, taken, count = {} if self.heads else self._probe.map_sizes, 0, 0
        for name, each in (self if self.heads else self.blocks).named_modules():
            if name in sizes or (self.heads and isinstance(each, layers.CONVOLUTIONS)):
                fits = not layers.why_not(each) and layers.is_stock(each)
                fits = fits and each.weight.dtype == torch.float32
                if fits and rows and sizes:
                    fits = layers.would_gain(each, backend.precision, rows, *sizes[name])
                taken, count = taken + fits, count + 1
        if not (backend.fused and count):
            why = "; the blocks have no convolution, and run in PyTorch"
            return backend.detail + why * backend.fused
        most = "" if sizes else "up to "
        return f"{backend.described}: {most}{taken} of {count} convolutions; the rest in PyTorch"

    def _batches(self, images: Any) -> Iterator[Tensor]:
        check_classifies(self)
        return super()._batches(images)

    def _outputs(self, pixels: Tensor, labels: Tensor) -> Iterator[Tensor]:
        h = self.first_input(pixels, labels)
        for index, block in enumerate(self.blocks):
            with _lock_of(self), in_mode(block, False):
                h = self.run_block(index, h)
            yield h

    def _block_goodness(self, block: int, h: Tensor) -> Tensor:
        return self.run_head(block, h, lean=False)

    def measure(self, batch: Tensor, backend: str, precision: str) -> Tensor:
        chosen = choose_backend(backend, precision, self.input_moments.device)
        with self.running_on(chosen), in_mode(self.blocks, False):
            return self._measure_in_modules(batch)

    def _widest_row(self) -> int:
        return max(super()._widest_row(), self._probe.widest)

    def _plain_copy(self) -> nn.Module:
        check_classifies(self)
        return accelerate(super()._plain_copy(), backend="reference")

    def _input_moments(self) -> Tensor:
        return self.input_moments

    def as_saved(self) -> storage.SavedNetwork:
        arguments = self._arguments()
        if self.heads:
            arguments = {"heads": [each is not None for each in self.heads]}
        state = self.stage, self.allow, self.temperature
        with _lock_of(self):
            weights = {plain_name(name): each for name, each in self.state_dict().items()}
            return storage.SavedNetwork(arguments, weights, *state, True, Frozen.of(self))


def _as_modules(kind: str, given: Any) -> nn.ModuleList:
    if not isinstance(given, Iterable):
        raise TypeError(f"{kind}s must be a list of modules, found one {type(given).__name__}")
    if not (listed := list(given)):
        raise ValueError(f"{kind}s is empty: a network needs at least one")
    for index, each in enumerate(listed):
        if not isinstance(each, nn.Module) and (kind, each) != ("head", None):
            raise TypeError(f"{kind} {index} must be an nn.Module, found {type(each).__name__}")
    return nn.ModuleList(listed)


def check_classifies(net: Classifier) -> None:
    if getattr(net, "heads", None):
        raise TypeError(
            "this network has your own heads, so its inputs and outputs are yours: call it, or "
            "give train a metric"
        )


def least_batch(net: Classifier | None) -> int:
    """Returns the fewest images that we may leave for a last batch. PyTorch's batch norm refuses
    one row of features."""
    return 2 if isinstance(net, LocalNetwork) else 1


def choose_backend(name: str, precision: str, device: torch.device) -> backends.Backend:
    """Bfloat16 is autocast, which PyTorch has beside every back end."""
    check_precision(precision)
    if precision == "bf16" and name != "triton" and (name, device.type) != ("auto", "cuda"):
        return replace(backends.select(name, "fp32", device), precision=precision)
    return backends.select(name, precision, device)


def _lock_of(net: LocalNetwork) -> Any:
    """Returns the lock that a thread holds while it has changed the blocks' modes or kernels."""
    compiling = torch.compiler.is_compiling()
    return nullcontext() if compiling else _locks.setdefault(net, threading.RLock())
