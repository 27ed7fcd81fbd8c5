"""A user's program, written for the second release: the names, arguments and flags that it added.

It runs unchanged at commit 6d6eb80. Never edit it: add a program for each later release.
"""

import contextlib
import io
import json
import pickle
from pathlib import Path

import numpy as np
import torch

import dfkernels
from dfkernels import Evaluation, Network, Run, Trainer, evaluate, load, resume, train
from dfkernels.cli import main

X, Y = np.random.default_rng(0).integers(256, size=(24, 8, 8), dtype=np.uint8), np.arange(24) % 3
OPTIONS = {
    **{"optimizer": "muon", "muon_lr_scale": 6.0, "momentum": 0.7, "schedule": "linear"},
    **{"loss": "softmax", "smoothing": 0.1, "anchor_lr_scale": 8.0, "precision": "auto"},
}
SETTINGS = {"form": "anchored", "layers": "4p,4,6", "cells": 2, "warmup": 0.1, "epochs": 2}
TABLE = {"label_column": "kind", "encoding": "cp1251", "channel_order": "planar"}
RECIPES = "fast", "embedded", "mnist", "fashion-mnist", "svhn", "cifar10", "cifar100", "imagenette"


def write_table():
    lines = [["kind", *(f"pixel{i}" for i in range(64))]]
    lines += [["abc"[label], *image.flat] for image, label in zip(X, Y, strict=True)]
    Path("table.csv").write_text("\n".join(",".join(map(str, line)) for line in lines))


def own_loop():
    net = Network((1, 8, 8), 3, "4p,4,6", form="anchored", cells=2, block_size=[2, 1], mirror=True)
    assert (net.form, net.mirror, net.embedding) == ("anchored", True, None)
    assert net.layers[0].anchors is None
    assert (net.layers[1].anchors.shape, net.layers[1].offsets.shape) == ((3, 4, 2, 2), (3,))
    trainer = Trainer(net, freeze=1, cuda_graph=False, total_steps=4, **OPTIONS)
    assert "layers.0.weight" not in trainer.gradients(images=X, labels=Y)
    loss, goodness = trainer.step(X, Y)
    assert (loss.shape, goodness.shape) == ((2,), (24, 3, 2))
    trainer.calibrate(images=X, labels=Y, batch_size=8)
    assert isinstance(trainer.backend_detail, str)
    assert net.goodness(X, precision="auto").shape == (24, 3, 2)
    assert torch.equal(pickle.loads(pickle.dumps(net)).predict(X), net.predict(X))
    net.export(path="net.onnx")
    assert Path("net.onnx").stat().st_size

    net = Network((1, 8, 8), 3, "4p,4")
    trainer = Trainer(net, rule="df-r", feedback="sign", ramp=0.5, total_steps=10)
    assert trainer.step(X, Y).goodness.shape == (24, 2, 2)
    assert "ramp" in trainer.state_dict()
    anchored = Network((1, 8, 8), 3, "4", form="anchored")
    assert Trainer(anchored, loss="margin", margin=0.5).step(X, Y).loss.item() == 0.5


def whole_runs():
    more = {"block_size": 2, "shortcuts": True, "mirror": True, "flip": "alternate"}
    quiet = {"progress": False, "parallel": "layers"}
    first = train((X, Y), val=0.25, out="first", **quiet, **more, **SETTINGS, **OPTIONS)
    assert first == Run(first.model, first.history, first.accuracy, first.backend)
    assert resume("first", (X, Y), **quiet).accuracy == first.accuracy
    for init in (first.model, "first", Path("first/model.safetensors")):
        second = train((X, np.arange(24) % 4), init=init, freeze=1, epochs=1, **quiet).model
        assert second.num_classes == 4
        assert torch.equal(second.layers[0].weight, load("first").layers[0].weight)
    for recipe in RECIPES:
        form = "embedded" if recipe == "embedded" else "anchored"
        run = train((X, Y), recipe=recipe, form=form, epochs=1, image_size=8, **quiet)
        assert run.model.form == form
    write_table()
    net = train("table.csv", layers="4", epochs=1, **quiet, **TABLE).model
    assert net.class_names == ("a", "b", "c")
    found = evaluate(net, "table.csv", **TABLE)
    parts = found.accuracy, found.layer_accuracy, found.separation, found.best_layers
    assert found == Evaluation(*parts)
    splits = {"train": (X, Y), "test": list(zip(X[:6], Y[:6], strict=True))}
    assert train(splits, layers="4", epochs=1, **quiet).accuracy is not None


def command_line():
    def command(*words):
        with contextlib.redirect_stdout(io.StringIO()) as out:
            assert main([*words, "--json"]) == 0
        return json.loads(out.getvalue())

    def flags(values):
        return [f"--{name.replace('_', '-')}={value}" for name, value in values.items()]

    write_table()
    table = "table.csv", *flags(TABLE)
    found = command("inspect", *table, "--root=.", "--image-size=8", "--sheet=sheet.png")
    assert found["splits"]["training"]["classes"] == {"a": 8, "b": 8, "c": 8}
    more = "--recipe=fast --block-size=2,1 --alternate-flips --mirror --shortcuts --no-cuda-graph"
    more += " --parallel=data --total-steps=9 --out=first --quiet"
    assert command("train", *table, *more.split(), *flags(SETTINGS | OPTIONS))["folder"] == "first"
    more = "--init=first --freeze=1 --no-mirror --cuda-graph --epochs=1 --out=second --quiet"
    assert len(command("train", *table, *more.split())["history"]) == 1
    more = "--rule=df-r --feedback=sign --no-shortcuts --layers=4,4 --epochs=1 --quiet"
    assert command("train", *table, *more.split())["folder"] == "runs/table-1"
    assert len(command("evaluate", "second", *table)["layer_accuracy"]) == 2
    predictions = command("predict", "second", *table)["predictions"]
    assert predictions[0].keys() >= {"file", "class"}
    assert command("export", "second", "net.onnx")["class_names"] == ["a", "b", "c"]
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main(["compile", "--help"])
    assert "--target" in out.getvalue()
    assert dfkernels.load("second").form == "anchored"


PARTS = own_loop, whole_runs, command_line
