"""A user's program, written for the first release: every public name, argument and flag of it.

It runs unchanged at commit fdcbc7c. Never edit it: add a program for each later release.
"""

import contextlib
import io
import json
from pathlib import Path

import numpy as np
import torch
from PIL import Image

import dfkernels
import dfkernels.callbacks
import dfkernels.hardware
import dfkernels.plots
from dfkernels import Evaluation, Network, Run, StepResult, Trainer, evaluate, load, resume, train
from dfkernels.callbacks import Callback, EarlyStopping, TensorBoard
from dfkernels.cli import main
from dfkernels.hardware import device_mismatch, impulse_noise, quantise, shot_noise
from dfkernels.plots import plot_history

X, Y = np.random.default_rng(0).integers(256, size=(24, 6, 6), dtype=np.uint8), np.arange(24) % 3
KERNELS = {"backend": "cpu", "precision": "fp32"}
OPTIONS = {
    **{"rule": "df-r", "window": 3, "negatives": 2, "margin": 0.3, "reg": 0.01, "norm": "all"},
    **{"group_size": 4, "lr": 1e-3, "seed": 1, "loss": "symba", "mining": "mean", "alpha": 3.0},
    **{"threshold": 2.0, "warmup_steps": 2, "weight_decay": 0.1, "embedding_lr_scale": 2.0},
    **{"gradient_noise": 0.1, **KERNELS},
}
SETTINGS = {
    **{"epochs": 2, "batch_size": 8, "layers": "4p,4,4", "decode_layers": "validation"},
    **{"num_classes": 3, "image_size": 6, "crop": 1, "ramp": 0.25, "checkpoint_seconds": 5.0},
}
CHOICES = {
    "rule": ["df-o", "df-r", "bp"],
    "loss": ["margin", "threshold", "symba"],
    "mining": ["max", "mean"],
    "norm": ["positives", "all"],
    "backend": ["auto", "cpu", "reference"],
    "group_size": [None],
}
RECIPES = "mnist", "fashion-mnist", "svhn", "cifar10", "cifar100", "imagenette"


def own_loop():
    net = Network(
        input_shape=(1, 6, 6),
        num_classes=3,
        layers="4p,4,4",
        decode_layers=[1, 2],
        class_names=["a", "b", "c"],
        head=False,
        shortcuts=True,
        seed=0,
    )
    assert (net.input_shape, net.num_classes, net.head) == ((1, 6, 6), 3, None)
    assert (net.decode_layers, net.class_names) == ((1, 2), ("a", "b", "c"))
    net.decode_layers, net.class_names = [2], [7, 8, 9]
    trainer = Trainer(net=net, distributed=False, total_steps=4, **OPTIONS)
    wrong = (Y[:, None] + 1) % 3
    gradients = trainer.gradients(images=X, labels=Y, wrong_labels=wrong)
    assert gradients.keys() == dict(net.named_parameters()).keys()
    trainer.lr = trainer.lr / 2
    result = trainer.step(images=X, labels=Y, wrong_labels=wrong)
    loss, goodness = result
    assert result == StepResult(loss=loss, goodness=goodness)
    assert (loss.shape, goodness.shape) == ((3,), (24, 2, 3))
    trainer.synchronize()
    trainer.load_state_dict(state=trainer.state_dict())
    assert (trainer.backend, trainer.net, trainer.lr) == ("cpu", net, 5e-4)

    assert net.goodness(images=X, **KERNELS).shape == (24, 3, 3)
    assert net.predict(images=X, cascade=(1, 2), **KERNELS).shape == (24,)
    assert net(images=torch.rand(2, 1, 6, 6)).shape == (2, 3)
    assert (net.embedding.shape, net.layers[0].weight.shape) == ((3, 1, 6, 6), (4, 2, 3, 3))
    net.save(path="net.safetensors")
    assert load(path="net.safetensors").class_names == (7, 8, 9)
    assert [len(Network((1, 8, 8), 2, name).layers) for name in ("default", "paper")] == [4, 10]
    assert Network((1, 6, 6), 3, "4", head=True).head.weight.shape == (3, 144)
    for name, values in CHOICES.items():
        for value in values:
            assert Trainer(Network((1, 6, 6), 3, "4,4"), **{name: value}).step(X, Y).loss.all()


