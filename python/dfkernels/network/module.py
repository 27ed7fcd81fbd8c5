"""Defines ``Network``, the stack of layers that the fused kernels train."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod

from ..backends import Backend
from ..checks import check_choice, check_scores
from ..checks.values import check_seed
from ..engines import inference
from ..engines.backend_choice import choose_backend
from ..input_stage import NAME
from ..method import architecture as shapes
from ..method import equations
from ..method.architecture import LayerShape, make_architecture
from ..method.initial import draw_model
from ..method.layers import Conv, Dense
from ..method.model import LayerTensors, Model
from ..method.step_options import BACKENDS, check_cascade
from . import storage
from .classifier import Classifier


class Layer(nn.Module):
    """Holds the tensors of ``relu(maxpool2?(conv(normalise(x)) + bias))``."""

    running_mean: Tensor
    running_var: Tensor
    anchors: nn.Parameter | None
    offsets: nn.Parameter | None

    def __init__(self, shape: LayerShape, tensors: LayerTensors) -> None:
        super().__init__()
        self.shape, self.pool = shape, shape.pool
        self.weight, self.bias = nn.Parameter(tensors.weight), nn.Parameter(tensors.bias)
        self.register_parameter("anchors", _parameter(tensors.anchors))
        self.register_parameter("offsets", _parameter(tensors.offsets))
        self.register_buffer("running_mean", tensors.running_mean)
        self.register_buffer("running_var", tensors.running_var)

    def forward(self, x: Tensor) -> Tensor:
        """Computes the layer in stock PyTorch, with its running statistics. Under a head, the first
        layer's input lacks the label's channel."""
        used = slice(x.shape[1])
        x = equations.normalise(x, self.running_mean[used], self.running_var[used])
        z = equations.convolve(self.shape, x, self.weight, self.bias)
        return equations.pool_and_relu(z, self.pool)

    def tensor(self, name: str) -> Any:
        """Is ``getattr``, without its slow way to a plain parameter or buffer."""
        own: Any = self._parameters if name in self._parameters else self._buffers
        return own[name] if name in own else getattr(self, name)

    def extra_repr(self) -> str:
        return str(self.shape)


def _parameter(tensor: Tensor | None) -> nn.Parameter | None:
    return None if tensor is None else nn.Parameter(tensor)


if TYPE_CHECKING:

    class Layers(nn.Module):
        def __init__(self, layers: Iterable[Layer]) -> None: ...
        def __getitem__(self, index: int) -> Layer: ...
        def __iter__(self) -> Iterator[Layer]: ...
        def __len__(self) -> int: ...

else:
    Layers = nn.ModuleList


class Network(Classifier):
    """A stack of layers that gives an image or a signal a goodness for each label.

    Args:
        input_shape: (channels, height, width) of an image, or (channels, length) of a signal.
        num_classes: how many labels there are; at least 2.
        layers: a list of :class:`Conv` and :class:`Dense`; or their text, as in ``"32p,64,64p"``
            or ``"32k5s2,32dw,64k1p,128fc"``; or a preset, ``"default"`` or ``"paper"``.
        form: ``"embedded"``, the paper's, takes the label as one more input channel.
            ``"anchored"`` has an anchor for each label in the goodness, and is many times faster.
        cells: the anchored form measures energy in a grid of up to this many cells a side (4).
        block_size: cuts the layers into blocks of this many, or of these sizes. Only a block's
            last layer has a goodness and a loss, so results go by block.
        decode_layers: the blocks whose goodness is summed to choose a label. The default is the
            upper half.
        class_names: a string or an integer for each class. The default is their indices.
        head: adds the linear head that ``rule="bp"`` trains. It then chooses the label.
        shortcuts: starts the weights near the identity, which agrees with the fixed feedback of
            ``rule="df-r"``. ``train`` sets it for that.
        mirror: scores each image together with its mirror image, in twice the time.
        seed: fixes the initial weights. Without it they come from PyTorch's global generator.
    """

    def __init__(
        self,
        input_shape: Sequence[int],
        num_classes: int,
        layers: str | Sequence[Conv | Dense] = shapes.DEFAULT_LAYERS,
        *,
        form: str = shapes.DEFAULT_FORM,
        cells: int | None = None,
        block_size: int | Iterable[int] = shapes.DEFAULT_BLOCK_SIZE,
        decode_layers: Iterable[int] | None = None,
        class_names: Iterable[str | int] | None = None,
        head: bool = False,
        shortcuts: bool = False,
        mirror: bool = False,
        seed: int | None = None,
    ) -> None:
        architecture = make_architecture(input_shape, num_classes, layers, form, cells, block_size)
        super().__init__(architecture, decode_layers, class_names, mirror)
        seed = None if seed is None else check_seed("seed", seed)
        device = torch.get_default_device()
        # A seed gives the same weights on every device, since they are drawn on the CPU.
        with torch.device("meta" if device.type == "meta" else "cpu"):
            drawn = draw_model(architecture, shortcuts, seed).map(lambda tensor: tensor.to(device))
        self.embedding = _parameter(drawn.embedding)
        self.layers = Layers(map(Layer, architecture.layers, drawn.layers))
        if head:
            add_head(self)

    def extra_repr(self) -> str:
        blocks, text = self.architecture.blocks, self.architecture.text
        more = f", form='anchored', cells={self.architecture.layers[0].cells}"
        more = more * self.architecture.anchored + f", block_size={blocks}" * (max(blocks) > 1)
        return f"{self.input_shape}, {self.num_classes}, {text!r}{more}"

    @property
    def class_energies(self) -> Tensor | None:
        """Returns each class's mean energies (K, features of all blocks), by which a ``Learner``
        adds classes. ``train`` measures them, and any change to the layers drops them."""
        mark, means = vars(self).get("_energies", (0, None))
        fits = means is not None and len(means) == self.num_classes
        return means if fits and math.isclose(mark, _mark_of(model_of(self).tensors())) else None

    @class_energies.setter
    def class_energies(self, means: Tensor) -> None:
        self._energies = _mark_of(model_of(self).tensors()), means

    def _load_from_state_dict(self, state: Any, prefix: str, *more: Any) -> None:
        if (means := state.pop(prefix + "class_energies", None)) is not None:
            self._energies = _mark_of(state), means
        super()._load_from_state_dict(state, prefix, *more)

    def _outputs(self, pixels: Tensor, labels: Tensor) -> Iterator[Tensor]:
        embedding = self.embedding if self.head is None else None
        h = equations.make_rows(pixels, labels, embedding).flatten(0, 1)
        for shape, layer in zip(self.architecture.layers, self.layers, strict=True):
            h = layer(h)
            if shape.scored:
                yield h

    def _block_goodness(self, block: int, h: Tensor) -> Tensor:
        return equations.goodness(_tensors_of(self), self.architecture.tops[block], h[:, None])

    def measure(self, batch: Tensor, backend: str, precision: str) -> Tensor:
        if kernels := self._kernels(model := model_of(self), backend, precision):
            return inference.goodness(model, batch, kernels)
        return self._measure_in_modules(batch)

    def _predict(self, batch: Tensor, backend: str, precision: str, cascade: Any) -> Tensor:
        decode = self.scoring_blocks
        if cascade is not None:
            if self.head is not None or self.architecture.anchored:
                raise ValueError("cascade is not for the anchored form or a head, which score once")
            depth, keep = cascade = check_cascade("cascade", cascade)
            if depth > decode[-1]:
                raise ValueError(f"the cascade's depth must be under {decode[-1] + 1}, not {depth}")
        cascade = cascade if cascade and keep < self.num_classes else None
        if kernels := self._kernels(model := model_of(self), backend, precision):
            return inference.predict(model, decode, batch, kernels, cascade)
        goodness = check_scores(self._measure_in_modules(batch))
        if cascade:
            dropped = goodness[..., depth - 1].argsort(dim=1, descending=True)[:, keep:]
            goodness[torch.arange(len(batch))[:, None], dropped] = -torch.inf
        return goodness[..., decode].sum(dim=2).argmax(dim=1)

    def _kernels(self, model: Model, backend: str, precision: str) -> Backend | None:
        """Returns the fused back end that predicts, or None if the layers are called."""
        if (hooked := hooked_layers(self)) and backend != "reference":
            auto = check_choice("backend", backend, BACKENDS) == "auto"
            outcome = "so this runs in stock PyTorch" if auto else "which the kernels do not call"
            warnings.warn(f"{hooked[0]} has a forward hook, {outcome}", stacklevel=2)
        if hooked and backend in ("auto", "reference"):
            return None
        chosen = choose_backend(model, backend, precision)
        return chosen if chosen.fused else None

    def _plain_copy(self) -> nn.Module:
        model_of(self)  # a pruned weight can be copied only once it is out of autograd's graph
        return super()._plain_copy()

    def _input_moments(self) -> Tensor:
        first = self.layers[0]
        return torch.stack([first.running_mean, first.running_var])[:, : self.input_shape[0]]

    def as_saved(self) -> storage.SavedNetwork:
        arguments = self._arguments() | {"layers": self.architecture.text}
        arguments |= {"block_size": self.architecture.blocks, "head": self.head is not None}
        # These are the weights in effect, so a pruned network is saved as a plain one with zeros.
        weights = {name: each.detach() for name, each in model_of(self).tensors().items()}
        more = {NAME: self.stage.table, "class_energies": self.class_energies}
        weights |= {name: each for name, each in more.items() if each is not None}
        return storage.SavedNetwork(arguments, weights, self.stage, self.allow, self.temperature)


def _mark_of(tensors: Mapping[str, Tensor]) -> float:
    layers = (t for name, t in tensors.items() if name.endswith(("weight", "bias", "mean", "var")))
    return sum(float(each.detach().cpu().double().abs().sum()) for each in layers)


def hooked_layers(net: Network) -> list[str]:
    """Returns the names of the layers that have a forward hook, other than pruning's."""
    hooks = ([*x._forward_hooks.values(), *x._forward_pre_hooks.values()] for x in net.layers)
    own = (any(not isinstance(hook, BasePruningMethod) for hook in some) for some in hooks)
    return [f"layers.{index}" for index, hooked in enumerate(own) if hooked]


