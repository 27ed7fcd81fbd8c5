"""What only a GPU can show. The rest of the suite also uses a GPU, when there is one.

Without one, the CPU stands in. That shows nothing about a GPU, but keeps these tests in repair.
"""

from contextlib import contextmanager
from dataclasses import replace

import pytest
import torch

pytest.importorskip("triton")
import dfkernels
from dfkernels import backends, ops
from dfkernels.backends.triton.targets import precisions, target_of
from dfkernels.data.splits import base
from dfkernels.engines import selfcheck
from dfkernels.engines.fused.engine import FusedEngine

from ...cases import Case, assert_close, outcome, same_bits, well_posed


class Graph(list):
    def replay(self):
        for each in self:
            FusedEngine._launch(*each)  # noqa: SLF001


@contextmanager
def recording(graph):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FusedEngine, "_launch", lambda *given: graph.append(given))
        patch.setattr("dfkernels.engines.fused.engine.is_capturing", lambda _: True)
        yield


@pytest.fixture
def gpus(monkeypatch):
    if torch.cuda.is_available():
        return [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    select = backends.select
    swap = {"triton": "cpu"}  # the interpreter would take minutes
    monkeypatch.setattr(backends, "select", lambda name, *rest: select(swap.get(name, name), *rest))
    monkeypatch.setattr(torch.cuda, "set_sync_debug_mode", lambda _: None)
    monkeypatch.setattr(torch.cuda, "CUDAGraph", Graph)
    monkeypatch.setattr(torch.cuda, "graph", recording)
    return [torch.device("cpu")] * 2


def on_gpu(case, device):
    net, images, labels, _ = (item.to(device) for item in case.draw())
    return net, dfkernels.Trainer(net, **case.options), images, labels


@pytest.mark.sweep(1)
@pytest.mark.parametrize("name", ["triton"])
@pytest.mark.parametrize("precision", ["fp32", "tf32", "bf16", "fp16"])
@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_each_precision(gpus, name, precision, form):
    if precision not in precisions(target_of(gpus[0])):
        pytest.skip(f"this GPU has no {precision}")
    backend = backends.Backend(name, "", precision)
    found = selfcheck.measure(backend, gpus[0], selfcheck.Variant(form))
    assert selfcheck.why_wrong(backend, found) is None


def test_a_large_step_repeats_bit_for_bit(gpus):
    case = Case((3, 32, 32), 10, "64,64p,128,128p", batch=64, group_size=16, negatives=9)
    case = case if gpus[0].type == "cuda" else replace(case, batch=4)
    assert same_bits(outcome(case, *case.draw(), "triton"), outcome(case, *case.draw(), "triton"))


@pytest.mark.parametrize("resident", [True, False])
@pytest.mark.parametrize("recipe", [None, "fast"])
def test_a_warm_step_of_train_does_not_synchronise(gpus, recipe, resident, monkeypatch):
    class Watch(dfkernels.callbacks.Callback):
        def on_step(self, step, result):
            torch.cuda.set_sync_debug_mode("error" if 3 <= step < 20 else "default")

    monkeypatch.setattr(base, "has_room", lambda *_: resident)
    given = {"recipe": recipe, "layers": "16p,16p,16", "epochs": 1, "batch_size": 32, "crop": 1}
    try:
        run = dfkernels.train(**given, callbacks=[Watch()])
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert run.accuracy > 0.5


def test_a_captured_step_equals_a_launched_one(gpus):
    launched, trainer, images, labels = on_gpu(Case(more=(("cuda_graph", False),)), gpus[0])
    by_itself, capturing, *_ = on_gpu(Case(), gpus[0])
    for _ in range(3):
        trainer.step(images, labels), capturing.step(images.cpu(), labels.cpu())
    assert same_bits(by_itself.state_dict(), launched.state_dict())
    replayed, trainer, images, labels = on_gpu(Case(), gpus[0])
    trainer.step(images, labels)  # compiles, tunes and allocates
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        trainer.step(images, labels)
    graph.replay(), graph.replay(), trainer.synchronize()
    assert same_bits(replayed.state_dict(), launched.state_dict())


def test_a_warm_operation_does_not_synchronise(gpus):
    x, weight = (torch.rand(8, 32, n, n, device=gpus[0], requires_grad=True) for n in (9, 3))
    found = []
    for mode in ("default", "error"):
        torch.cuda.set_sync_debug_mode(mode)
        try:
            found.append(torch.autograd.grad(ops.conv2d(x, weight).sum(), (x, weight)))
        finally:
            torch.cuda.set_sync_debug_mode("default")
    assert all(map(torch.equal, *found))


def test_the_second_gpu(gpus):
    if len(gpus) < 2:
        pytest.skip("needs two GPUs")
    seed, expected = well_posed(Case())
    net, *data = (item.to(gpus[1]) for item in Case().draw(seed))
    assert_close(outcome(Case(), net, *data, "triton"), expected)
    assert net.embedding.device == gpus[1]
