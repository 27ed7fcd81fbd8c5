"""`Network`: its tensors and its predictions."""

import copy
import pickle

import pytest
import torch

import dfkernels
from dfkernels.engines import inference
from dfkernels.engines.backend_choice import choose_backend
from dfkernels.network import model_of

from ..cases import Case, assert_close, same_bits


@pytest.fixture
def trained():
    net, images, labels, _ = Case(classes=7, layers="5,6p,7,4", batch=9).draw()
    trainer = dfkernels.Trainer(net, backend="cpu")
    for _ in range(5):
        trainer.step(images, labels)
    return net, images


def test_state_dict_has_the_documented_names_and_shapes():
    net = dfkernels.Network(input_shape=(3, 32, 30), num_classes=10, layers="32p, 20")
    assert {name: tuple(tensor.shape) for name, tensor in net.state_dict().items()} == {
        "embedding": (10, 1, 32, 30),
        "layers.0.weight": (32, 4, 3, 3),
        "layers.0.bias": (32,),
        "layers.0.running_mean": (4,),
        "layers.0.running_var": (4,),
        "layers.1.weight": (20, 32, 3, 3),
        "layers.1.bias": (20,),
        "layers.1.running_mean": (32,),
        "layers.1.running_var": (32,),
    }


def test_predict_sums_the_chosen_layers(trained):
    net, images = trained
    goodness = net.goodness(images)
    assert goodness.shape == (9, 7, 4)
    assert torch.equal(net.predict(images), goodness[..., 2:].sum(2).argmax(1))
    assert_close({"scores": net(images)}, {"scores": goodness[..., 2:].sum(2)})
    net.decode_layers = [0]
    assert torch.equal(net.predict(images), goodness[..., 0].argmax(1))


@pytest.mark.parametrize("rows", [3, 15])
def test_any_number_of_images_and_classes_fits_a_small_buffer(trained, fused, rows, monkeypatch):
    net, images = trained
    expected = net.goodness(images[:3], backend="reference")
    monkeypatch.setattr(inference, "bytes_per_image", lambda *_: 1)
    monkeypatch.setattr(f"dfkernels.backends.{fused}.MICRO_BATCH_BYTES", rows)
    chosen = choose_backend(model_of(net), fused, "fp32")
    assert inference.Scorer(model_of(net), 3, 4, chosen).rows == rows
    assert_close({"g": net.goodness(images[:3], backend=fused)}, {"g": expected})
    monkeypatch.setattr("dfkernels.network.classifier.MOST_VALUES", rows)
    assert_close({"g": net.goodness(images[:3], backend="reference")}, {"g": expected})


@pytest.mark.sweep(2)
@pytest.mark.parametrize("keep", [1, 3, 7])
@pytest.mark.parametrize("depth", [1, 3])
def test_the_cascade_chooses_among_the_early_leaders(trained, backend, depth, keep):
    net, images = trained
    goodness = net.goodness(images, backend="reference")
    early = goodness[..., depth - 1]
    dropped = early < early.topk(keep).values[:, -1:]
    expected = goodness[..., 2:].sum(2).masked_fill(dropped, -1).argmax(1)
    assert torch.equal(net.predict(images, backend=backend, cascade=(depth, keep)), expected)


def test_a_network_copies_pickles_and_exports(trained):
    net, images = trained
    for clone in (copy.deepcopy(net), pickle.loads(pickle.dumps(net))):
        assert same_bits(clone.state_dict(), net.state_dict())
        assert torch.equal(clone.predict(images), net.predict(images))
    program = torch.export.export(net, (images,), dynamic_shapes=[{0: torch.export.Dim.AUTO}])
    assert torch.equal(program.module()(images[:4]).argmax(1), net.predict(images[:4]))