def whole_runs():
    class Log(Callback):
        events = ()

        def on_step(self, step, result):
            self.events += (step,)

        def on_epoch(self, model, history):
            self.events += ("epoch",)

        def on_end(self):
            self.events += ("end",)

    log, stop = Log(), EarlyStopping(patience=5, min_delta=0.01)
    callbacks = [log, stop, TensorBoard(folder="events"), lambda model, history: None]
    where = {"data": (X, Y), "val": 0.25, "progress": False, "distributed": False}
    more = {"root": ".", "recipe": "mnist", "out": "run", "flip": True, "total_steps": 9}
    run = train(callbacks=callbacks, **where, **more, **SETTINGS, **OPTIONS)
    assert log.events == (1, 2, 3, "epoch", 4, 5, 6, "epoch", "end")
    assert run == Run(model=run.model, history=run.history, accuracy=run.accuracy, backend="cpu")
    assert run.history[0].keys() >= {
        *("epoch", "loss", "layer_loss", "train_accuracy", "images_per_second"),
        *("accuracy", "layer_accuracy", "separation"),
    }
    assert resume(folder="run", callbacks=[], backend="cpu", **where).accuracy == run.accuracy
    found = evaluate(net=run.model, data=(X, Y), root=".", **KERNELS)
    names = "accuracy", "layer_accuracy", "separation", "best_layers"
    assert found == Evaluation(**{name: getattr(found, name) for name in names})
    assert len(plot_history(history=run.history, path="history.png").axes) == 4
    for recipe in RECIPES:
        run = train(
            (X, Y), recipe=recipe, layers="4", epochs=1, crop=0, image_size=6, progress=False
        )
        assert run.model.embedding.shape == (3, 1, 6, 6)


def hardware_study():
    run = train((X, Y), layers="4", epochs=1, progress=False, **device_mismatch(level=2))
    for noise in (shot_noise, impulse_noise):
        assert noise(images=X, level=3, seed=1).shape == X.shape
    assert len(quantise(net=run.model, bits=2).layers[0].weight[0].unique()) <= 3


def command_line():
    def command(*words):
        with contextlib.redirect_stdout(io.StringIO()) as out:
            assert main([*words, "--json"]) == 0
        return json.loads(out.getvalue())

    def flags(values):
        return [f"--{name.replace('_', '-')}={value}" for name, value in values.items()]

    for number, (image, label) in enumerate(zip(X, Y, strict=True)):
        (folder := Path("images", str(label))).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / f"{number}.png")
    more = "--val=0.25 --root=. --recipe=svhn --out=cli --patience=5 --tensorboard --quiet --flip"
    given = flags(SETTINGS | OPTIONS | {"image_size": "6x6"})
    trained = command("train", "images", *more.split(), "--no-flip", *given)
    assert trained.keys() >= {"folder", "backend", "accuracy", "history"}
    assert command("train", "--resume=cli", "--quiet")["accuracy"] == trained["accuracy"]
    assert len(command("evaluate", "cli", "images", "--root=.", *flags(KERNELS))["separation"]) == 3
    more = "--layers=4,4 --decode-layers=0,1 --group-size=none --epochs=1 --quiet"
    assert command("train", "images", *more.split())["folder"] == "runs/images-1"
    more = "--csv=out.csv", "--cascade=1,2", *flags(KERNELS)
    assert len(command("predict", "runs/images-1", "images", *more)["predictions"]) == 24
    assert command("doctor")["ok"]
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main(["--version"])
    assert dfkernels.__version__ in out.getvalue()


PARTS = own_loop, whole_runs, hardware_study, command_line
