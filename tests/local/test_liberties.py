"""A LocalNetwork takes no liberties with a user's modules."""

import copy
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import IterableDataset

import dfkernels

from ..cases import assert_close, same_bits
from .blocks import CLASSES, SHAPE
from .test_use import IMAGES, LABELS, Halt

QUIET = {"epochs": 2, "batch_size": 16, "progress": False}


def convolutions(*widths):
    torch.manual_seed(0)
    return [
        nn.Sequential(nn.Conv2d(c, 16, 3, padding=1, bias=False), nn.BatchNorm2d(16), nn.ReLU())
        for c in widths or (SHAPE[0], 16, 16)
    ]


def network(blocks):
    net = dfkernels.LocalNetwork(blocks, SHAPE, CLASSES, form="anchored")
    for each in net.anchors:
        each.data.normal_(generator=torch.Generator().manual_seed(0))
    return net


class Adapted(nn.Conv2d):
    """Merges an adapter into its weight for evaluation, as loralib does."""

    def __init__(self):
        super().__init__(SHAPE[0], 4, 1)
        self.weight.requires_grad_(False)
        self.delta, self.merged = nn.Parameter(torch.zeros_like(self.weight)), False

    def train(self, mode=True):
        if self.merged == mode:
            self.weight.data += (-1 if mode else 1) * self.delta.detach()
            self.merged = not mode
        return super().train(mode)

    def forward(self, x):
        return self._conv_forward(x, self.weight + (not self.merged) * self.delta, self.bias)


def test_modes_change_through_train(tmp_path):
    net = network([Adapted()])
    dfkernels.train((IMAGES, LABELS), model=net, **QUIET)
    expected = net.goodness(IMAGES)
    assert dfkernels.Trainer(net).gradients(IMAGES, LABELS)["blocks.0.delta"].any()
    net.eval().save(tmp_path / "merged")
    loaded = dfkernels.load(tmp_path / "merged", blocks=[Adapted()])
    assert not loaded.training
    assert loaded.blocks[0].merged
    assert_close({0: loaded.goodness(IMAGES)}, {0: expected})


def test_the_blocks_are_left_as_they_were():
    blocks = convolutions()
    dfkernels.accelerate(blocks[1], backend="cpu")
    before = [dict(vars(each)) for block in blocks for each in block.modules()]
    dfkernels.train((IMAGES, LABELS), model=network(blocks), precision="int16", **QUIET)
    assert [vars(each) for block in blocks for each in block.modules()] == before


def test_threads_predict_alike_and_change_nothing():
    net = network(convolutions())
    before, expected = copy.deepcopy(net.state_dict()), net.goodness(IMAGES)
    net.blocks[0][0].register_forward_pre_hook(lambda *_: time.sleep(0.05))
    with ThreadPoolExecutor(3) as pool:
        answers = list(pool.map(lambda n: time.sleep(n / 50) or net.goodness(IMAGES), range(3)))
    assert_close(dict(enumerate(answers)), dict.fromkeys(range(3), expected))
    assert same_bits(net.state_dict(), before)
    assert all(each.training for each in net.modules())


def test_what_is_frozen_stays_so_through_a_resume(tmp_path):
    def start():
        net = network(convolutions())
        net.blocks[0].requires_grad_(False).eval(), net.anchors[1].requires_grad_(False)
        return net

    whole = dfkernels.train((IMAGES, LABELS), model=start(), **QUIET).model
    more = {"out": tmp_path, "callbacks": [Halt()], "checkpoint_seconds": 0}
    with pytest.raises(KeyboardInterrupt):
        dfkernels.train((IMAGES, LABELS), model=start(), **more, **QUIET)
    blocks = [torch.compile(each, backend="eager") for each in convolutions()[:1]]
    run = dfkernels.resume(tmp_path, (IMAGES, LABELS), blocks=blocks + convolutions()[1:])
    assert same_bits(dict(enumerate(run.model.parameters())), dict(enumerate(whole.parameters())))
    assert same_bits(whole.blocks[0].state_dict(), start().blocks[0].state_dict())


def test_freeze_holds_what_a_later_block_shares():
    first, second, third = convolutions()
    net = network([first, second, nn.Sequential(second, third)])
    before = copy.deepcopy(second.state_dict())
    trainer = dfkernels.Trainer(net, freeze=2)
    trainer.step(IMAGES, LABELS), trainer.calibrate(IMAGES, LABELS)
    assert same_bits(second.state_dict(), before)
    assert not third[0].weight.equal(convolutions()[2][0].weight)


