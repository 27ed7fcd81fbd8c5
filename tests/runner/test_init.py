"""Going on from a network: its classes, its frozen layers, and feature maps as its input."""

import copy
import warnings

import pytest
import torch

import dfkernels
from dfkernels.cli import main
from dfkernels.data import open_data
from dfkernels.data.splits.base import BatchOrder

from ..cases import Case, assert_agrees, engine_for, same_bits

QUIET = {"progress": False, "epochs": 1}
FORMS = pytest.mark.parametrize("form", ["embedded", "anchored"])


def noise(names, shape=(1, 6, 6), each=8):
    generator = torch.Generator().manual_seed(0)
    return torch.rand(each * len(names), *shape, generator=generator), list(names) * each


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    "case",
    [
        Case(more=(("freeze", 1),), steps=2),
        Case(layers="5p,6,7,4", rule="df-r", window=3, norm="all", more=(("freeze", 2),), steps=2),
        Case(form="anchored", block_size=(2, 1), more=(("freeze", 1), ("optimizer", "muon"))),
        Case(form="anchored", more=(("freeze", 2), ("gradient_noise", 0.1)), steps=2),
    ],
    ids=["embedded", "df-r", "within a block", "anchored"],
)
def test_frozen_layers_agree_with_the_reference(fused, case):
    assert_agrees(case, fused)


@pytest.mark.sweep(0)
@pytest.mark.parametrize("case", [Case((19, 5, 6), layers="5p,6", form="anchored", steps=2)])
def test_a_wide_first_layer_agrees_with_the_reference(each_kernel_set, case):
    assert_agrees(case, each_kernel_set)


@FORMS
def test_frozen_layers_read_their_running_statistics_and_only_run_forward(form):
    net, images, labels, _ = Case(form=form).draw()
    for layer in net.layers:
        layer.running_mean += 0.3
    expected = net.goodness(images)[range(len(labels)), labels]
    engine = engine_for(net, "cpu", freeze=2)
    loss, goodness = engine.step(images, labels, 2 * (form == "embedded"))
    found = goodness[range(len(labels)), labels * (form == "anchored")]
    assert torch.allclose(found[:, :2], expected[:, :2], rtol=1e-5)
    assert loss[:2].tolist() == [0, 0]
    calls = [getattr(each, "name", "") for some in engine.launches.values() for each in some]
    assert (calls.count("forward"), calls.count("feedback"), calls.count("update")) == (3, 0, 1)
    assert all("layers.2." in name for name in engine.views().keys() - {"step"})


@pytest.mark.parametrize("given", [{}, {"form": "anchored"}, {"rule": "bp"}], ids=str)
def test_new_classes_come_after_the_old_and_frozen_layers_stay(given):
    old = dfkernels.train(noise(["dog", "cat"]), layers="4,5p,6", **QUIET, **given).model
    before = copy.deepcopy(old.state_dict())
    new = dfkernels.train(noise(["DOG", "ant", "cat"]), init=old, freeze=2, **QUIET).model
    assert same_bits(old.state_dict(), before)
    assert (new.class_names, new.form) == (("cat", "dog", "ant"), old.form)
    assert new.decode_layers == (2,)
    for name, tensor in before.items():
        kept = torch.equal(new.state_dict()[name][: len(tensor)], tensor)
        assert kept == name.startswith(("input_stage", "embedding", "layers.0", "layers.1")), name


@FORMS
def test_it_learns_new_classes_on_a_frozen_layer(form):
    training, _ = open_data("fashion-mnist-sample")
    images, labels = next(training.batches(BatchOrder(3000, seed=0)))
    some = labels[:2500] < 5
    first = dfkernels.train(
        (images[:2500][some], labels[:2500][some]), layers="16p,32p,32", form=form, **QUIET
    )
    data, val = (images[:2500], labels[:2500]), (images[2500:], labels[2500:])
    net = dfkernels.train(data, init=first.model, freeze=1, epochs=2, progress=False).model
    right = net.predict(val[0]) == val[1]
    assert right[val[1] < 5].float().mean() > 0.65
    assert right[val[1] >= 5].float().mean() > 0.65


def test_a_run_resumes_after_its_init_is_gone(tmp_path):
    dfkernels.train(noise("ab"), layers="4,5", **QUIET).model.save(tmp_path / "old")
    settings = {"init": tmp_path / "old", "freeze": 1, "epochs": 2, "progress": False}
    unbroken = dfkernels.train(noise("cab"), **settings).model

    class Halt(dfkernels.callbacks.Callback):
        def on_step(self, step, result):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dfkernels.train(noise("cab"), out=tmp_path / "run", callbacks=[Halt()], **settings)
    (tmp_path / "old").unlink()
    resumed = dfkernels.resume(tmp_path / "run", noise("cab"), progress=False).model
    assert same_bits(resumed.state_dict(), unbroken.state_dict())
    assert (resumed.class_names, resumed.decode_layers) == (("a", "b", "c"), unbroken.decode_layers)


def test_classes_that_the_data_lacks_are_forgotten_only_if_that_is_allowed():
    old = dfkernels.Network((1, 6, 6), 2, "4,5", class_names=["a", "b"])
    with pytest.raises(ValueError, match="no images of 1 of the network's classes, such as 'a'"):
        dfkernels.train(noise("bc"), init=old, **QUIET)
    new = dfkernels.train(noise("bc"), init=old, allow="forgetting", **QUIET).model
    assert new.class_names == ("a", "b", "c")


@pytest.mark.parametrize(
    ("data", "given", "message"),
    [
        (noise("ab", (3, 6, 6)), {}, r"network takes a batch of \(C, H, W\) = \(1, 6, 6\)"),
        (noise([0, 1, 2]), {}, "2 is past init's 2 named classes"),
        (noise("ab"), {"freeze": 2}, "leaves none of the 2 layers"),
        (noise("ab"), {"layers": "4,6"}, "but init has '4,5'"),
        (noise("ab"), {"form": "anchored"}, "but init has 'embedded'"),
        (noise("ab"), {"num_classes": 5}, "num_classes cannot go with init"),
        (noise("ab"), {"init": None, "freeze": 1}, "freeze needs init"),
    ],
)
def test_what_does_not_fit_is_refused(data, given, message):
    old = dfkernels.Network((1, 6, 6), 2, "4,5", class_names=["a", "b"])
    with pytest.raises(ValueError, match=message):
        dfkernels.train(data, **{"init": old} | given, **QUIET)


def test_the_flags(tmp_path):
    old = dfkernels.Network((1, 28, 28), 10, "4p,4p", form="anchored")
    old.save(tmp_path / "old")
    flags = f"train --init {tmp_path}/old --freeze 1 --epochs 1 --quiet --out {tmp_path}/run"
    assert main(flags.split()) == 0
    assert torch.equal(dfkernels.load(tmp_path / "run").layers[0].weight, old.layers[0].weight)


@pytest.mark.parametrize("scale", [0.01, 1, 1e4])
@pytest.mark.parametrize(
    "given", [{"layers": "16"}, {"recipe": "fast", "layers": "16,16"}], ids=str
)
def test_small_feature_maps_of_any_range_train_without_a_word(given, scale):
    generator = torch.Generator().manual_seed(0)
    labels = torch.arange(300) % 3
    maps = torch.rand(300, 24, 4, 4, generator=generator)
    maps[range(300), labels] += 2
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        net = dfkernels.train((scale * maps, labels), epochs=4, progress=False, **given).model
        assert (net.predict(scale * maps) == labels).float().mean() > 0.9
    assert (net.input_shape, net.mirror) == ((24, 4, 4), False)
