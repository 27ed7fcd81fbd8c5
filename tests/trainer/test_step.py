"""`Trainer`: wrong labels, repeatability, and steps that fail."""

import copy

import numpy as np
import pytest
import torch

pytest.importorskip("hypothesis")
from hypothesis import given
from hypothesis import strategies as st

import dfkernels
from dfkernels.method.draws import draw_key, draw_wrong_labels

from ..cases import Case, assert_close, engine_for, outcome, same_bits


def snapshot(net):
    return copy.deepcopy(net.state_dict())


@given(st.integers(2, 200), st.integers(1, 30), st.integers(0, 2**63 - 1), st.integers(0, 2**40))
def test_wrong_labels_are_wrong_and_distinct(classes, negatives, seed, step):
    labels, count = torch.arange(64) % classes, min(negatives, classes - 1)
    wrong = draw_wrong_labels(labels, classes, count, draw_key(seed), step)
    for label, row in zip(labels.tolist(), wrong.tolist(), strict=True):
        assert len(set(row)) == count
        assert set(row) <= set(range(classes)) - {label}


def test_wrong_labels_are_uniform_and_fresh():
    labels = torch.full((6000,), 2)
    wrong = draw_wrong_labels(labels, 7, 2, draw_key(0), 1)
    pairs = wrong.sort().values.unique(dim=0, return_counts=True)[1]
    assert len(pairs) == 15
    assert float(((pairs - 400) ** 2 / 400).sum()) < 36.1  # chi-squared, 14 degrees, p = 0.001
    for key, step in [(draw_key(0), 2), (draw_key(1), 1), (draw_key(2**32), 1)]:
        assert (wrong == draw_wrong_labels(labels, 7, 2, key, step)).all(1).float().mean() < 0.1


@pytest.mark.parametrize(("classes", "negatives"), [(2, 9), (10, 9), (100, 37)])
def test_the_kernels_draw_the_same_wrong_labels(fused, classes, negatives):
    net, images, labels, _ = Case((1, 2, 2), classes, "2", batch=9).draw()
    engine, count = engine_for(net, fused, seed=2**40 + 5), min(negatives, classes - 1)
    for step in (1, 2):
        engine.step(images, labels, count)
        (buffers,) = engine.buffers.values()
        expected = draw_wrong_labels(labels, classes, count, draw_key(2**40 + 5), step)
        assert torch.equal(buffers.labels[:, 1:].cpu(), expected)


def test_the_same_seed_gives_the_same_bits(backend):
    case = Case(layers="3p,3", rule="df-r", steps=2)

    def weights(seed):
        net, images, labels, _ = case.draw()
        trainer = dfkernels.Trainer(net, backend=backend, seed=seed, **case.options)
        for _ in range(case.steps):
            trainer.step(images, labels)
        return net.state_dict()

    first = weights(1)
    assert same_bits(weights(1), first)
    assert not same_bits(weights(2), first)


def test_gradients_change_nothing(backend):
    nets = []
    for peek in (False, True):
        net, images, labels, wrong = Case(layers="3p,3").draw()
        trainer = dfkernels.Trainer(net, backend=backend, negatives=2)
        if peek:
            gradients = trainer.gradients(images, labels, wrong)
            kept = copy.deepcopy(gradients)
        trainer.step(images, labels)
        nets.append(net.state_dict())
    assert same_bits(*nets)
    assert same_bits(gradients, kept)


@pytest.mark.sweep(2)
@pytest.mark.parametrize("poison", [1e30, torch.nan])
@pytest.mark.parametrize("layer", [0, 2])
def test_a_loss_that_is_not_finite_names_its_layer_and_changes_no_weight(backend, layer, poison):
    net, images, labels, _ = Case(layers="3p,3,3p", batch=2).draw()
    trainer = dfkernels.Trainer(net, backend=backend, window=1)
    healthy = net.layers[layer].weight.data.clone()
    net.layers[layer].weight.data[1] = poison
    before = snapshot(net)
    with pytest.raises(FloatingPointError, match=f"loss of layer {layer} "):
        trainer.step(images, labels), trainer.synchronize()
    torch.testing.assert_close(net.state_dict(), before, rtol=0, atol=0, equal_nan=True)
    net.layers[layer].weight.data.copy_(healthy)
    assert trainer.step(images, labels).loss.isfinite().all()


def test_a_fault_in_an_early_micro_batch_changes_no_weight(monkeypatch):
    monkeypatch.setattr("dfkernels.backends.cpu.MICRO_BATCH_BYTES", 1)
    net, images, labels, _ = Case().draw()
    net.layers[2].bias.data[0] = torch.inf
    before = snapshot(net)
    with pytest.raises(FloatingPointError, match="layer 2"):
        dfkernels.Trainer(net, backend="cpu", group_size=2).step(images, labels)
    assert same_bits(net.state_dict(), before)


def test_the_learning_rate_can_be_set_and_the_cosine_ends_at_zero(backend):
    net, images, labels, _ = Case(layers="3").draw()
    trainer = dfkernels.Trainer(net, backend=backend, total_steps=1)
    trainer.lr = 0.25
    before = net.layers[0].weight.detach().clone()
    for _ in range(2):
        trainer.step(images, labels)
        assert float((net.layers[0].weight.detach() - before).abs().max()) == pytest.approx(
            0.25, rel=1e-4
        )
    assert trainer.lr == 0.25


@pytest.mark.parametrize("name", ["cpu", "reference"])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_step_works_in_any_grad_mode(name, mode):
    case = Case()
    net, *data = case.draw()
    with mode():
        found = outcome(case, net, *data, name)
    assert same_bits(found, outcome(case, *case.draw(), name))


def test_numpy_inputs_and_a_channels_last_network():
    net, images, labels, wrong = Case().draw()
    expected = dfkernels.Trainer(net, backend="reference").gradients(images, labels, wrong)
    trainer = dfkernels.Trainer(
        net.to(memory_format=torch.channels_last), backend="cpu", window=np.int64(2)
    )
    backwards = images.permute(0, 2, 3, 1).flip(0).numpy().astype(">f4")[::-1]
    assert_close(
        trainer.gradients(backwards, labels.tolist(), wrong.numpy().astype("u1")), expected
    )
