"""Autotuning, with the interpreter for a GPU and made-up times."""

import pytest
import torch

pytest.importorskip("triton")
from triton.runtime.errors import OutOfResources

import dfkernels
from dfkernels.backends.triton import autotune, tiles

from ...cases import Case, outcome, same_bits

CASE = Case((1, 4, 4), 3, "3,4", batch=2, steps=1)
SLOW, FAST, TOO_LARGE = (tiles.Tile(256, 16, 256, stages=stages) for stages in (1, 2, 3))


@pytest.fixture
def timed(monkeypatch, tmp_path):
    """The tiles that get timed. Timing really runs the launch, as it does on a GPU."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(autotune, "_cache_folder", lambda: tmp_path)
    monkeypatch.setattr(tiles, "candidates", lambda *_: (SLOW, FAST, TOO_LARGE))
    seen = []

    def time_launch(launch):
        seen.append(launch.tile.stages)
        if launch.tile.stages == TOO_LARGE.stages:
            launch.arguments["counters"].fill_(1)  # as a launch that died half-way would
            raise OutOfResources(2, 1, "shared memory")
        launch()
        return 1 / launch.tile.stages

    monkeypatch.setattr(autotune, "time_launch", time_launch)
    return seen


def test_tuning_changes_nothing_and_is_remembered(timed, monkeypatch, tmp_path):
    monkeypatch.setenv("DFKERNELS_AUTOTUNE", "0")
    untuned = outcome(CASE, *CASE.draw(), "triton")
    assert not timed

    monkeypatch.delenv("DFKERNELS_AUTOTUNE")
    net, images, labels, _ = CASE.draw()
    dfkernels.Trainer(net, backend="triton", **CASE.options).step(images, labels)
    assert set(timed) == {1, 2, 3}
    assert same_bits(net.state_dict(), {name: untuned[name] for name in net.state_dict()})
    entries = list(tmp_path.iterdir())
    assert {entry.read_text() for entry in entries} == {repr(FAST)}

    timed.clear()
    entries[0].write_bytes(b"\xff damaged")
    dfkernels.Trainer(net, backend="triton", **CASE.options).step(images, labels)
    assert timed == [1, 2, 3]  # only the damaged entry is tuned again