def model_of(net: Network) -> Model:
    """Returns a ``Model`` of the network's own tensors, which are not copied."""
    for module in (net, *net.layers):
        for hook in module._forward_pre_hooks.values():
            if isinstance(hook, BasePruningMethod):  # it applies the mask to the present weights
                with torch.no_grad():
                    hook(module, None)
    return _tensors_of(net)


def _tensors_of(net: Network) -> Model:
    layers = [LayerTensors._make(map(layer.tensor, LayerTensors._fields)) for layer in net.layers]
    head = None if net.head is None else (net.head.weight, net.head.bias)
    return Model(net.architecture, net.embedding, layers, head, net.mirror, net.stage)


def take_classes(net: Network, tensors: Mapping[str, Tensor], names: Sequence[str | int]) -> None:
    """Gives a network these classes, whose parameters are the first rows of ``tensors``."""
    net.architecture, net.num_classes = replace(net.architecture, classes=len(names)), len(names)
    net.class_names = names
    for name, rows in tensors.items():
        parameter = net.get_parameter(name)
        parameter.data, parameter.grad = rows[: len(names)], None


def add_head(net: Network) -> None:
    """Adds the linear classifier that backpropagation trains. Its weights start at zero and use no
    random numbers, so the layers start the same with it as without."""
    features, like = net.architecture.layers[-1].size, net.layers[0].weight
    net.head = nn.Linear(features, net.num_classes, device="meta")
    net.head.weight = nn.Parameter(like.new_zeros(net.num_classes, features))
    net.head.bias = nn.Parameter(like.new_zeros(net.num_classes))
