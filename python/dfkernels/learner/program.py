"""Binds the operands of a learner's three passes, and holds every tensor that they touch.

Python runs these passes, and an export writes them out as C++.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Final

import torch
from torch import Tensor

from ..backends.operands import Forward, MicroBatch, Operands, Prepare
from ..checks.arrays import LARGEST_PIXEL
from ..engines.fused.binding import OperandBinder, anchors_of
from ..engines.fused.state import TrainingState
from ..engines.fused.workspace import Workspace
from ..input_stage import NAME
from ..method.architecture import BY_CLASS, layer_of
from ..method.draws import draw_key
from ..method.model import Model
from .classes import Classes
from .inputs import FIRST_SAMPLES
from .options import TRAINED_AGE, LearnerOptions

ASLEEP: Final = -1e30  # a spare class's offset, which keeps it out of every loss
EMPTY: Final = -1  # the label of a free place in the replay memory


@dataclass(frozen=True)
class Normalise:
    """Fills the table that a layer normalises by, from its running statistics. They first move
    towards any that were ``measured`` on this sample."""

    measured: Tensor | None  # these two are (1, 3, padded channels), as in ``Input``
    table: Tensor
    mean: Tensor
    variance: Tensor


@dataclass(frozen=True)
class Keep:
    """Keeps a block's energies, scaled as its goodness takes them, before their room is reused."""

    energy: Tensor
    features: Tensor


Pass = list[Operands | Normalise | Keep]


