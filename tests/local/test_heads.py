"""A user's own heads, losses and optimisers, held to plain autograd."""

import copy
import weakref
from functools import partial
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import dfkernels

from ..cases import assert_close, same_bits
from .test_use import Halt

GENERATOR = torch.Generator().manual_seed(0)
TOKENS = torch.randint(7, (48, 5), generator=GENERATOR, dtype=torch.uint8)
INPUTS = {"tokens": TOKENS, "mask": torch.rand(48, 5, generator=GENERATOR).round()}
TARGETS = (TOKENS.long() + 1) % 7
DATA = [({"tokens": t, "mask": torch.ones(5)}, y) for t, y in zip(TOKENS, TARGETS, strict=True)]
SGD = partial(torch.optim.SGD, lr=0.1, momentum=0.5)


class First(nn.Embedding):
    def forward(self, inputs):
        assert inputs["tokens"].dtype == torch.uint8
        h = super().forward(inputs["tokens"].long())
        return h, {"skip": h.tanh(), "mask": inputs["mask"], "table": self.weight, "name": "a"}


class Middle(nn.Linear):
    def forward(self, pair):
        h, rest = pair
        assert not rest["mask"].requires_grad
        h = h.relu_() * rest["mask"][..., None] + rest["skip"] + rest["table"][0]
        return F.dropout(super().forward(h), self.p, self.training), rest


class Head(nn.Linear):
    def forward(self, pair):
        return super().forward(pair[0])


def loss(scores, targets):
    return F.cross_entropy(scores.flatten(0, 1), targets.flatten())


def parts(missing=(), tied=False, dropout=0.0):
    torch.manual_seed(0)
    blocks, heads = [First(7, 6), *(Middle(6, 6) for _ in range(3))], [Head(6, 7) for _ in range(4)]
    for block in blocks:
        block.p = dropout
    if tied:
        heads = [heads[0]] * 4
        heads[0].weight = blocks[0].weight
    return {"blocks": blocks, "heads": [None if i in missing else h for i, h in enumerate(heads)]}


def network(**more):
    return dfkernels.LocalNetwork(**parts(**more))


def by_autograd(net, window, tops):
    """Each loss runs the whole network again, and is cut off below its window."""
    total = 0
    for top in tops:
        x = INPUTS
        for index, block in enumerate(net.blocks[: top + 1]):
            cut = torch.Tensor.detach if index == top - window + 1 else lambda each: each
            copied = lambda each, cut=cut: cut(each).clone()  # noqa: E731
            x = block(torch.utils._pytree.tree_map_only(torch.Tensor, copied, x))  # noqa: SLF001
        total = total + loss(net.heads[top](x), TARGETS)
    found = torch.autograd.grad(total, list(net.parameters()), allow_unused=True)
    names = dict(net.named_parameters())
    return {name: each for name, each in zip(names, found, strict=True) if each is not None}


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(
    ("options", "missing"),
    [*(({"window": w}, ()) for w in (1, 2, 3)), ({"window": 3}, (0, 2)), ({"rule": "bp"}, ())],
)
def test_gradients_and_steps_are_autograd_s(options, missing, tied):
    net = network(missing=missing, tied=tied)
    trainer = dfkernels.Trainer(
        net, loss=loss, optimizer=partial(torch.optim.SGD, lr=0.1), **options
    )
    tops = [3] if "rule" in options else [i for i in range(4) if i not in missing]
    for _ in range(2):  # the first step also learns the blocks' habits
        expected = by_autograd(net, options.get("window", 4), tops)
        assert_close(trainer.gradients(INPUTS, TARGETS), expected)
        stepped = {k: p.detach() - 0.1 * expected.get(k, 0) for k, p in net.named_parameters()}
        last, result = loss(net(INPUTS), TARGETS), trainer.step(INPUTS, TARGETS)
        assert_close(dict(net.named_parameters()), stepped)
        assert result.loss.nonzero()[:, 0].tolist() == tops
        assert result.loss[-1] == last


def test_a_block_is_stepped_and_freed_as_its_last_window_closes():
    net, events, gradients = network(), [], []

    class Recorded(torch.optim.SGD):
        def step(self):
            gradients.extend(weakref.ref(p.grad) for p in self.param_groups[0]["params"])
            events.append("step")

    for block in net.blocks:
        block.register_forward_hook(
            lambda *_: events.append(
                "kept" if any(each() is not None for each in gradients) else "forward"
            )
        )
    trainer = dfkernels.Trainer(net, loss=loss, window=2, optimizer=Recorded)
    trainer.step(INPUTS, TARGETS), trainer.step(INPUTS, TARGETS)
    assert "".join(each[0] for each in events) == "ffffssss" + "ffsfsfss"


def test_inputs_and_targets_arrive_as_they_were_given():
    net, seen = network(), []
    net.blocks[0].register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    trainer = dfkernels.Trainer(net, loss=lambda y, targets: seen.append(targets) or y.mean())
    trainer.step(INPUTS)
    assert seen[0] is INPUTS
    assert seen[1:] == [None] * 4


