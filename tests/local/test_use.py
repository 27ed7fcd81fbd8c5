"""A LocalNetwork is trained, saved, resumed and exported like any other network."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

import dfkernels

from ..cases import same_bits
from .blocks import CLASSES, SHAPE, batch, make_blocks, make_net

LABELS = torch.arange(96) % CLASSES
PATTERNS = torch.rand(CLASSES, *SHAPE, generator=torch.Generator().manual_seed(0))
IMAGES = (PATTERNS[LABELS] + 0.2 * batch("anchored", 96)[0]) / 1.2
DATA = IMAGES, np.array(list("abcd"))[LABELS]


class Halt(dfkernels.callbacks.Callback):
    def __init__(self, at=7):
        self.at = at

    def on_step(self, step, result):
        if step == self.at:
            raise KeyboardInterrupt


def new_net(form):
    return dfkernels.LocalNetwork(make_blocks(form, dropout=0.2), SHAPE, CLASSES, form=form, seed=0)


@pytest.mark.parametrize(
    "form", [pytest.param("embedded", marks=pytest.mark.exhaustive), "anchored"]
)
def test_train_resume_load_predict_and_export(form, tmp_path):
    settings = {"val": 0.25, "epochs": 8, "batch_size": 16, "progress": False}
    run = dfkernels.train(DATA, model=(net := new_net(form)), **settings)
    assert (run.model, run.backend, net.class_names) == (net, "cpu", tuple("abcd"))
    assert run.accuracy > 0.9
    assert dfkernels.evaluate(net, DATA).accuracy == (net.predict(IMAGES) == LABELS).double().mean()

    with pytest.raises(KeyboardInterrupt):
        dfkernels.train(
            DATA,
            model=new_net(form),
            out=tmp_path,
            callbacks=[Halt()],
            checkpoint_seconds=0,
            **settings,
        )
    with pytest.raises(ValueError, match="blocks="):
        dfkernels.resume(tmp_path, DATA)
    resumed = dfkernels.resume(
        tmp_path, DATA, blocks=make_blocks(form, 0.2, seed=5), progress=False
    )
    assert same_bits(resumed.model.state_dict(), net.state_dict())

    loaded = dfkernels.load(tmp_path, blocks=make_blocks(form, 0.2, seed=6))
    assert torch.equal(loaded.predict_proba(IMAGES), net.predict_proba(IMAGES))
    assert torch.equal(net(IMAGES).argmax(dim=1), net.predict(IMAGES))
    assert net.features(IMAGES, 2).shape == (96, 32, 4, 3)
    assert all(each.training for each in net.modules())

    runtime = pytest.importorskip("onnxruntime")
    net.export(tmp_path / "net.onnx")
    (scores,) = runtime.InferenceSession(tmp_path / "net.onnx").run(
        None, {"images": IMAGES.numpy()}
    )
    torch.testing.assert_close(torch.tensor(scores), net(IMAGES), rtol=1e-4, atol=1e-4)


def test_a_network_is_trained_in_place_as_train_would_train_its_own(tmp_path):
    settings = {"epochs": 2, "progress": False}
    expected = dfkernels.train(DATA, layers="4,5", **settings).model
    net = dfkernels.Network(SHAPE, CLASSES, "4,5", seed=0)
    with pytest.raises(KeyboardInterrupt):
        dfkernels.train(
            DATA, model=copy.deepcopy(net), out=tmp_path, callbacks=[Halt()], **settings
        )
    assert dfkernels.train(DATA, model=net, **settings).model is net
    for found in (net, dfkernels.resume(tmp_path, DATA, progress=False).model):
        assert same_bits(found.state_dict(), expected.state_dict())


def test_other_blocks_are_refused_before_they_are_changed(tmp_path):
    make_net("anchored").save(tmp_path / "net")
    blocks = make_blocks("anchored", seed=1)
    blocks[3][2] = nn.Linear(384, 9, bias=False)
    before = blocks[0][0].weight.clone()
    with pytest.raises(ValueError, match=r"blocks\.3\.2\.bias is missing in them"):
        dfkernels.load(tmp_path / "net", blocks=blocks)
    assert torch.equal(blocks[0][0].weight, before)


class Does(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (Does(lambda x: (x, x)), "block 1 .* one tensor, found a tuple"),
        (Does(lambda x: x[:1]), "block 1 .* changes the batch size"),
        (Does(lambda x: x[..., None]), r"block 1 .* shape \(rows, C, H, W\)"),
        (nn.Conv2d(5, 5, 1), r"block 1 .* fails on an input of \(3, 4, 7, 6\)"),
        (torch.relu, "block 1 must be an nn.Module"),
    ],
)
def test_a_bad_block_is_named(block, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make_net("anchored", [nn.Conv2d(2, 4, 1), block])


def test_a_first_block_without_room_for_the_label_is_told_so():
    with pytest.raises(ValueError, match="the label is one more channel"):
        make_net("embedded", [nn.Conv2d(2, 4, 1)])


def test_lazy_modules_and_view_work():
    net = make_net("anchored", [nn.LazyConv2d(4, 1), Does(lambda x: x.view(len(x), -1))])
    assert dfkernels.Trainer(net).step(*batch("anchored")).goodness.shape == (5, CLASSES, 2)


@pytest.mark.parametrize(
    "given",
    [{"group_size": 4}, {"cascade": (1, 1)}, {"layers": "4,4"}, {"recipe": "fast"}, {"cells": 3}],
    ids=str,
)
def test_what_is_only_for_a_network_is_refused(given):
    with pytest.raises(ValueError, match=next(iter(given))):
        dfkernels.train(DATA, model=make_net("anchored"), **given)
