"""A user's program, written for the third release: the names, arguments and flags that it added.

It runs unchanged at commit ab65e25. Never edit it: add a program for each later release. That
release's pickles name the classes that are defined here.
"""

import contextlib
import copy
import io
import json
import pickle
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import nn

import dfkernels
from dfkernels import LocalNetwork, Network, Trainer, accelerate, evaluate, load, ops, resume, train
from dfkernels.cli import main
from dfkernels.plots import plot_confusion

X, Y = np.random.default_rng(0).integers(256, size=(24, 8, 8), dtype=np.uint8), np.arange(24) % 3
QUIET = {"epochs": 1, "progress": False}


class Unit(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.norm = nn.Conv2d(16, 16, 3, padding=1, bias=False), nn.BatchNorm2d(16)

    def forward(self, x):
        return F.relu(self.norm(self.conv(x)) + x)


def make_blocks(channels):
    stem = nn.Conv2d(channels, 16, 3, padding=1, bias=False), nn.BatchNorm2d(16), nn.ReLU()
    return [nn.Sequential(*stem), Unit(), nn.Sequential(nn.Flatten(), nn.Linear(1024, 6))]


def operations():
    x, weight, bias = torch.rand(4, 3, 6, 6), torch.rand(5, 3, 3, 3, requires_grad=True), None
    y = ops.conv3x3(x=x, weight=weight, bias=bias, backend="cpu")
    torch.testing.assert_close(y, F.conv2d(x, weight, padding=1), rtol=1e-4, atol=1e-4)
    assert torch.equal(torch.ops.dfkernels.conv3x3(x, weight, bias, "cpu"), y)
    ones = torch.ones(3)
    more = {"running_mean": 0 * ones, "running_var": ones, "group_size": 2, "backend": "auto"}
    assert ops.batch_norm(x=x, scale=ones, shift=ones, residual=x, relu=True, **more).min() >= 1
    h, g = ops.layer(x=x, weight=weight, bias=bias, pool=True, scale=ones, shift=ones, **more)
    torch.testing.assert_close(g, ops.goodness(h=h))
    ops.margin_loss(g=g.view(2, 2), margin=1e3, reg=0.1).backward()
    assert weight.grad.any()


def accelerated_model():
    plain = nn.Sequential(Unit(), nn.Conv2d(16, 4, 1))
    model = accelerate(model=copy.deepcopy(plain), backend="cpu")
    found = ops.report(model=model)
    assert found["0.conv"].startswith("dfkernels")
    assert found["1"].startswith("PyTorch")
    x = torch.rand(8, 16, 64, 64).contiguous(memory_format=torch.channels_last)
    twin = pickle.loads(pickle.dumps(model))
    torch.testing.assert_close(twin(x), plain(x), rtol=1e-4, atol=1e-4)
    assert twin.state_dict().keys() == plain.state_dict().keys()
    assert type(accelerate(model, backend="reference")[0].conv) is nn.Conv2d


def own_modules():
    more = {"decode_layers": [1, 2], "class_names": [0, 1, 2], "mirror": True, "seed": 0}
    shape = {"input_shape": (1, 8, 8), "num_classes": 3}
    net = LocalNetwork(blocks=make_blocks(1), **shape, form="anchored", cells=2, **more)
    assert (len(net.blocks), net.anchors[0].shape, net.offsets[0].shape) == (3, (3, 16, 2, 2), (3,))
    trainer = Trainer(net, window=2, freeze=1, optimizer="muon", precision="auto")
    assert "blocks.1.conv.weight" in trainer.gradients(X, Y)
    assert trainer.step(X, Y).goodness.shape == (24, 3, 3)
    trainer.calibrate(X, Y)
    assert "convolutions" in trainer.backend_detail
    run = train((X, Y), model=net, val=0.25, out="run", **QUIET)
    assert run.model is net
    assert resume("run", (X, Y), blocks=make_blocks(1), progress=False).accuracy == run.accuracy
    net.save("net.safetensors")
    assert torch.equal(load("net.safetensors", blocks=make_blocks(1)).predict(X), net.predict(X))

    net = LocalNetwork(make_blocks(2), (1, 8, 8), 3)
    assert Trainer(net, rule="df-r", negatives=2).step(X, Y).goodness.shape == (24, 3, 3)
    assert net.embedding.shape == (3, 1, 8, 8)


def prediction_and_habits():
    more = {"whiten": True, "crop": 1, "crop_padding": "reflect", "precision": "int16"}
    run = train((X, Y), val=0.25, layers="16,4", class_weights="balanced", **more, **QUIET)
    net, found = run.model, run.evaluation
    assert (len(found.recall), len(found.confusion)) == (3, 3)
    assert 0 <= found.balanced_accuracy == run.history[-1]["balanced_accuracy"] <= 1
    assert net.temperature == found.temperature
    assert evaluate(net, {"train": (X, Y), "test": (X, Y)}, split="train").confusion[0]
    assert net.predict_proba(images=X, backend="cpu", precision="int16").shape == (24, 3)
    assert net.features(images=X, block=0, labels=Y).shape == (24, 16, 8, 8)
    assert net.predict([Image.fromarray(X[0])]).shape == (1,)
    plot_confusion(found.confusion, net.class_names, "confusion.png")

    net = Network((1, 8, 8), 3, "4,4", class_names=["a", "b", "c"])
    assert train((X, np.array(list("abc"))[Y]), model=net, **QUIET).model is net
    trainer = Trainer(net, lr=0.01, class_weights={"a": 2})
    scheduler = torch.optim.lr_scheduler.StepLR(trainer.optimizer, 1, gamma=0.5)
    trainer.step(X, Y), scheduler.step()
    assert copy.deepcopy(trainer).lr == trainer.lr == 0.005
    assert Trainer(net, class_weights=[1, 2, 3], precision="int16").backend_detail.endswith("int16")


def command_line():
    def command(*words):
        with contextlib.redirect_stdout(io.StringIO()) as out:
            assert main([*words, "--json"]) == 0
        return json.loads(out.getvalue())

    np.savez("data.npz", x_train=X, y_train=Y, x_test=X, y_test=Y)
    shared = "train data.npz --layers=16,4 --epochs=1 --quiet --precision=int16"
    more = "--whiten --crop=1 --crop-padding=reflect --class-weights=balanced --out=first"
    assert len(command(*shared.split(), *more.split())["evaluation"]["recall"]) == 3
    command(*shared.split(), "--no-whiten", "--class-weights=1,1,20", "--out=second")
    found = command("evaluate", "first", "data.npz", "--split=train", "--confusion=matrix.png")
    assert len(found["confusion"]) == 3
    assert Path("matrix.png").exists()
    Image.fromarray(X[0]).save("image.png")
    assert len(command("predict", "first", "image.png", "--top=2")["predictions"]) == 2
    assert dfkernels.load("second").num_classes == 3


PARTS = operations, accelerated_model, own_modules, prediction_and_habits, command_line
