"""A function as the loss of a ``Network``, on the fused kernels."""

import copy

import pytest
import torch
import torch.nn.functional as F

import dfkernels

from ..cases import Case, assert_close, outcome, same_bits


def relates_images(g, labels):
    """Has another slope on every row, and is no mean over the images."""
    centred = g - g.mean(dim=0) / 2
    return (
        (centred * torch.arange(g.shape[1]).to(g).cos() * (1 + labels[:, None])).exp().sum().log()
    )


@pytest.mark.parametrize(
    "case",
    [
        {"negatives": 3, "window": 3},
        {"rule": "df-r", "norm": "all"},
        {"form": "anchored", "cells": 2, "block_size": (2, 1)},
    ],
)
@pytest.mark.sweep(1)
def test_the_kernels_agree_with_the_reference(fused, case, monkeypatch):
    monkeypatch.setattr("dfkernels.backends.cpu.MICRO_BATCH_BYTES", 1)
    case = Case(**case, steps=2, more=(("loss", relates_images),))
    net, images, labels, wrong = case.draw()
    expected = outcome(case, copy.deepcopy(net).double(), images, labels, wrong, "reference")
    assert_close(outcome(case, net, images, labels, wrong, fused), expected)


@pytest.mark.parametrize("backend", ["cpu", "reference"])
@pytest.mark.parametrize(
    ("form", "function", "built_in"),
    [
        (
            "embedded",
            lambda g, _: dfkernels.ops.margin_loss(g, 0.02, 0.01),
            {"margin": 0.02, "reg": 0.01},
        ),
        ("anchored", F.cross_entropy, {}),
    ],
)
def test_a_built_in_loss_written_as_a_function(backend, form, function, built_in):
    net, *batch = Case(form=form).draw()
    found, expected = (
        dfkernels.Trainer(net, backend=backend, group_size=3, **options).gradients(*batch)
        for options in ({"loss": function}, built_in)
    )
    assert_close(found, expected)


@pytest.mark.parametrize(
    ("last", "error"),
    [
        (lambda g: g, ValueError),
        (lambda g: 1 / 0, ZeroDivisionError),
        (lambda g: (g - g).sum().sqrt(), FloatingPointError),
    ],
)
def test_a_loss_that_fails_at_the_last_layer_changes_nothing(last, error):
    calls = []
    net, images, labels, _ = Case().draw()
    function = lambda g, _: calls.append(0) or (last(g) if len(calls) == 3 else g.mean())  # noqa: E731
    trainer, before = (
        dfkernels.Trainer(net, loss=function, window=1),
        copy.deepcopy(net.state_dict()),
    )
    with pytest.raises(error):
        trainer.step(images, labels)
    assert same_bits(net.state_dict(), before)
    trainer.step(images, labels)
    assert trainer.state_dict()["step"] == 1
