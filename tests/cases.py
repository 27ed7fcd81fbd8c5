"""Small problems, and the comparison of a back end with the reference in float64."""

import copy
import functools
from dataclasses import dataclass

import torch

import dfkernels
from dfkernels import backends
from dfkernels.engines.fused.engine import FusedEngine
from dfkernels.engines.selfcheck import relative_error
from dfkernels.method.draws import draw_wrong_labels
from dfkernels.method.step_options import make_options, of_form
from dfkernels.network import model_of

TOLERANCE = 1e-4


@dataclass(frozen=True)
class Case:
    shape: tuple = (2, 5, 7)
    classes: int = 4
    layers: str = "5,6p,7"
    batch: int = 5
    steps: int = 3
    rule: str = "df-o"
    window: int | None = None
    norm: str = "positives"
    group_size: int | None = 3
    negatives: int = 2
    margin: float = 0.02  # some images meet it and some do not
    lr: float = 1e-3
    more: tuple = ()  # other options, as pairs
    form: str = "embedded"
    cells: int | None = None
    block_size: int | tuple = 1

    @property
    def options(self):
        names = "rule", "window", "norm", "group_size", "negatives", "margin", "lr"
        options = {name: getattr(self, name) for name in names}
        return of_form(options | {"reg": 0.01}, self.form) | dict(
            self.more, total_steps=self.steps + 1
        )

    def draw(self, seed=0):
        """A network, images, labels and wrong labels."""
        generator = torch.Generator().manual_seed(seed)
        form = {"form": self.form, "cells": self.cells, "block_size": self.block_size}
        net = dfkernels.Network(self.shape, self.classes, self.layers, **form, seed=seed)
        net.allow = "steps"  # finite differences take steps at a rate of 0
        images = torch.rand(self.batch, *self.shape, generator=generator)
        labels = torch.randint(self.classes, (self.batch,), generator=generator)
        if self.form == "anchored":
            for name, parameter in net.named_parameters():
                if name.endswith(("anchors", "offsets")):  # at zero, they would pass no gradient
                    parameter.data.normal_(generator=generator)
            return net, images, labels, None
        count = min(self.negatives, self.classes - 1)
        return net, images, labels, draw_wrong_labels(labels, self.classes, count, seed, 0)


def outcome(case, net, images, labels, wrong_labels, backend, **options):
    """Everything that a back end computes, by name."""
    trainer = dfkernels.Trainer(net, backend=backend, **case.options, **options)
    gradients = trainer.gradients(images, labels, wrong_labels)
    found = {f"gradient of {name}": value for name, value in gradients.items()}
    for step in range(case.steps):
        result = trainer.step(images, labels)
        goodness = result.goodness.masked_fill(result.goodness.isneginf(), -1)  # a dropped row's
        found |= {f"loss {step}": result.loss, f"goodness {step}": goodness}
    found["inference"] = net.goodness(images, backend=backend, **options)
    return found | net.state_dict()


def engine_for(net, backend, ranks=None, **options):
    """What a Trainer would run on, for tests that look inside a step."""
    device = backends.training_device(backend, torch.device("cpu"))
    chosen = backends.select(backend, options.get("precision", "fp32"), device)
    return FusedEngine(model_of(net.to(device)), make_options(options, net.form), chosen, ranks)


def errors(found, expected):
    assert found.keys() == expected.keys()
    assert all(found[name].shape == expected[name].shape for name in expected)
    return {name: relative_error(found[name], expected[name]) for name in expected}


def assert_close(found, expected, tolerance=TOLERANCE):
    wrong = {
        name: error for name, error in errors(found, expected).items() if not error <= tolerance
    }
    assert not wrong, wrong


@functools.cache
def well_posed(case):
    """The first seed at which the problem has an answer to within the tolerance, and that answer.

    ReLU, pool, max and hinge have kinks, and Adam divides by gradients near zero. Beside one, any
    two float32 programs disagree. So a draw counts only if the float64 reference itself stays
    within the tolerance when its weights move by a few float32 roundings, in either direction, and
    when it computes in float32, moved or not: once alone, it may round to an exact zero by luck.
    The back end under test plays no part in this choice.
    """

    def reference(net, data, nudge, dtype=torch.float64):
        net = copy.deepcopy(net).to(dtype)
        generator = torch.Generator().manual_seed(0)
        for weight in net.parameters():
            weight.data *= 1 + nudge * torch.randn(weight.shape, generator=generator).to(dtype)
        return outcome(case, net, *data, "reference")

    for seed in range(40):
        net, *data = case.draw(seed)
        expected = reference(net, data, 0)
        trials = [(nudge, torch.float64) for nudge in (3e-6, -3e-6)]
        trials += [(nudge, torch.float32) for nudge in (0, 3e-6, -3e-6)]
        moved = (reference(net, data, *trial) for trial in trials)
        if all(max(errors(each, expected).values()) < TOLERANCE for each in moved):
            return seed, expected
    return None


def assert_agrees(case, backend):
    posed = well_posed(case)
    assert posed, f"no well-posed draw of {case}"
    seed, expected = posed
    assert_close(outcome(case, *case.draw(seed), backend), expected)


def same_bits(first, second):
    return first.keys() == second.keys() and all(
        torch.equal(first[name].cpu(), second[name].cpu()) for name in first
    )
