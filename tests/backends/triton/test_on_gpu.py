"""What only a GPU can show. The rest of the suite also uses a GPU, when there is one."""

import pytest
import torch

import dfkernels
from dfkernels import backends
from dfkernels.data.splits import base
from dfkernels.engines import selfcheck

from ...cases import Case, assert_close, outcome, same_bits, well_posed

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def on_gpu(case):
    net, images, labels, _ = (item.cuda() for item in case.draw())
    return net, dfkernels.Trainer(net, **case.options), images, labels


@pytest.mark.parametrize("precision", ["fp32", "tf32", "bf16", "fp16"])
@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_each_precision(precision, form):
    from dfkernels.backends.triton.targets import precisions, target_of

    device = torch.device("cuda", 0)
    if precision not in precisions(target_of(device)):
        pytest.skip(f"this GPU has no {precision}")
    backend = backends.Backend("triton", "", precision)
    found = selfcheck.measure(backend, device, selfcheck.Variant(form))
    assert selfcheck.why_wrong(backend, found) is None


def test_a_large_step_repeats_bit_for_bit():
    case = Case((3, 32, 32), 10, "64,64p,128,128p", batch=64, group_size=16, negatives=9)
    assert same_bits(outcome(case, *case.draw(), "triton"), outcome(case, *case.draw(), "triton"))


@pytest.mark.parametrize("resident", [True, False])
@pytest.mark.parametrize("recipe", [None, "fast"])
def test_a_warm_step_of_train_does_not_synchronise(recipe, resident, monkeypatch):
    class Watch(dfkernels.callbacks.Callback):
        def on_step(self, step, result):
            torch.cuda.set_sync_debug_mode("error" if 3 <= step < 20 else "default")

    monkeypatch.setattr(base, "has_room", lambda *_: resident)
    try:
        run = dfkernels.train(recipe=recipe, epochs=1, batch_size=64, crop=2, callbacks=[Watch()])
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert run.accuracy > 0.5


def test_a_captured_step_equals_a_launched_one():
    launched, trainer, images, labels = on_gpu(Case(more=(("cuda_graph", False),)))
    by_itself, capturing, *_ = on_gpu(Case())
    for _ in range(3):
        trainer.step(images, labels), capturing.step(images.cpu(), labels.cpu())
    assert same_bits(by_itself.state_dict(), launched.state_dict())
    replayed, trainer, images, labels = on_gpu(Case())
    trainer.step(images, labels)  # compiles, tunes and allocates
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        trainer.step(images, labels)
    graph.replay(), graph.replay(), trainer.synchronize()
    assert same_bits(replayed.state_dict(), launched.state_dict())


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_the_second_gpu():
    seed, expected = well_posed(Case())
    net, *data = (item.to("cuda:1") for item in Case().draw(seed))
    assert_close(outcome(Case(), net, *data, "triton"), expected)
    assert net.embedding.device == torch.device("cuda", 1)
