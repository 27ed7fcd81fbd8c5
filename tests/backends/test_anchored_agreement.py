"""The anchored form, and blocks in either form, agree with the reference."""

from dataclasses import replace

import pytest

pytest.importorskip("hypothesis")
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

from ..cases import Case, assert_agrees, well_posed
from .test_agreement import cases

# Cells that do not divide the map, and a last group of one image.
ANCHORED = Case((2, 7, 10), form="anchored", cells=3, batch=4, steps=2)
DEEP = "3,4,5p,4,3"


@pytest.mark.sweep(2)
@pytest.mark.parametrize("loss", ["softmax", "margin"])
@pytest.mark.parametrize(
    ("rule", "window"), [("df-o", 1), ("df-o", 2), ("df-o", 3), ("df-r", 2), ("df-r", 3)]
)
def test_anchored_rules_windows_and_losses(each_kernel_set, rule, window, loss):
    case = replace(ANCHORED, rule=rule, window=window, more=(("loss", loss),))
    assert_agrees(case, each_kernel_set)


@pytest.mark.sweep(2)
@pytest.mark.parametrize("form", ["embedded", "anchored"])
@pytest.mark.parametrize(
    "options",
    [
        {"block_size": (1, 3, 1)},
        {"block_size": 2, "window": 2},
        {"block_size": (2, 1, 2), "window": 5, "norm": "all"},
        {"block_size": (3, 2), "rule": "df-r"},
        {"block_size": 5},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_blocks(each_kernel_set, form, options):
    assert_agrees(
        Case((1, 6, 9), layers=DEEP, form=form, batch=4, steps=1, **options), each_kernel_set
    )


def test_smoothing_and_the_optimiser_s_options(each_kernel_set):
    options = {"smoothing": 0.2, "anchor_lr_scale": 5.0, "weight_decay": 5.0, "gradient_noise": 0.5}
    options |= {"schedule": "linear", "warmup_steps": 2}
    case = replace(ANCHORED, layers="5p,6", group_size=None, more=tuple(options.items()))
    assert_agrees(case, each_kernel_set)


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    "case",
    [
        pytest.param({"classes": 2, "more": (("loss", "margin"),), "cells": 1}, id="two classes"),
        pytest.param({"classes": 131, "cells": 64}, id="131 classes, a cell a pixel"),
        pytest.param({"shape": (1, 1, 1), "layers": "5,6", "group_size": None}, id="one pixel"),
    ],
)
def test_anchored_extremes(each_kernel_set, case):
    assert_agrees(replace(ANCHORED, **{"layers": "3,4p", "steps": 1} | case), each_kernel_set)


def test_anchored_gradients_add_up_over_micro_batches(fused, monkeypatch):
    monkeypatch.setattr(f"dfkernels.backends.{fused}.MICRO_BATCH_BYTES", 1)
    assert_agrees(replace(ANCHORED, layers="5p,6", steps=1), fused)


@pytest.mark.parametrize(
    "case",
    [
        Case((1, 6, 9), 15, "70,150p,83,17", batch=7, steps=1, lr=1e-4, form="anchored"),
        Case((3, 30, 26), 3, "3,4p,3", batch=23, group_size=8, steps=1, form="anchored"),
    ],
    ids=["wide", "many tiles"],
)
def test_anchored_at_larger_sizes(each_instruction_set, case, threads):
    threads(3)
    assert_agrees(case, "cpu")


@st.composite
def anchored_cases(draw, widest, longest):
    case, block_size = draw(cases(widest, longest)), draw(st.integers(1, 3))
    loss = ("loss", draw(st.sampled_from(["softmax", "margin"])))
    more = {"cells": draw(st.integers(1, 5)), "block_size": block_size, "more": (loss,)}
    return replace(case, form="anchored", window=max(case.window, block_size), **more)


@settings(max_examples=settings().max_examples * 2 // 5)
@given(case=anchored_cases(widest=40, longest=13))
def test_any_shape_anchored_on_cpu(each_instruction_set, case):
    assume(well_posed(case))
    assert_agrees(case, "cpu")


@pytest.mark.parametrize("fused", ["triton"], indirect=True)
@settings(max_examples=settings().max_examples // 10, phases=[Phase.generate])
@given(case=anchored_cases(widest=20, longest=9))
def test_any_shape_anchored_on_triton(fused, case):
    assume(well_posed(case))
    assert_agrees(case, fused)


@pytest.mark.sweep(1)
@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_muon_and_sign_feedback(each_kernel_set, form):
    more = {"optimizer": "muon", "weight_decay": 2.0, "gradient_noise": 0.2, "feedback": "sign"}
    case = Case(layers="6,6p,17", form=form, rule="df-r", steps=2, more=tuple(more.items()))
    assert_agrees(case, each_kernel_set)
