"""``trainer.optimizer`` is a true optimiser."""

import copy
import io

import pytest
import torch
from torch import nn

import dfkernels

from ..cases import same_bits

IMAGES = torch.rand(12, 1, 6, 6, generator=torch.Generator().manual_seed(0))
LABELS = torch.arange(12) % 3
KINDS = [
    {"backend": "cpu", "rule": "df-r", "ramp": 0.5},
    {"backend": "cpu", "optimizer": "muon", "freeze": 1},
    {"backend": "reference"},
    {"local": True},
]


def fresh(local=False, **options):
    torch.manual_seed(0)
    if local:
        net = dfkernels.LocalNetwork([nn.Conv2d(2, 4, 3), nn.Conv2d(4, 4, 3)], (1, 6, 6), 3)
    else:
        net = dfkernels.Network((1, 6, 6), 3, "4,4")
    return dfkernels.Trainer(net, total_steps=10, **options)


@pytest.mark.parametrize("options", KINDS)
def test_its_state_resumes_a_run(options):
    first, second = fresh(**options), fresh(**options)
    first.lr = 0.01
    first.step(IMAGES, LABELS), first.step(IMAGES, LABELS)
    torch.save(first.optimizer.state_dict(), file := io.BytesIO())
    second.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    second.net.load_state_dict(first.net.state_dict())
    third = copy.deepcopy(first.optimizer).owner
    for each in first, second, third:
        each.step(IMAGES, LABELS)
        assert same_bits(each.net.state_dict(), first.net.state_dict())
    name, last = list(first.net.named_parameters())[-1]
    assert first.optimizer.state[last]["exp_avg"].equal(first.state_dict()[f"mean.{name}"])
    assert first.optimizer.state[last]["step"] == 3


@pytest.mark.parametrize("options", KINDS)
def test_weight_decay_takes_effect(options):
    given, set_later = fresh(**options, weight_decay=0.5), fresh(**options)
    for each in given, set_later:
        each.lr, rate = 0, each.lr
        each.step(IMAGES, LABELS)
        each.optimizer.param_groups[0].update(weight_decay=0.5, lr=rate)
        each.step(IMAGES, LABELS)
    assert same_bits(set_later.net.state_dict(), given.net.state_dict())


def test_a_closure_takes_the_step_and_hooks_run_once():
    trainer, calls = fresh(), []
    trainer.optimizer.register_step_post_hook(lambda *_: calls.append(trainer.state_dict()["step"]))
    trainer.step(IMAGES, LABELS)
    assert trainer.optimizer.step(lambda: trainer.step(IMAGES, LABELS)).loss.shape == (2,)
    assert calls == [1, 2]


def test_the_hooks_of_loading_are_called():
    optimizer, seen = fresh().optimizer, []
    optimizer.register_load_state_dict_pre_hook(lambda _, state: seen.append("before"))
    optimizer.register_load_state_dict_post_hook(lambda _: seen.append("after"))
    optimizer.load_state_dict(optimizer.state_dict())
    assert seen == ["before", "after"]


def test_what_it_cannot_follow_is_named():
    trainer = fresh()
    trainer.net(IMAGES).sum().backward()
    with pytest.warns(UserWarning, match="does not apply the gradients"):
        trainer.optimizer.step()
    with pytest.raises(ValueError, match="one group"):
        trainer.optimizer.add_param_group({"params": [torch.zeros(1)]})
    trainer.optimizer.param_groups[0]["betas"] = 0.5, 0.5
    with pytest.raises(ValueError, match="betas"):
        trainer.step(IMAGES, LABELS)