def test_a_gradient_that_is_not_finite_changes_nothing():
    net = network(convolutions())
    net.blocks[1][0].weight.register_hook(lambda gradient: gradient / 0)
    trainer, before = dfkernels.Trainer(net), copy.deepcopy(net.state_dict())
    with pytest.raises(FloatingPointError, match=r"gradient of blocks\.1\.0\.weight"):
        trainer.step(IMAGES, LABELS)
    assert same_bits(net.state_dict(), before)
    assert not any(each.any() for each in trainer.state_dict().values())


@pytest.mark.parametrize("local", [True, False])
@pytest.mark.parametrize("name", ["weight", "bias", "running_var"])
def test_scores_that_are_not_finite_are_no_prediction(local, name):
    net = network(convolutions()) if local else dfkernels.Network(SHAPE, CLASSES, "16,16p,16")
    getattr(net.blocks[1][1] if local else net.layers[1], name).data.view(-1)[0] = torch.nan
    for ask in net.predict, net.predict_proba, lambda x: dfkernels.evaluate(net, (x, LABELS)):
        with pytest.raises(FloatingPointError, match="not finite"):
            ask(IMAGES)


class Checkpointed(nn.Module):
    def __init__(self, inner, reentrant):
        super().__init__()
        self.inner, self.reentrant = inner, reentrant

    def forward(self, x):
        return checkpoint(self.inner, x, use_reentrant=self.reentrant)


@pytest.mark.filterwarnings("ignore:None of the inputs")
@pytest.mark.parametrize("options", [{"window": 1}, {"window": 3}, {"rule": "df-r"}])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda block: Checkpointed(block, True),
        lambda block: Checkpointed(block, False),
        lambda block: torch.compile(block, backend="aot_eager"),
    ],
)
def test_wrapped_blocks_train_as_plain_ones(wrap, options):
    outcomes = []
    for blocks in map(wrap, convolutions()), convolutions():
        trainer = dfkernels.Trainer(net := network(blocks), lr=1e-4, **options)
        trainer.step(IMAGES, LABELS), trainer.step(IMAGES, LABELS)
        gradients = trainer.gradients(IMAGES, LABELS).values()
        outcomes.append(dict(enumerate([*gradients, *net.buffers()])))
        assert all(each.grad is None for each in net.parameters())
    assert_close(*outcomes)


class Versioned(nn.Conv2d):
    extra = None

    def get_extra_state(self):
        return self.extra

    def set_extra_state(self, state):
        self.extra = state


def test_extra_state_is_saved_or_refused(tmp_path):
    net = network([Versioned(SHAPE[0], 4, 1)])
    net.blocks[0].extra = {1: ("a", 2.5, None), "seen": [torch.arange(3)]}
    net.save(tmp_path / "net")
    extra = dfkernels.load(tmp_path / "net", blocks=[Versioned(SHAPE[0], 4, 1)]).blocks[0].extra
    assert (extra[1], extra["seen"][0].tolist()) == (("a", 2.5, None), [0, 1, 2])
    net.blocks[0].extra = object()
    with pytest.raises(TypeError, match=r"extra state blocks\.0"):
        net.save(tmp_path / "net")


class Stream(IterableDataset):
    def __iter__(self):
        return zip(IMAGES[:33], LABELS[:33], strict=True)


@pytest.mark.parametrize("data", [(IMAGES[:33], LABELS[:33]), list(Stream()), Stream()])
def test_a_last_image_joins_the_batch_before(data):
    block = nn.Sequential(nn.Flatten(), nn.Linear(IMAGES[0].numel(), 8), nn.BatchNorm1d(8))
    net, sizes = network([block]), []
    block.register_forward_hook(lambda _, x, y: sizes.append(len(y)) if y.requires_grad else None)
    dfkernels.train(data, model=net, flip="alternate", allow="mirror", **QUIET)
    assert sizes == [16, 17] * 2
    dfkernels.Trainer(net).calibrate(IMAGES[:33], LABELS[:33], 16)


def test_prediction_is_cut_by_the_widest_layer_within_a_block(monkeypatch):
    monkeypatch.setattr("dfkernels.network.classifier.MOST_VALUES", 10 * 16 * IMAGES[0, 0].numel())
    net, sizes = network([convolutions()[0].append(nn.AdaptiveAvgPool2d(1))]), []
    net.blocks[0].register_forward_hook(lambda _, x, y: sizes.append(len(y)))
    net.predict(IMAGES)
    assert max(sizes) == 10
