"""Defines ``Trainer``, which checks a batch and takes one step on it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from typing_extensions import Self

from .. import backends
from ..checks.declarations import METHOD, RUN, takes
from ..checks.values import check_integer, check_number, check_share
from ..data.splits.base import batch_sizes
from ..device_copy import is_capturing, on_host, without_autocast
from ..engines.backend_choice import choose_backend
from ..engines.fused.engine import FusedEngine
from ..engines.local.batches import count_rows
from ..engines.local.engine import LocalEngine
from ..engines.local.module_state import renamed
from ..engines.protocol import Engine, StepResult
from ..engines.ranks import Ranks
from ..engines.reference import ReferenceEngine
from ..engines.task import Task
from ..method.step_options import ByBlock, Options, make_options
from ..network import LocalNetwork, Network, local, model_of, module
from ..tasks import kind_of
from . import class_weights
from .habits import trainable_model, warn_of_hooks
from .optimizer import TrainerOptimizer
from .ramp import Ramp
from .watch import Watch

T = TypeVar("T")
AnyNetwork = Network | LocalNetwork
Named = dict[str, Tensor]


@dataclass(frozen=True)
class TrainerKeywords(Options):
    """Is the signature of ``Trainer``."""

    trainer: Any  # in the place of ``self``
    net: AnyNetwork
    _: KW_ONLY
    ramp: float = METHOD(
        0.0,
        "This share of total_steps has fewer negatives, or hard data could collapse.",
        check=check_share,
        form="embedded",
    )
    distributed: bool = RUN(
        False,
        "The ranks of the default process group share each step. Each passes the whole batch.",
        has_flag=False,
    )


class Trainer:
    """Trains a :class:`Network` or a :class:`LocalNetwork` in place by Distance-Forward learning.

    The network moves to the GPU if it is on the CPU and the back end is ``triton``. For
    ``rule="df-r"`` it should have ``shortcuts=True``. For a :class:`LocalNetwork`, ``window`` and
    ``freeze`` count blocks, and there is no ``group_size``, ``norm`` or ``feedback``.
    """

    @takes(TrainerKeywords)
    def __init__(self, net: AnyNetwork, **given: Any) -> None:
        """Checks the options, and chooses the back end."""
        if not isinstance(net, AnyNetwork):
            raise TypeError(f"net must be a Network or a LocalNetwork, found {type(net).__name__}")
        if not (share := check_share("ramp", given.get("ramp", TrainerKeywords.ramp))):
            given.pop("ramp", None)  # which then suits either form
        options = make_options(given, net.form, TrainerKeywords)
        ranks = Ranks.current() if given.get("distributed") else Ranks()
        if isinstance(net, LocalNetwork):
            kind_of(net).check_keywords(given)
        else:
            options = options.suited_to(net.architecture, given)
        if share and options.total_steps is None:
            raise ValueError(f"ramp={share} is a share of total_steps: give total_steps too")
        ramp = Ramp(share, (options.total_steps or 0) * options.accumulate) if share else None
        self._start(net, options, ramp, ranks)
        self._watch.scale_noted = not self._task.owns_input
        self._engine.seeds = "seed" in given

    @classmethod
    def from_options(cls, net: Any, options: Options, ramp: Ramp | None, ranks: Ranks) -> Self:
        """Makes a trainer from options that are already checked. It is internal to the package."""
        self = cls.__new__(cls)
        self._start(net, options, ramp, ranks)
        return self

    @on_host
    def _start(self, net: AnyNetwork, options: Options, ramp: Ramp | None, ranks: Ranks) -> None:
        if options.rule == "bp" and isinstance(net, LocalNetwork):
            options = replace(options, window=None)  # it covers every block
        options.window_in(net.architecture), options.cut_in(net.architecture)
        options = class_weights.resolve(options, net.class_names)
        if net.head is not None and options.rule != "bp":
            raise ValueError(f"the network has a head, which rule={options.rule!r} does not train")
        self.net: Any = net
        self._ramp, self._ranks, self._watch = ramp, ranks, Watch(scale_noted=True)
        self._handle: TrainerOptimizer | None = None
        self._task: Task = kind_of(net)(net, options)
        device = backends.training_device(options.backend, next(net.parameters()).device)
        # Buffers made in inference mode could not be written outside it.
        with torch.inference_mode(False):
            if isinstance(net, LocalNetwork):
                backend = local.choose_backend(options.backend, options.precision, device)
                ranks.copy_first([*net.to(device).parameters(), *net.buffers()])
                self._engine: Engine = LocalEngine(self._task, backend, ranks)
                self._model: Callable[[], Any] = lambda: net
                return
            own_loss = isinstance(options.loss, ByBlock if options.rule != "bp" else Callable)  # type: ignore[arg-type]
            if own_loss or callable(options.optimizer) or options.clip or options.accumulate > 1:
                raise ValueError(
                    "a Network's optimiser is in its kernels, and under rule='bp' its loss is "
                    "cross-entropy. For your own, for a list of losses, or for clip or accumulate, "
                    "put modules in a LocalNetwork"
                )
            self._model = partial(trainable_model, net, options)
            model = self._model()
            backend = choose_backend(model, options.backend, options.precision, device, options)
            if options.rule == "bp" and net.head is None:
                module.add_head(net)
            self._engine = self._make_engine(options, backend, device, ranks)

    def _make_engine(
        self, options: Options, backend: backends.Backend, device: torch.device, ranks: Ranks
    ) -> Engine:
        ranks.copy_first(self.net.to(device).state_dict().values())
        if backend.fused:
            return FusedEngine(model_of(self.net), options, backend, ranks)
        return ReferenceEngine(model_of(self.net), options, ranks)

    def __getstate__(self) -> dict[str, Any]:
        """Lets ``copy.deepcopy`` and ``pickle`` take a trainer. The copy builds its own engine."""
        if self._ranks.count > 1:
            raise TypeError("a distributed Trainer cannot be copied: save its state_dict instead")
        state, ramp = self.state_dict(), self._ramp
        built = "_engine", "_model", "_ramp", "_task"
        kept = {name: each for name, each in vars(self).items() if name not in built}
        plan, engine = ramp and (ramp.share, ramp.steps, ramp.epochs), self._engine
        saved = {"kept": kept, "options": engine.options, "seeds": engine.seeds}
        return saved | {"ramp": plan, "state": state}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        ramp = saved["ramp"] and Ramp(*saved["ramp"])
        self._start(saved["kept"]["net"], saved["options"], ramp, Ranks())
        self.load_state_dict(saved["state"])
        vars(self).update(saved["kept"])
        self._engine.seeds = saved.get("seeds", True)
        if hasattr(self._handle, "upgrade"):  # it is an earlier release's
            self._handle.upgrade(self, saved["options"].weight_decay)  # type: ignore[union-attr]

    @property
    def backend(self) -> str:
        """Returns the name of the back end in use."""
        return self._engine.backend.name

    @property
    def backend_detail(self) -> str:
        """Returns the instruction set or the GPU that the back end runs on. For a
        :class:`LocalNetwork`, it also says how many convolutions are on the kernels."""
        return self._engine.describe()

    @property
    def lr(self) -> float:
        """Returns the rate before the schedule. Set it between steps for a schedule of your own."""
        handle = self._handle
        return self._engine.options.lr if handle is None else handle.param_groups[0]["lr"]

    @lr.setter
    def lr(self, value: float) -> None:
        self._engine.set_rates(check_number("lr", value), self._engine.options.weight_decay)
        if self._handle is not None:
            self._handle.param_groups[0]["lr"] = self._engine.options.lr

    @property
    def terms(self) -> dict[str, Tensor]:
        """Returns each block's value of the named terms that your loss gave in the last step."""
        return {name: each for name, each in self._engine.terms.items() if name != "loss"}

    @property
    def optimizer(self) -> torch.optim.Optimizer:
        """Returns the optimiser, for a scheduler or a framework such as Lightning. Steps follow
        its ``lr`` and ``weight_decay``, and its state is all of :meth:`state_dict`."""
        options = self._engine.options
        self._handle = self._handle or TrainerOptimizer(self, options.lr, options.weight_decay)
        return self._handle

    def step(self, images: Any, labels: Any = None, wrong_labels: Any = None) -> StepResult:
        """Takes one step, and returns each block's loss and goodness.

        For a network with ``heads``, the first two arguments are your inputs and any targets.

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
        take = partial(self._advance, self._engine.step, images, labels, wrong_labels)
        handle = self._handle
        result: StepResult = take() if handle is None or handle.stepping else handle.step(take)
        self._observe([result])
        return result

    @on_host
    def gradients(self, images: Any, labels: Any = None, wrong_labels: Any = None) -> Named:
        """Returns the gradients that ``step`` would use, by parameter name, and changes nothing."""
        images, labels, negatives = self._checked(images, labels, wrong_labels)
        if wrong_labels is None and negatives:
            raise TypeError("the embedded form's gradients need wrong_labels, of shape (B, N)")
        with self._running():
            return self._engine.gradients(images, labels, negatives)

    @on_host
    def calibrate(self, images: Any, labels: Any, batch_size: int = 256) -> None:
        """Sets the running statistics to those of these images, at the weights as they now stand.

        Steps move them only a tenth of the way, so they lag after few steps or on dim images. Call
        this on a few hundred shuffled training images before you predict or save; ``train`` does.
        """
        local.check_classifies(self.net)
        images, labels, negatives = self._checked(images, labels, None)
        size = check_integer("batch_size", batch_size, 1)
        images = images if self._watch.scale_noted else self._watch.note_scale(self.net, images)
        with self._running():
            sizes = batch_sizes(len(images), size, local.least_batch(self.net))
            batches = list(zip(images.split(sizes), labels.split(sizes), strict=True))
            self._engine.calibrate(batches, negatives)

    def synchronize(self) -> None:
        """Waits for the steps queued on a GPU, and raises any error that they found.

        With several ranks, all call it at the same step, as they do ``state_dict``.
        """
        self._engine.synchronize()

    @on_host
    def state_dict(self) -> dict[str, Tensor]:
        """Returns copies of the optimiser's and the ramp's state, alike on every back end."""
        self.synchronize()
        views, layout = self._views(), torch.contiguous_format
        copies = {name: each.clone(memory_format=layout) for name, each in views.items()}
        return {name: each.view(_shape_of(each, name, self.net)) for name, each in copies.items()}

    @on_host
    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Takes what ``state_dict`` gave for the same layers, rule, window and ramp."""
        state = self._engine.expect(renamed(state, self._views()))
        state = renamed(state, views := self._views())
        ours, theirs = ({k: _shape_of(x[k], k, self.net) for k in x} for x in (views, state))
        for name in sorted(ours.keys() | theirs.keys()):
            if ours.get(name) != theirs.get(name):
                raise ValueError(f"the state does not fit this trainer: {name!r} differs")
        for name, view in views.items():
            view.copy_(state[name].reshape(view.shape))
        if self._ramp:
            self._ramp.load(views["ramp"])
        options = self._engine.options
        self._watch.steps = min(int(state["step"]), options.decay_steps or 0) * options.accumulate

    @on_host
    def _advance(self, step: Callable[..., T], images: Any, labels: Any, wrong_labels: Any) -> T:
        """Checks a batch, gives it to the engine's ``step``, and counts it on the ramp."""
        images, labels, negatives = self._checked(images, labels, wrong_labels)
        if self._ramp:
            ramped = self._ramp.negatives(self._engine.options.negatives)
            negatives = min(negatives, ramped) if isinstance(negatives, int) else negatives
        if not (self._watch.scale_noted or is_capturing(self._task.device)):
            images = self._watch.note_scale(self.net, images)
        if self._handle is not None:
            self._engine.set_rates(*self._handle.rates())
        warn_of_hooks(self.net)
        options, rows = self._engine.options, count_rows(images, labels)
        self._watch.count(self.net, options, self._engine.group(rows))
        with self._running():
            result = step(images, labels, negatives)
        if self._ramp:
            self._ramp.count(rows)
        return result

    def _observe(self, results: list[StepResult]) -> list[StepResult]:
        """Shows the results of finished steps to the ramp, and returns them."""
        if self._ramp:
            for result in results:
                self._ramp.observe(result, self._task.decode_layers)
        return results

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Points the engine at the network's present tensors, outside any inference mode."""
        with torch.inference_mode(False), without_autocast(isinstance(self.net, Network)):
            self._engine.follow(self._model())
            yield

    def _views(self) -> dict[str, Tensor]:
        return self._engine.views() | ({"ramp": self._ramp.state()} if self._ramp else {})

    def _checked(self, images: Any, labels: Any, wrong_labels: Any) -> tuple[Any, Any, Any]:
        return self._task.check(images, labels, wrong_labels, self._engine.checks_on_device)


def _shape_of(state: Tensor, name: str, net: AnyNetwork) -> tuple[int, ...]:
    """Returns the shape in which state is saved. A dense layer's view has one more axis."""
    is_moment = isinstance(net, Network) and name.endswith(".weight") and ".layers." in name
    is_dense = is_moment and net.architecture.layers[int(name.split(".")[2])].dense
    return (len(state), state[0].numel()) if is_dense else tuple(state.shape)
