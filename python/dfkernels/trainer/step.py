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
from ..checks.scale import scale_binary
from ..device_copy import on_host
from ..engines.backend_choice import choose_backend
from ..engines.fused.engine import FusedEngine
from ..engines.protocol import Engine, StepResult
from ..engines.ranks import Ranks
from ..engines.reference import ReferenceEngine
from ..method.step_options import Options, StepKeywords, check_form, make_options
from ..network import LocalNetwork, Network, add_head, local, model_of
from . import class_weights
from .habits import RateHandle, check_trainable, warn_of_hooks
from .local import LocalEngine, check_keywords, has_batch_norm
from .ramp import Ramp
from .watch import Watch

T = TypeVar("T")
AnyNetwork = Network | LocalNetwork


class Trainer:
    """Trains ``net`` in place by Distance-Forward learning.

    Args:
        net: a :class:`Network` or a :class:`LocalNetwork`. It moves to the GPU if it is on the CPU
            and the back end is ``triton``.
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
        precision: ``"fp32"`` (the default); on ``cpu`` also ``"int16"``; on ``triton`` also
            ``"tf32"``, ``"bf16"`` and ``"fp16"``. ``"auto"`` is ``"bf16"`` on a GPU that has it,
            ``"int16"`` on a CPU that multiplies integers faster, and otherwise ``"fp32"``.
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
        class_weights: multiplies each image's loss by its class's weight. It is a weight for each
            class, or a mapping from some class names. ``train`` also takes ``"balanced"``.
        distributed: share each step among the ranks of the default process group. Every rank
            passes the same whole batch, and gets the same result.

    ``negatives``, ``ramp``, ``reg``, ``mining``, ``threshold``, ``alpha`` and
    ``embedding_lr_scale`` are for the embedded form only, and ``smoothing`` and
    ``anchor_lr_scale`` for the anchored form. For a :class:`LocalNetwork`, ``window`` and
    ``freeze`` count blocks, and there is no ``group_size``, ``norm``, ``feedback`` or
    ``distributed``.
    """

    def __init__(
        self,
        net: AnyNetwork,
        *,
        ramp: float = 0.0,
        distributed: bool = False,
        **options: Unpack[StepKeywords],
    ) -> None:
        if not isinstance(net, AnyNetwork):
            raise TypeError(
                f"net must be a dfkernels.Network or LocalNetwork, found {type(net).__name__}"
            )
        if isinstance(net, LocalNetwork):
            check_keywords(options)
        checked = make_options(options, net.form)
        check_form({"ramp": ramp} if ramp else {}, net.form)
        ranks = Ranks.current() if distributed else Ranks()
        self._start(net, checked, _make_ramp(ramp, checked), ranks)
        self._notes_scale = True  # `train` has done so from the whole data

    @classmethod
    def from_options(
        cls, net: AnyNetwork, options: Options, ramp: Ramp | None, ranks: Ranks
    ) -> Self:
        """Makes a trainer from options that are already checked. It is internal to the package."""
        self = cls.__new__(cls)
        self._start(net, options, ramp, ranks)
        return self

    @on_host
    def _start(self, net: AnyNetwork, options: Options, ramp: Ramp | None, ranks: Ranks) -> None:
        options.window_in(net.architecture)
        options = class_weights.resolve(options, net.class_names)
        if net.head is not None and options.rule != "bp":
            raise ValueError(f"the network has a head, which rule={options.rule!r} does not train")
        self.net: Any = net
        self._ramp, self._ranks, self._watch, self._notes_scale = ramp, ranks, Watch(), False
        self._handle: RateHandle | None = None
        device = backends.training_device(options.backend, next(net.parameters()).device)
        # Buffers made in inference mode could not be written outside it.
        with torch.inference_mode(False):
            if isinstance(net, LocalNetwork):
                if ranks.count > 1:
                    raise ValueError("a LocalNetwork trains in one process: give distributed=False")
                self._backend = local.choose_backend(options.backend, options.precision, device)
                self._engine: Engine = LocalEngine(net.to(device), options, self._backend)
                return
            check_trainable(net, options)
            self._backend = choose_backend(
                model_of(net), options.backend, options.precision, device, options
            )
            if options.rule == "bp" and net.head is None:
                add_head(net)
            self._engine = self._make_engine(options, device, ranks)

    def _make_engine(self, options: Options, device: torch.device, ranks: Ranks) -> Engine:
        ranks.copy_first(self.net.to(device).state_dict().values())
        if self._backend.fused:
            return FusedEngine(model_of(self.net), options, self._backend, ranks)
        return ReferenceEngine(model_of(self.net), options, ranks)

    def __getstate__(self) -> dict[str, Any]:
        """Lets ``copy.deepcopy`` and ``pickle`` take a trainer. The copy builds its own engine."""
        if self._ranks.count > 1:
            raise TypeError("a distributed Trainer cannot be copied: save its state_dict instead")
        state, ramp = self.state_dict(), self._ramp
        kept = {
            name: each
            for name, each in vars(self).items()
            if name not in ("_engine", "_backend", "_ramp")
        }
        plan = ramp and (ramp.share, ramp.steps, ramp.epochs)
        return {"kept": kept, "options": self._engine.options, "ramp": plan, "state": state}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        ramp = saved["ramp"] and Ramp(*saved["ramp"])
        self._start(saved["kept"]["net"], saved["options"], ramp, Ranks())
        self.load_state_dict(saved["state"])
        vars(self).update(saved["kept"])

    @property
    def backend(self) -> str:
        """Returns the name of the back end in use."""
        return self._backend.name

    @property
    def backend_detail(self) -> str:
        """Returns the instruction set or the GPU that the back end runs on. For a
        :class:`LocalNetwork`, it also says how many convolutions are on the kernels."""
        return (
            self._engine.describe()
            if isinstance(self._engine, LocalEngine)
            else self._backend.described
        )

    @property
    def lr(self) -> float:
        """Returns the learning rate before the schedule. Set it between steps for a schedule of
        your own."""
        return (
            self._engine.options.lr if self._handle is None else self._handle.param_groups[0]["lr"]
        )

    @lr.setter
    def lr(self, value: float) -> None:
        self._engine.set_lr(check_number("lr", value))
        if self._handle is not None:
            self._handle.param_groups[0]["lr"] = self._engine.options.lr

    @property
    def optimizer(self) -> torch.optim.Optimizer:
        """Returns what a ``torch.optim`` scheduler takes, as in ``StepLR(trainer.optimizer, 10)``.
        Its rate is :attr:`lr`, and it has no other setting."""
        self._handle = self._handle or RateHandle(self.lr)
        return self._handle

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
        images = scale_binary(images) if self.net.binary else images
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
        images = self._watch.note_scale(self.net, images) if self._notes_scale else images
        with self._running():
            batches = list(zip(images.split(size), labels.split(size), strict=True))
            self._engine.calibrate(batches, self._most_negatives())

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
        self._watch.steps = min(int(state["step"]), self._engine.options.total_steps or 0)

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
        if self._notes_scale and self._host_checks(images):
            images = self._watch.note_scale(self.net, images)
        elif self._notes_scale and self.net.binary:
            images = scale_binary(images)
        if self._handle is not None:
            self.lr = float(self.lr)
            self._handle.step()
        warn_of_hooks(self.net)
        with self._running():
            result = step(images, labels, negatives)
        self._watch.count(self._engine.options.total_steps, self._group(len(labels)))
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
            if isinstance(self.net, Network):
                check_trainable(self.net, self._engine.options)
            self._engine.follow(model_of(self.net) if isinstance(self.net, Network) else self.net)
            yield

    def _group(self, batch: int) -> int | None:
        """Returns how many images batch norm sees at once, or None if there is no batch norm."""
        if isinstance(self.net, LocalNetwork):
            return batch if has_batch_norm(self.net) else None
        return min(batch, self._engine.options.group_size or batch)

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
        return tensor.is_cpu or self.backend != "triton" or isinstance(self.net, LocalNetwork)


def _make_ramp(share: float, options: Options) -> Ramp | None:
    if not check_share("ramp", share):
        return None
    if options.total_steps is None:
        raise ValueError(f"ramp={share} is a share of total_steps: give total_steps too")
    return Ramp(share, options.total_steps)
