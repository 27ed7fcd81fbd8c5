"""What needs a CUDA device. It runs on the GPUs that there are, or else on their stand-in."""

from dataclasses import replace

import pytest
import torch

import dfkernels
from dfkernels import backends, ops
from dfkernels.backends.triton.runtime.targets import precisions, target_of
from dfkernels.data.splits import base
from dfkernels.engines import selfcheck

from ..cases import Case, assert_close, outcome, same_bits, well_posed

REAL = torch.cuda.is_available()
SMALL = Case(layers="5p,6", steps=2)


@pytest.fixture
def gpus(request):
    if not REAL:
        request.getfixturevalue("quick_gpu")
    return [torch.device("cuda", index) for index in range(torch.cuda.device_count())]


def on_gpu(case, device):
    net, images, labels, _ = (item.to(device) for item in case.draw())
    return net, dfkernels.Trainer(net, **case.options), images, labels


@pytest.mark.parametrize("precision", ["fp32", "tf32", "bf16", "fp16"])
@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_each_precision(gpus, precision, form):
    if precision not in precisions(target_of(gpus[0])):
        pytest.skip(f"this GPU has no {precision}")
    backend = backends.Backend("triton", "", precision)
    found = selfcheck.measure(backend, gpus[0], selfcheck.Variant(form))
    assert selfcheck.why_wrong(backend, found) is None


@pytest.mark.skipif(not REAL, reason="only a GPU runs programs at the same time")
def test_a_large_step_repeats_bit_for_bit(gpus):
    case = Case((3, 32, 32), 10, "64,64p,128,128p", batch=64, group_size=16, negatives=9)
    assert same_bits(outcome(case, *case.draw(), "triton"), outcome(case, *case.draw(), "triton"))


@pytest.mark.parametrize("resident", [True, False])
@pytest.mark.parametrize(
    "given",
    [{}, {"cuda_graph": False}, {"recipe": "fast"}, {"cascade": (1, 1), "ramp": 0}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*ever predicted")
def test_a_warm_step_of_train_does_not_synchronise(gpus, given, resident, monkeypatch, request):
    class Watch(dfkernels.callbacks.Callback):
        def on_step(self, step, result):
            torch.cuda.set_sync_debug_mode("error" if 3 <= step < 20 else "default")

    if not REAL:
        request.getfixturevalue("quick_gpu").computes = False
    monkeypatch.setattr(base, "has_room", lambda *_: resident)
    monkeypatch.setattr("dfkernels.trainer.ramp.EASY_IMAGES", 64)
    given = given | {"layers": "16p,16p,16", "epochs": 1, "batch_size": 32, "crop": 1, "flip": True}
    try:
        run = dfkernels.train(**given, callbacks=[Watch()])
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert run.backend == "triton"
    assert run.accuracy > 0.5 or not REAL


def test_a_captured_step_equals_a_launched_one(gpus):
    launched, trainer, images, labels = on_gpu(
        replace(SMALL, more=(("cuda_graph", False),)), gpus[0]
    )
    by_itself, capturing, *_ = on_gpu(SMALL, gpus[0])
    for _ in range(3):
        trainer.step(images, labels), capturing.step(images.cpu(), labels.cpu())
    assert same_bits(by_itself.state_dict(), launched.state_dict())
    replayed, trainer, images, labels = on_gpu(SMALL, gpus[0])
    trainer.step(images, labels)  # compiles and allocates
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        trainer.step(images, labels)
    graph.replay(), graph.replay(), trainer.synchronize()
    assert same_bits(replayed.state_dict(), launched.state_dict())


def test_a_warm_operation_does_not_synchronise(gpus):
    x, weight = (torch.rand(8, 16, n, n, device=gpus[0], requires_grad=True) for n in (4, 3))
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
    seed, expected = well_posed(SMALL)
    net, *data = (item.to(gpus[1]) for item in SMALL.draw(seed))
    assert_close(outcome(SMALL, net, *data, "triton"), expected)
    assert net.embedding.device == gpus[1]
