"""Choosing tiles, with the interpreter for a GPU and made-up times."""

import re
import shutil

import pytest
import torch

pytest.importorskip("triton")
from triton.runtime.errors import OutOfResources, PTXASError

import dfkernels
from dfkernels.backends import BackendUnavailableError
from dfkernels.backends.triton import autotune, launch, tiles

from ...cases import Case, assert_close, outcome, same_bits

CASE = Case((1, 4, 4), 3, "3p", batch=2, steps=1)
SLOW, FAST, TOO_LARGE = (tiles.Tile(256, 16, 256, stages=stages) for stages in (1, 2, 3))


@pytest.fixture
def timed(monkeypatch, tmp_path):
    """The tiles that get timed. Timing really runs the launch, as it does on a GPU."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(autotune, "_cache_folder", lambda: tmp_path)
    monkeypatch.setattr(tiles, "candidates", lambda *_: (SLOW, FAST, TOO_LARGE))
    seen = []

    def time_launch(tried):
        seen.append(tried.tile.stages)
        if tried.tile.stages == TOO_LARGE.stages:
            tried.arguments["counters"].fill_(1)  # as a launch that died half-way would
            raise OutOfResources(2, 1, "shared memory")
        tried()
        return 1 / tried.tile.stages

    monkeypatch.setattr(autotune, "time_launch", time_launch)
    return seen


def test_tuning_changes_nothing_and_is_remembered(timed, monkeypatch, tmp_path):
    untuned = outcome(CASE, *CASE.draw(), "triton")
    assert not timed

    shutil.rmtree(tmp_path)
    monkeypatch.setenv("DFKERNELS_AUTOTUNE", "1")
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


def miscompile(monkeypatch, is_wrong):
    """Those tiles then lose a sixteenth of the weights, or of the input, in their products."""

    def run(self):
        arguments = self.arguments
        if self.tile and self.tile.stages != 3 and is_wrong(self.tile):  # the plain tile has 3
            kept = arguments["source"] if self.name == "update" else arguments["weights"]
            before = kept.clone()
            kept.view(-1)[1::16] = kept.view(-1)[2::16] = 0
            launch.run(self)
            kept.copy_(before)
        else:
            launch.run(self)

    monkeypatch.setattr(launch.KernelLaunch, "__call__", run)


@pytest.mark.parametrize(("form", "precision"), [("embedded", "fp32"), ("anchored", "bf16")])
def test_a_wrong_tile_is_dropped_with_a_warning(timed, monkeypatch, caplog, form, precision):
    def gradients(choices):
        monkeypatch.setattr(tiles, "candidates", lambda *_: choices)
        net, *data = Case((1, 4, 4), 3, "16,4p", batch=2, form=form).draw()
        return dfkernels.Trainer(net, backend="triton", precision=precision).gradients(*data)

    expected = gradients((FAST,))
    miscompile(monkeypatch, lambda tile: tile.stages == SLOW.stages)
    with pytest.warns(UserWarning, match="dropping Tile") as caught:
        assert same_bits(gradients((SLOW, FAST)), expected)
    for kernel in ("forward", "feedback", "update"):
        assert any(f"{kernel} kernel of 16 to 4p, 4x4: its" in str(each.message) for each in caught)
    assert re.search("compiling and checking the update kernel of . to 16, 4x4", caplog.text)


@pytest.mark.filterwarnings("ignore:dropping")
def test_a_gpu_on_which_no_tile_is_right_is_refused(timed, monkeypatch):
    monkeypatch.setattr(tiles, "candidates", lambda *_: (SLOW, FAST))
    miscompile(monkeypatch, lambda _: True)
    with pytest.raises(BackendUnavailableError, match="no tile of the forward kernel of 2 to 3p"):
        outcome(CASE, *CASE.draw(), "triton")


def test_a_tile_that_the_assembler_rejects_gives_way_to_the_next(timed, monkeypatch):
    def run(self):
        if self.tile and self.tile.stages == SLOW.stages:
            raise PTXASError("too many registers")
        launch.run(self)

    monkeypatch.setattr(launch.KernelLaunch, "__call__", run)
    net, *data = CASE.draw()
    with pytest.warns(UserWarning, match="dropping Tile.*too many registers"):
        found = dfkernels.Trainer(net, backend="triton").gradients(*data)
    assert_close(found, dfkernels.Trainer(net, backend="reference").gradients(*data))


def test_only_a_long_run_is_tuned():
    shapes = dfkernels.Network((3, 32, 32), 10, "paper").architecture.layers
    assert not autotune.worth_tuning(shapes, 10_000)
    assert autotune.worth_tuning(shapes, 1_000_000)
