"""Defines ``Trainer``, which checks a batch and takes one step on it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor
from typing_extensions import Self, Unpack

from .. import backends
from ..checks import (
    as_images,
    as_labels,
    check_integer,
    check_label_range,
    check_number,
    check_pixels,
    check_share,
    check_wrong_labels,
)
from ..device_copy import on_host
from ..engines.backend_choice import choose_backend
from ..engines.fused.engine import FusedEngine
from ..engines.protocol import Engine, StepResult
from ..engines.ranks import Ranks
from ..engines.reference import ReferenceEngine
from ..method.step_options import Options, StepKeywords, check_form, make_options
from ..network import Network, add_head, model_of
from .ramp import Ramp

T = TypeVar("T")


class Trainer:
    """Trains ``net`` in place by Distance-Forward learning.

    Args:
        net: the network. It moves to the GPU if it is on the CPU and the back end is ``triton``.
        rule: ``"df-o"`` (the default) sends errors down by the exact gradient, ``"df-r"`` through
            fixed random projections, for which ``net`` should have ``shortcuts=True``. ``"bp"`` is
            backpropagation, and gives ``net`` a linear head.
        feedback: DF-R's path: ``"fixed"`` (the default) random projections, or the ``"sign"`` of
            the weights, for a window of 2.
        window: how many layers each loss reaches, its own included. The default is the longest
            block and one more, so 2 without blocks. 1 is greedy.
        backend: ``"auto"`` (the default), ``"triton"``, ``"cpu"`` or ``"reference"``.
        negatives: wrong labels an image (9), or all of them if there are fewer.
        margin: by how much the positive goodness should beat the hardest negative (0.2).
        reg: the weight of the penalty on the hardest negative's goodness (0.002).
        norm: batch norm's statistics come from ``"positives"`` (the default) or ``"all"`` rows.
        group_size: images that are normalised together (16); ``None`` is the whole batch.
        lr: Adam's learning rate (4e-3).
        precision: ``"fp32"`` (the default); on ``triton`` also ``"tf32"``, ``"bf16"``, ``"fp16"``.
            ``"auto"`` is ``"bf16"`` on a GPU that has it, and otherwise ``"fp32"``.
        cuda_graph: on a GPU, replay steps from a CUDA graph (True). Several ranks never do.
        total_steps: the rate falls to 0 over this many steps. Without it, the rate
            is constant.
        schedule: it falls along a ``"cosine"`` (the default), or ``"linear"``.
        seed: fixes the wrong labels that are drawn, the noise and DF-R's projections (0).
        loss: in the embedded form ``"margin"`` (the default), Hinton's ``"threshold"``, or
            ``"symba"``. In the anchored form ``"softmax"`` (the default) or ``"margin"``.
        mining: the loss takes the ``"max"`` (the default) or the ``"mean"`` of the negatives.
        threshold: the threshold loss's (3).
        alpha: the steepness of SymBa's loss (4).
        warmup_steps: the rate rises linearly over this many steps (0).
        weight_decay: decoupled, as in AdamW, on the weights only (0).
        embedding_lr_scale: the embedding's rate, as a multiple of ``lr`` (10).
        gradient_noise: Gaussian noise on each gradient value, relative to its size (0).
        ramp: the share of ``total_steps`` that draws fewer negatives (0): one for a fifth of it,
            and then three. It ends early on easy data. Without it, hard data can collapse.
        smoothing: the softmax loss's label smoothing (0).
        anchor_lr_scale: the anchors' rate, as a multiple of ``lr`` (32).
        optimizer: ``"adam"`` (the default), or ``"muon"`` for the convolutions' weights.
        muon_lr_scale: Muon's rate, as a multiple of ``lr`` (12).
        momentum: Muon's (0.8).
        freeze: so many of the first layers keep their weights and statistics, and only run forward.
        distributed: share each step among the ranks of the default process group. Every rank
            passes the same whole batch, and gets the same result.

    ``negatives``, ``ramp``, ``reg``, ``mining``, ``threshold``, ``alpha`` and
    ``embedding_lr_scale`` are for the embedded form only, and ``smoothing`` and
    ``anchor_lr_scale`` for the anchored form.
    """

    def __init__(
        self,
        net: Network,
        *,
        ramp: float = 0.0,
        distributed: bool = False,
        **options: Unpack[StepKeywords],
    ) -> None:
        if not isinstance(net, Network):
            raise TypeError(f"net must be a dfkernels.Network, found {type(net).__name__}")
        checked = make_options(options, net.form)
        check_form({"ramp": ramp} if ramp else {}, net.form)
        ranks = Ranks.current() if distributed else Ranks()
        self._start(net, checked, _make_ramp(ramp, checked), ranks)

    @classmethod
    def from_options(cls, net: Network, options: Options, ramp: Ramp | None, ranks: Ranks) -> Self:
        """Makes a trainer from options that are already checked. It is internal to the package."""
        self = cls.__new__(cls)
        self._start(net, options, ramp, ranks)
        return self

    @on_host
    def _start(self, net: Network, options: Options, ramp: Ramp | None, ranks: Ranks) -> None:
        options.window_in(net.architecture)
        if net.head is not None and options.rule != "bp":
            raise ValueError(f"the network has a head, which rule={options.rule!r} does not train")
        self.net, self._ramp = net, ramp
        device = backends.training_device(options.backend, model_of(net).device)
        self._backend = choose_backend(
            model_of(net), options.backend, options.precision, device, options
        )
        # Buffers made in inference mode could not be written outside it.
        with torch.inference_mode(False):
            if options.rule == "bp" and net.head is None:
                add_head(net)
            self._engine = self._make_engine(options, device, ranks)

    def _make_engine(self, options: Options, device: torch.device, ranks: Ranks) -> Engine:
        ranks.copy_first(self.net.to(device).state_dict().values())
        if self._backend.fused:
            return FusedEngine(model_of(self.net), options, self._backend, ranks)
        return ReferenceEngine(model_of(self.net), options, ranks)

    @property
    def backend(self) -> str:
        """Returns the name of the back end in use."""
        return self._backend.name

    @property
    def backend_detail(self) -> str:
        """Returns the instruction set or the GPU that the back end runs on."""
        return self._backend.detail

    @property
    def lr(self) -> float:
        """Returns the learning rate before the schedule. Set it between steps for a schedule of
        your own."""
        return self._engine.options.lr

    @lr.setter
    def lr(self, value: float) -> None:
        self._engine.set_lr(check_number("lr", value))

    def step(self, images: Any, labels: Any, wrong_labels: Any = None) -> StepResult:
        """Takes one step, and returns each block's loss and goodness.

        Args:
            images: (B, C, H, W), (B, H, W, C) or (B, H, W); float, or uint8 for 0 to 255.
            labels: (B,) class indices.
            wrong_labels: (B, N) labels of the negative rows. Without them, they are drawn. The
                anchored form takes none.

        Raises:
            FloatingPointError: a layer's loss is not finite. The network is left as it was.
                On a GPU a step does not wait for the device, so a later step raises this, or
                :meth:`synchronize`.
        """
        result = self._advance(self._engine.step, images, labels, wrong_labels)
        self._observe([result])
        return result

    @on_host
    def gradients(self, images: Any, labels: Any, wrong_labels: Any = None) -> dict[str, Tensor]:
        """Returns the gradients that ``step`` would use, by parameter name, and changes nothing."""
        images, labels = self._checked(images, labels)
        if wrong_labels is None and not self.net.architecture.anchored:
            raise TypeError("the embedded form's gradients need wrong_labels, of shape (B, N)")
        negatives = self._negatives(wrong_labels, labels)
        with self._running():
            return self._engine.gradients(images, labels, negatives)

    @on_host
    def calibrate(self, images: Any, labels: Any, batch_size: int = 256) -> None:
        """Sets the running statistics to those of these images, at the weights as they now stand.

        Steps move them only a tenth of the way, so they lag after few steps or on dim images. Call
        this on a few hundred shuffled training images before you predict or save; ``train`` does.
        """
        images, labels = self._checked(images, labels)
        size = check_integer("batch_size", batch_size, 1)
        negatives, totals = self._most_negatives(), dict[int, Any]()
        with self._running():
            for batch in zip(images.split(size), labels.split(size), strict=True):
                share, found = len(batch[1]) / len(labels), self._engine.moments(*batch, negatives)
                totals = {k: totals.get(k, 0) + share * each for k, each in found.items()}
            for index, (mean, variance) in totals.items():
                self.net.layers[index].running_mean.copy_(mean)
                self.net.layers[index].running_var.copy_(variance)

    def synchronize(self) -> None:
        """Waits for the steps queued on a GPU, and raises any error that they found.

        With several ranks, all call it at the same step, as they do ``state_dict``.
        """
        self._engine.synchronize()

    @on_host
    def state_dict(self) -> dict[str, Tensor]:
        """Returns copies of the optimiser's and the ramp's state, in one layout for every
        back end."""
        self.synchronize()
        views = self._views().items()
        return {name: each.clone(memory_format=torch.contiguous_format) for name, each in views}

    @on_host
    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Takes what ``state_dict`` gave for the same layers, rule, window and ramp."""
        views = self._views()
        for name in sorted(views.keys() | state.keys()):
            if name not in views or name not in state or views[name].shape != state[name].shape:
                raise ValueError(f"the state does not fit this trainer: {name!r} differs")
        for name, view in views.items():
            view.copy_(state[name])
        if self._ramp:
            self._ramp.load(views["ramp"])

    @on_host
    def _advance(
        self, step: Callable[[Tensor, Tensor, Any], T], images: Any, labels: Any, wrong_labels: Any
    ) -> T:
        """Checks a batch, gives it to the engine's ``step``, and counts it on the ramp."""
        images, labels = self._checked(images, labels)
        negatives = self._negatives(wrong_labels, labels)
        if self._ramp:
            ramped = self._ramp.negatives(self._engine.options.negatives)
            negatives = min(negatives, ramped) if isinstance(negatives, int) else negatives
        with self._running():
            result = step(images, labels, negatives)
        if self._ramp:
            self._ramp.count(len(labels))
        return result

    def _observe(self, results: list[StepResult]) -> list[StepResult]:
        """Shows the results of finished steps to the ramp, and returns them."""
        if self._ramp:
            for result in results:
                self._ramp.observe(result, self.net.decode_layers if self.net.head is None else [0])
        return results

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Points the engine at the network's present tensors, outside any inference mode."""
        with torch.inference_mode(False):
            self._engine.follow(model_of(self.net))
            yield

    def _most_negatives(self) -> int:
        return self._engine.options.negatives_in(self.net.architecture)

    def _views(self) -> dict[str, Tensor]:
        return self._engine.views() | ({"ramp": self._ramp.state()} if self._ramp else {})

    def _checked(self, images: Any, labels: Any) -> tuple[Tensor, Tensor]:
        images = as_images(images, self.net.input_shape)
        labels = as_labels(labels, len(images))
        if self._host_checks(images):
            check_pixels(images)
        if self._host_checks(labels):
            check_label_range(labels, self.net.num_classes)
        return images, labels

    def _negatives(self, wrong_labels: Any, labels: Tensor) -> Tensor | int:
        """Returns the given wrong labels once they are checked, or else how many to draw."""
        if wrong_labels is None:
            return self._most_negatives()
        if self.net.architecture.anchored:
            raise ValueError("wrong_labels has no meaning in the anchored form: it scores them all")
        wrong = as_labels(wrong_labels, len(labels), "wrong_labels", ndim=2)
        if wrong.shape[1] == 0:
            raise ValueError("wrong_labels is empty: each image needs at least one")
        if self._host_checks(wrong) and self._host_checks(labels):
            check_wrong_labels(wrong, labels.to(wrong.device), self.net.num_classes)
        return wrong

    def _host_checks(self, tensor: Tensor) -> bool:
        """Tells whether the host checks a tensor's values. On a GPU the first kernel does, since
        reading them would stall the step."""
        return tensor.is_cpu or self.backend != "triton"


def _make_ramp(share: float, options: Options) -> Ramp | None:
    if not check_share("ramp", share):
        return None
    if options.total_steps is None:
        raise ValueError(f"ramp={share} is a share of total_steps: give total_steps too")
    return Ramp(share, options.total_steps)
