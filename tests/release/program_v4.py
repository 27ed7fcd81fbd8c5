"""A user's program, written for the fourth release: the names, arguments and flags that it added.

It runs unchanged at commit e942661. Never edit it: add a program for each later release. That
release's files were saved from the modules and functions that are defined here.
"""

from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

import dfkernels
from dfkernels import Conv, Dense, Learner, LocalNetwork, Network, Trainer, ops, resume, train
from dfkernels.cli import main

X, Y = np.random.default_rng(0).integers(256, size=(24, 8, 8), dtype=np.uint8), np.arange(24) % 3
QUIET = {"epochs": 1, "progress": False}


def make_parts():
    """Blocks on five tokens, and heads. The last head shares the embedding's weight."""
    blocks = [nn.Embedding(5, 6), nn.Sequential(nn.Linear(6, 6), nn.Tanh()), nn.Linear(6, 6)]
    heads = [None, nn.Linear(6, 5), nn.Linear(6, 5, bias=False)]
    heads[2].weight = blocks[0].weight
    return {"blocks": blocks, "heads": heads}


def token_loss(output, targets):
    return F.cross_entropy(output.flatten(0, 1), targets.flatten())


def with_momentum(parameters):
    return torch.optim.SGD(parameters, 0.1, momentum=0.9)


def tokens(count):
    inputs = (torch.arange(count * 4) ** 2).remainder(7).remainder(5).view(count, 4)
    return inputs, (inputs + 1) % 5


def layers_and_signals():
    layers = [Conv(4, 5, stride=2), Conv(4, depthwise=True), Conv(4, (1, 3), pool=True), Dense(6)]
    net, spelt = (Network((1, 8, 8), 3, each, seed=0) for each in (layers, "4k5s2,4dw,4k1x3p,6fc"))
    assert torch.equal(net.goodness(X), spelt.goodness(X))
    run = train((X, Y), signal=True, layers="4k5p,4", form="anchored", **QUIET)
    assert run.model.input_shape == (8, 8)
    assert run.seconds > 0
    run = train((X, Y), layers="4,4,4", cascade=(1, 1), cuda_graph=False, **QUIET)
    run.model.save_pretrained("folder")
    assert torch.equal(Network.from_pretrained("folder").predict(X), run.model.predict(X))


def operations():
    x, weight = torch.rand(4, 3, 6, 6), torch.rand(5, 3, 5, 5)
    y = ops.conv2d(x, weight, None, stride=2, padding=2, groups=1, backend="cpu")
    torch.testing.assert_close(y, F.conv2d(x, weight, None, 2, 2), rtol=1e-4, atol=1e-4)
    expected = F.silu(F.batch_norm(x, None, None, training=True))
    torch.testing.assert_close(ops.batch_norm(x, activation="silu"), expected, rtol=0, atol=1e-4)


def own_rule():
    def metric(output, targets):
        return {"right": (output.argmax(2) == targets).float().mean()}

    net, data = LocalNetwork(**make_parts()), tokens(8)
    trainer = Trainer(net, loss=token_loss, window=2, optimizer=with_momentum)
    assert "heads.1.weight" in trainer.gradients(*data)
    assert trainer.step(*data).loss[0] == 0
    assert net(data[0]).shape == (8, 4, 5)
    own = {"val": data, "loss": token_loss, "metric": metric}
    run = train(data, model=net, out="run", batch_size=4, **own, **QUIET)
    assert run.history[-1].keys() >= {"val_loss", "right"}
    assert resume("run", data, **make_parts(), **own, progress=False).history == run.history

    trainer = Trainer(Network((1, 8, 8), 3, "4"), loss=lambda goodness, labels: goodness.mean())
    assert isinstance(trainer.optimizer, torch.optim.Optimizer)
    result = trainer.step(X, Y)
    torch.testing.assert_close(result.loss[0], result.goodness.mean())


def studies():
    from dfkernels.estimator import DFClassifier  # which needs an extra

    variants = {"DF-O": {}, "greedy": {"window": 1}}
    table = dfkernels.compare((X, Y), variants, seeds=1, val=0.25, layers="4,4", **QUIET)
    assert "greedy" in str(table)
    estimator = DFClassifier(image_shape=(1, 8, 8), layers="4,4", epochs=1, random_state=0)
    assert estimator.fit(X.reshape(24, -1), Y).predict_proba(X.reshape(24, -1)).shape == (24, 3)
    assert (estimator.network_.num_classes, len(estimator.history_)) == (3, 1)


def on_a_device():
    net = Network((1, 8, 8), 3, "4p,4", form="anchored")
    learner = Learner(net, replay=6, rehearse=2, spare_classes=1, accumulate=2, lr=1e-3, seed=1)
    for sample, label in zip(X, Y, strict=True):
        learner.learn(sample[None], label)
    learner.learn(X[:1], net.num_classes)
    learner.save("state.safetensors")
    assert Learner.load("state.safetensors").predict(X[:1]) == learner.predict(X[:1])
    assert dfkernels.load("state.safetensors").num_classes == net.num_classes == 4
    learner.export("first")
    net.save("net.safetensors")
    assert main(["export", "net.safetensors", "second", "--learner", "--replay", "6"]) == 0
    assert all(Path(folder, "learner.h").exists() for folder in ("first", "second"))


PARTS = layers_and_signals, operations, own_rule, studies, on_a_device