@pytest.mark.parametrize("optimizer", ["adam", SGD, torch.optim.Adafactor])
@pytest.mark.parametrize(
    "data", [DataLoader(DATA, 8, shuffle=True), torch.utils.data.Subset(DATA, range(48))]
)
def test_train_resume_and_load(data, optimizer, tmp_path):
    functions = {"loss": loss, "metric": lambda y, t: {"right": (y.argmax(2) == t).float().mean()}}
    functions |= {"optimizer": optimizer} if callable(optimizer) else {}
    more = {"val": DataLoader(DATA, 20), "progress": False, **functions}
    settings = {"epochs": 6, "batch_size": 8, "checkpoint_seconds": 0, **more}
    whole = dfkernels.train(data, model=network(dropout=0.1), **settings)
    first, last = whole.history[0], whole.history[-1]
    assert last["val_loss"] < first["val_loss"]
    scores = whole.model.eval()({"tokens": TOKENS, "mask": torch.ones(48, 5)})
    assert last["right"] == pytest.approx(float((scores.argmax(2) == TARGETS).float().mean()))

    with pytest.raises(KeyboardInterrupt):
        dfkernels.train(
            data, model=network(dropout=0.1), out=tmp_path, callbacks=[Halt()], **settings
        )
    with pytest.raises(ValueError, match=r"loss must be a function.*give it again"):
        dfkernels.resume(tmp_path, data, **parts())
    resumed = dfkernels.resume(tmp_path, data, **parts(dropout=0.1), **more)
    assert same_bits(resumed.model.state_dict(), whole.model.state_dict())
    with pytest.raises(ValueError, match="heads="):
        dfkernels.load(tmp_path, blocks=parts()["blocks"])
    assert same_bits(dfkernels.load(tmp_path, **parts()).state_dict(), whole.model.state_dict())


def test_regression_on_a_pair_of_tensors_and_no_targets_at_all():
    x = torch.randn(64, 3, generator=GENERATOR)
    net = dfkernels.LocalNetwork([nn.Linear(3, 8), nn.Linear(8, 8)], heads=[None, nn.Linear(8, 1)])
    data, quiet = (x, 300 * x[:, :1]), {"progress": False, "epochs": 20, "model": net}
    run = dfkernels.train(data, val=data, loss=F.l1_loss, lr=0.3, **quiet)
    assert run.history[-1]["val_loss"] < 3
    run = dfkernels.train(TensorDataset(x), loss=lambda y, _: y.square().mean(), lr=0.1, **quiet)
    assert run.history[-1]["loss"] < run.history[0]["loss"] / 100


def test_a_scheduler_and_a_copy_follow_one_s_own_optimiser():
    trainer = dfkernels.Trainer(network(), loss=loss, optimizer=SGD)
    scheduler = torch.optim.lr_scheduler.StepLR(trainer.optimizer, 1, gamma=0.0)
    trainer.step(INPUTS, TARGETS)
    twin = dfkernels.Trainer(copy.deepcopy(trainer.net), loss=loss, optimizer=SGD)
    twin.optimizer.load_state_dict(trainer.optimizer.state_dict())
    for each in (copy.deepcopy(trainer), twin, trainer):
        each.step(INPUTS, TARGETS)
    assert same_bits(twin.net.state_dict(), trainer.net.state_dict())
    scheduler.step(), trainer.step(INPUTS, TARGETS)
    assert same_bits(twin.net.state_dict(), trainer.net.state_dict())


class Boxed(nn.Linear):
    def forward(self, pair):
        return SimpleNamespace(h=super().forward(pair[0]))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda p: p["heads"].pop(), {}, "3 heads for 4 blocks"),
        (lambda p: p["heads"].__setitem__(3, None), {}, "last block needs a head"),
        (lambda p: p["heads"].__setitem__(2, Head(5, 7)), {}, r"head 2 .* fails on an input"),
        (lambda p: p["heads"].__setitem__(1, Head(6, 2)), {}, "the loss loss at block 1 fails"),
        (lambda p: p["blocks"].__setitem__(3, Boxed(6, 6)), {}, "block 3 .* SimpleNamespace"),
        (len, {"loss": lambda y, t: y}, r"must return a scalar.*\(48, 5, 7\)"),
        (len, {"loss": lambda y, t: y.mean().item()}, "must return a scalar"),
        (len, {"loss": lambda y, t: y.detach().mean()}, "has no gradient"),
        (len, {"loss": "margin"}, "heads need loss="),
        (len, {"margin": 1}, "margin is for the built-in forms"),
        (len, {"rule": "df-r"}, "df-r"),
        (len, {"optimizer": SGD, "lr": 1}, "lr is for 'adam'"),
        (len, {"optimizer": list}, "optimizer must make"),
    ],
)
def test_a_mistake_is_named(change, options, message):
    def attempt():
        change(given := parts())
        net = dfkernels.LocalNetwork(**given)
        dfkernels.Trainer(net, **{"loss": loss} | options).step(INPUTS, TARGETS)

    with pytest.raises((TypeError, ValueError), match=message):
        attempt()


def test_a_loss_that_is_not_finite_reaches_no_weight():
    net = network()
    net.heads[2].bias.data[0] = torch.inf
    with pytest.raises(FloatingPointError, match="block 2"):
        dfkernels.Trainer(net, loss=loss, optimizer=SGD).step(INPUTS, TARGETS)
    assert all(each.isfinite().all() for each in net.blocks.parameters())


@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_the_built_in_forms_take_signals_and_backpropagation(form, tmp_path):
    def blocks():
        torch.manual_seed(0)
        return [
            nn.Conv1d(2 + (form == "embedded"), 8, 3),
            nn.Sequential(nn.ReLU(), nn.Conv1d(8, 8, 3)),
        ]

    labels = torch.arange(64) % 2
    signals = torch.randn(64, 2, 11, generator=GENERATOR) / 4 + F.one_hot(labels)[..., None]
    net = dfkernels.LocalNetwork(blocks(), (2, 11), 2, form=form, seed=0)
    more = {"rule": "bp", "epochs": 10, "batch_size": 16, "out": tmp_path, "progress": False}
    run = dfkernels.train((signals, labels), model=net, **more)
    assert run.history[-1]["layer_loss"][0] == 0
    assert dfkernels.load(tmp_path, blocks=blocks()).predict(signals).equal(labels)
