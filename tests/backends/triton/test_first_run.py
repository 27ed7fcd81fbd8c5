"""A first run on a GPU, with the meta device standing in. It has no values, so a read raises."""

from dataclasses import replace
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

pytest.importorskip("triton")
import dfkernels
from dfkernels import backends, device_copy
from dfkernels.backends.operands import BAD_LABEL
from dfkernels.backends.triton import autotune
from dfkernels.backends.triton.machine_code import SpecialisedKernel
from dfkernels.backends.triton.targets import TARGETS
from dfkernels.cli import compilation
from dfkernels.data.splits import base
from dfkernels.engines import selfcheck
from dfkernels.engines.dry_run import Recorder
from dfkernels.engines.fused import cuda_graphs, faults
from dfkernels.trainer import ramp
from dfkernels.training import evaluation
from dfkernels.training.loops import progress

from ...cases import Case, engine_for

META = torch.device("meta")
DATA = torch.randint(256, (403, 1, 28, 28), dtype=torch.uint8), torch.arange(403) % 10


@pytest.fixture
def recorder(monkeypatch):
    recorder = Recorder("triton", "sm_90", "bf16")
    monkeypatch.setattr(backends, "select", lambda *_: recorder)
    return recorder


@pytest.mark.parametrize("given", [{}, {"form": "anchored"}, {"recipe": "fast"}], ids=str)
def test_compile_builds_just_what_a_run_launches(given, recorder, monkeypatch):
    """A whole run, through its ramp and with short last batches, whose kernels do nothing."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(autotune.AutotunedLaunch, "choose", lambda self: self.build(self.tiles[0]))
    monkeypatch.setattr(evaluation, "check_scores", lambda _: None)  # no kernel fills them
    monkeypatch.setattr(ramp, "EASY_SHARE", 2)
    given = given | {"epochs": 2}
    run = dfkernels.train(DATA, val=(DATA[0][:259], DATA[1][:259]), progress=False, **given)
    selfcheck.measure(
        recorder,
        torch.device("cpu"),
        selfcheck.Variant(run.model.form, "muon" if "recipe" in given else "adam"),
    )
    launched = {SpecialisedKernel(each).key for each in set(recorder.launches)}
    _, built = compilation.needed("sm_90", DATA, precision="bf16", **given)
    assert launched == {SpecialisedKernel(each).key for each in built}
    assert len(built) <= 30 or "recipe" in given


@pytest.mark.parametrize("arch", TARGETS)
def test_a_default_run_needs_at_most_thirty_kernels(arch):
    assert len(compilation.needed(arch, DATA, precision="auto")[1]) <= 30


class Blocking(TorchDispatchMode):
    """Records what mixes the host's memory with the device's, and so would wait."""

    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        tensors = [x for x in tree_leaves((args, result)) if isinstance(x, torch.Tensor) and x.ndim]
        if len({tensor.device for tensor in tensors}) > 1:
            self.found.append(operator)
        return result


class WarmError(Exception):
    pass


def fake_capture(recorder, replays):
    def capture(step, images, labels):
        result, captured = step(images, labels), len(recorder.launches)
        return cuda_graphs.CapturedStep(lambda: replays.append(captured), images, labels, result)

    return capture


@pytest.mark.parametrize("resident", [True, False])
@pytest.mark.parametrize(
    "given",
    [{}, {"cuda_graph": False}, {"recipe": "fast"}, {"cascade": (2, 1), "ramp": 0}],
    ids=str,
)
def test_a_warm_step_of_train_never_waits(given, resident, recorder, monkeypatch):
    event, replays, blocking, warm = mock.Mock(query=lambda: False), [], Blocking(), []
    monkeypatch.setattr(backends, "training_device", lambda *_: META)
    monkeypatch.setattr(base, "has_room", lambda *_: resident)
    monkeypatch.setattr(
        device_copy, "_start_upload", lambda x, _: torch.empty(x.shape, dtype=x.dtype, device=META)
    )
    monkeypatch.setattr(device_copy, "_start_download", lambda x: (torch.zeros(x.shape), event))
    monkeypatch.setattr(cuda_graphs, "capture", fake_capture(recorder, replays))
    monkeypatch.setattr(progress.time, "perf_counter", iter(range(0, 10**9, 100)).__next__)
    monkeypatch.setattr(ramp, "EASY_IMAGES", 64)

    class Watch(dfkernels.callbacks.Callback):
        def on_step(self, step, result):
            if step == 2:
                blocking.found.clear(), warm.append(len(recorder.launches))
            if step == 8:
                raise WarmError

    with blocking, pytest.raises(WarmError):
        dfkernels.train(
            DATA, epochs=9, batch_size=16, crop=2, flip=True, callbacks=[Watch()], **given
        )
    assert not blocking.found
    assert not event.synchronize.called
    replayed = given.get("cuda_graph", True)
    assert len(replays) == 7 * replayed
    assert (len(recorder.launches) == warm[0]) == replayed


def test_the_spy_sees_a_blocking_copy():
    with Blocking() as blocking:
        torch.ones(2).to(META)
    assert blocking.found


@pytest.mark.parametrize("quick", [True, False])
def test_ranks_meet_a_fault_at_the_same_step_however_soon_it_arrives(quick, monkeypatch):
    state = engine_for(Case().draw()[0], "cpu").state
    state.device, state.step_state = (
        META,
        replace(state.step_state, fault=torch.zeros(1, device=META)),
    )
    codes, event = iter([0, 0, *[BAD_LABEL] * 99]), mock.Mock(query=lambda: quick)
    monkeypatch.setattr(
        device_copy, "_start_download", lambda _: (torch.tensor(next(codes)), event)
    )
    watch = faults.FaultMonitor(state, window=2, in_step=True)
    for _ in range(2 + faults.LAG):
        watch.after_step()
    with pytest.raises(ValueError, match="a label was out of range"):
        watch.after_step()
