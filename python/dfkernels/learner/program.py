"""Binds the operands of a learner's three passes, and holds every tensor that they touch.

Python runs these passes, and an export writes them out as C++.
"""

from dataclasses import dataclass, replace
from typing import Any, Final

import torch
from torch import Tensor

from ..backends.operands import Forward, MicroBatch, Operands, Prepare
from ..engines.fused.binding import OperandBinder, anchors_of
from ..engines.fused.state import TrainingState
from ..engines.fused.workspace import Workspace
from ..method.architecture import BY_CLASS, layer_of
from ..method.draws import draw_key
from ..method.model import Model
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


Pass = list[Operands | Normalise]


class Program:
    """``average`` predicts, and has the spare classes. The ``fast`` weights learn."""

    def __init__(
        self, average: Model, decode: tuple[int, ...], options: LearnerOptions, classes: int
    ) -> None:
        architecture, device = average.architecture, average.device
        self.plan = plan = options.plan(architecture, decode)
        self.average, self.decode, self.options = average, decode, options
        self.key = draw_key(options.seed)
        tensors = average.tensors()
        learned = [
            name
            for name in tensors
            if layer_of(name) in plan.learning
            and (not plan.only_anchors or name.endswith(BY_CLASS))
            and options.optimizer != "sgd"
        ]
        self.copies = {name: tensors[name].clone() for name in learned}
        self.fast = average.with_tensors(self.copies)
        self.state = TrainingState(self.fast, plan, torch.float32)

        rows = 1 if architecture.anchored else min(1 + options.negatives, classes)
        one = MicroBatch(1, rows, 1, 1)
        self.buffers = Workspace(plan, one, torch.float32, device).views(one, self.fast.embedding)
        self._binder = OperandBinder(plan, self.state, self.buffers, options.batch, True, False)

        is_new = bool((average.layers[-1].running_var == 1).all())
        # These count the classes that are awake, the samples that the statistics have met, and the
        # samples whose gradients wait for a step.
        self.counts = torch.tensor([classes, 0 if is_new else TRAINED_AGE, 0])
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
        return found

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

    def training(self) -> dict[str, Tensor]:
        """Returns views of all that a file holds beside the network, by name."""
        return {
            **self.state.views(),
            **{f"fast.{name}": each for name, each in self.copies.items()},
            **{f"sum.{name}": self.state.plane(name, 0) for name in self.state.planes},
            "counts": self.counts,
            "replay.samples": self.replay_samples,
            "replay.labels": self.replay_labels,
            "replay.recent": self.recent_labels,
        }
