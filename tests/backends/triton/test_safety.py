"""What a GPU would expose and the interpreter hides: program order, stray access, stale scratch."""

import dataclasses
import random

import pytest
import torch

pytest.importorskip("triton")
from triton.runtime.interpreter import interpreter_builder

import dfkernels
from dfkernels.backends.triton import launch, tiles, update
from dfkernels.backends.triton.launch import KernelLaunch

from ...cases import Case, assert_close, outcome, same_bits, well_posed
from ..guards import Guards, poison

WRITTEN_WHOLE = {
    "forward": [
        "h",
        "pool_indices",
        "goodness",
        "statistics",
        "loss",
        "hardest",
        "grad_energy",
        "squares",
        "moments",
        "energies",
    ],
    "score": ["energy", "goodness", "loss", "grad_goodness", "grad_energy"],
    "feedback": ["grad_input", "sums", "partials"],
    "update": ["partials", "padding"],
    "fold": ["folded", "offsets", "means"],
    "normalise": ["out"],
    "patches": ["out"],
    "grad_output": ["out", "bias_parts"],
    "pack": ["packed"],
}


@pytest.fixture
def small_tiles(monkeypatch):
    """Cuts even a tiny layer into several tiles and splits, as a GPU cuts a real one."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    sizes = {"forward": (64, 16, 128), "feedback": (64, 16, 32), "update": (128, 16, 32)}
    monkeypatch.setattr(tiles, "candidates", lambda kernel, *_: (tiles.Tile(*sizes[kernel]),))
    monkeypatch.setattr(update, "LEAST_STEPS", 1)
    monkeypatch.setattr(update, "PROGRAMS_A_PROCESSOR", 8)


def hostile(monkeypatch, seed):
    """Shuffles every grid, poisons every output and scratch, and guards every buffer."""
    shuffle, order, seen = random.Random(seed).shuffle, [], []
    place = interpreter_builder.set_grid_idx
    monkeypatch.setattr(interpreter_builder, "set_grid_idx", lambda x, y, z: place(order[x], y, z))

    def run(self):
        order[:] = range(self.programs)
        shuffle(order)
        for name in WRITTEN_WHOLE.get(self.name, []):
            if self.arguments[name] is not None:
                poison(self.arguments[name])
        guards = Guards()
        launch.run(dataclasses.replace(self, arguments=guards.wrap(self.arguments)))
        guards.finish()
        if "counters" in self.arguments:
            assert not self.arguments["counters"].any()
        seen.append(self)

    monkeypatch.setattr(KernelLaunch, "__call__", run)
    return seen


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize(
    "case",
    [
        Case((1, 5, 4), 3, "17,18p", batch=3, group_size=2, steps=1),
        pytest.param(
            Case((1, 5, 4), 3, "3,4p,5", batch=3, group_size=2, steps=1, window=3, norm="all"),
            marks=pytest.mark.exhaustive,
        ),
        pytest.param(
            Case((1, 5, 4), 3, "17,5p", batch=3, group_size=2, steps=1, rule="df-r"),
            marks=pytest.mark.exhaustive,
        ),
        pytest.param(
            Case(
                (1, 5, 7), 17, "3,17p,4", 3, 1, group_size=2, form="anchored", cells=2, block_size=2
            ),
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=["df-o", "dense", "df-r", "anchored"],
)
def test_results_do_not_depend_on_order_or_on_memory_around(case, monkeypatch):
    seed, expected = well_posed(case)
    in_order = outcome(case, *case.draw(seed), "triton")
    assert_close(in_order, expected)
    seen = hostile(monkeypatch, seed)
    assert same_bits(outcome(case, *case.draw(seed), "triton"), in_order)
    for name, count in [("forward", "tiles"), ("feedback", "tiles"), ("update", "splits")]:
        assert any(each.name == name and each.arguments[count] > 1 for each in seen), name


def test_the_guards_catch_a_stray_write():
    guards = Guards()
    inner = guards.wrap(torch.zeros(4))
    inner.as_strided((5,), (1,))[4] = 1.0
    with pytest.raises(AssertionError, match="past a buffer"):
        guards.finish()


@pytest.mark.sweep(1)
@pytest.mark.parametrize("backend", ["triton"])
@pytest.mark.parametrize("rule", ["df-o", "df-r"])
@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_real_widths_in_a_gpu_s_tiles_and_splits(form, rule, backend, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(tiles, "candidates", lambda *_: (tiles.Tile(128, 128, 32),))
    monkeypatch.setattr(update, "LEAST_STEPS", 1)
    monkeypatch.setattr(update, "PROGRAMS_A_PROCESSOR", 20)
    net, *data = Case((8, 4, 5), 3, "64p,160", batch=3, form=form).draw()
    found = dfkernels.Trainer(net, backend=backend, rule=rule).gradients(*data)
    exact = dfkernels.Trainer(net.double(), backend="reference", rule=rule)
    assert_close(found, exact.gradients(*data))