class Program:
    """``average`` predicts, and has the spare classes. The ``fast`` weights learn."""

    def __init__(
        self, average: Model, decode: tuple[int, ...], options: LearnerOptions, rows: int, new: bool
    ) -> None:
        architecture, device = average.architecture, average.device
        self.plan = plan = options.plan(architecture, decode)
        self.average, self.decode, self.options = average, decode, options
        self.key = draw_key(options.seed)
        tensors = average.tensors()
        learning = (name for name in tensors if self._learns(name) and options.optimizer != "sgd")
        self.copies = {name: tensors[name].clone() for name in learning}
        self.fast = average.with_tensors(self.copies)
        self.state = TrainingState(self.fast, plan, torch.float32)

        one = MicroBatch(1, rows, 1, 1)
        self.buffers = Workspace(plan, one, torch.float32, device).views(one, self.fast.embedding)
        self._binder = OperandBinder(plan, self.state, self.buffers, options.batch, True, False)

        # These count the classes that are awake, the samples that the statistics have met, and the
        # samples whose gradients wait for a step.
        self.counts = torch.tensor([0, 0 if new else TRAINED_AGE, 0])
        # These are the samples that a new network still takes its units from, and a bit for each
        # recent label, which is set unless its class was young.
        self.books = torch.tensor([FIRST_SAMPLES * new, 0], dtype=torch.int32)
        colours, table = architecture.input_shape[0], average.stage.table
        self.first_ranges = torch.zeros(colours, 2, FIRST_SAMPLES * new)
        self.has_stage = new or table is not None
        plain = torch.tensor([[0], [1], [LARGEST_PIXEL]]).repeat(1, colours)
        self.stage = plain if new or table is None else table.clone()
        self.classes, self._kept = None, {}
        if options.spare_classes and architecture.anchored:
            tops = [architecture.tops[block] for block in decode]
            blocks = [(average.layers[top], self.fast.layers[top]) for top in tops]
            self.classes = Classes(blocks, self.books)
            parts = self.classes.features.split(self.classes.sizes)
            self._kept = dict(zip(tops, parts, strict=True))
        size = options.replay, *architecture.input_shape
        self.replay_samples = torch.zeros(size, dtype=torch.bfloat16)
        self.replay_labels = torch.full(size[:1], EMPTY, dtype=torch.int32)
        self.recent_labels = torch.full((options.rehearse,), EMPTY, dtype=torch.int32)

    def learning(self) -> Pass:
        """Adds one sample's gradients to the sums or, under plain descent, steps on them."""
        plan, buffers, found = self.plan, self.buffers, Pass()
        for action in plan:
            if action.kind == "forward":
                index, measured = action.layer, None
                if index in plan.learning and not plan.only_anchors:
                    measured = (buffers.layers[index - 1] if index else buffers.prepared).statistics
                if index == 0 and measured is not None:
                    given = buffers.micro_batch, buffers.prepared, self.state.step_state
                    found.append(Prepare(self.fast.shapes[0], *given, False, 0, 0))
                found.append(self._normalise(self.fast, index, measured))
            found.append(self._binder.of(action))
            found += self._keep(action.layer) if action.kind == "forward" else []
        return found

    def stepping(self) -> Pass:
        """Steps Adam on the sums."""
        layers = [each.layer for each in self.plan if each.kind == "update"]
        return [self.state.parameters(index) for index in layers if self.copies]

    def predicting(self) -> Pass:
        model, found = self.average, Pass()
        for index in range(model.architecture.tops[self.decode[-1]] + 1):
            op: Forward = self._binder.forward(index)
            layer, energy = model.layers[index], self.buffers.layers[index].energy
            source = replace(op.input, embedding=model.embedding) if index == 0 else op.input
            unused: Any = dict.fromkeys(["pool_indices", "statistics", "loss"])
            anchors = anchors_of(model, index, energy)
            epilogue = replace(op.epilogue, bias=layer.bias, anchors=anchors, **unused)
            found.append(self._normalise(model, index, None))
            found.append(replace(op, input=source, weight=layer.weight, epilogue=epilogue))
            found += self._keep(index)
        return found

    def _keep(self, index: int) -> Pass:
        energy: Any = self.buffers.layers[index].energy
        features = self._kept.get(index)
        return [] if features is None else [Keep(energy[0, : len(features)], features)]

    def _normalise(self, model: Model, index: int, measured: Tensor | None) -> Normalise:
        table, layer = self.buffers.inputs[index].statistics, model.layers[index]
        assert table is not None
        return Normalise(measured, table, layer.running_mean, layer.running_var)

    def averaged(self) -> list[tuple[Tensor, Tensor]]:
        """Returns each tensor of the average beside the fast one that it follows."""
        tensors = self.average.tensors()
        return [(tensors[name], fast) for name, fast in self.copies.items()]

    def sums(self) -> list[Tensor]:
        return [planes[0] for planes in self.state.planes.values()]

    def by_class(self) -> list[Tensor]:
        """Returns the tensors that have a row for each class."""
        named = [*self.average.tensors().items(), *self.copies.items()]
        return [tensor for name, tensor in named if name.endswith(BY_CLASS)]

    @cached_property
    def frozen(self) -> set[str]:
        """Returns the names of the network's tensors that never change."""
        fixed = {name for name in self.average.tensors() if not self._learns(name)}
        return {k for k in fixed if not (self.options.spare_classes and k.endswith(BY_CLASS))}

    def _learns(self, name: str) -> bool:
        is_fixed = self.plan.only_anchors and not name.endswith(BY_CLASS)
        return layer_of(name) in self.plan.learning and not is_fixed

    def weights(self) -> dict[str, Tensor]:
        return self.average.tensors() | ({NAME: self.stage} if self.has_stage else {})

    def training(self, whole: bool = True) -> dict[str, Tensor]:
        """Returns views of what a file holds beside the network, by name."""
        named = {"counts": self.counts}
        if self.classes:
            named |= {"classes.means": self.classes.means, "classes.counts": self.classes.counts}
        if not whole:
            return named
        return {
            **named,
            **self.state.views(),
            **{f"fast.{name}": each for name, each in self.copies.items()},
            **{f"sum.{name}": self.state.plane(name, 0) for name in self.state.planes},
            "first.ranges": self.first_ranges,
            "books": self.books,
            "replay.samples": self.replay_samples,
            "replay.labels": self.replay_labels,
            "replay.recent": self.recent_labels,
        }
