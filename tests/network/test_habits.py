"""PyTorch's habits work on a Network, or are refused by name."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize, prune

import dfkernels

from ..cases import Case, assert_close, same_bits

CASE = Case(form="anchored", batch=6)


def test_a_frozen_parameter_is_refused_unless_freeze_covers_it():
    net, images, labels, _ = CASE.draw()
    trainer = dfkernels.Trainer(net)
    net.layers[0].requires_grad_(False)
    for call in (
        lambda: trainer.step(images, labels),
        lambda: dfkernels.train((images, labels), init=net),
    ):
        with pytest.raises(
            ValueError, match=r"layers\.0\.weight has requires_grad=False.*freeze=1"
        ):
            call()
    before = net.layers[0].weight.clone()
    dfkernels.Trainer(net, freeze=1).step(images, labels)
    assert torch.equal(net.layers[0].weight, before)


@pytest.mark.parametrize(
    "change",
    [
        lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
        lambda layer: parametrize.register_parametrization(layer, "weight", nn.Tanh()),
    ],
)
def test_computed_weights_predict_and_save_but_do_not_train(change, tmp_path):
    net, images, _, _ = CASE.draw()
    change(net.layers[1])
    for parameter in net.layers[1].parameters():
        parameter.data *= 2
    with pytest.raises(ValueError, match="pruning or a parametrisation"):
        dfkernels.Trainer(net)
    found = net.goodness(images)[..., 1:].sum(dim=2)
    torch.testing.assert_close(found, net(images), rtol=1e-4, atol=1e-5)
    net.save(tmp_path / "net")
    torch.testing.assert_close(dfkernels.load(tmp_path / "net")(images), net(images))


def test_a_hook_sees_the_output_and_prediction_obeys_it():
    net, images, labels, _ = CASE.draw()
    expected, seen = net.features(images, 1), []
    net.layers[1].register_forward_hook(lambda _, inputs, h: seen.append(h) or h.flip(1))
    scores = net(images)
    assert torch.equal(seen[0], expected)
    with pytest.warns(UserWarning, match=r"layers\.1 has a forward hook, so this runs in stock"):
        torch.testing.assert_close(net.goodness(images)[..., 1:].sum(dim=2), scores)
    with pytest.warns(UserWarning, match="a step does not call"):
        dfkernels.Trainer(net).step(images, labels)


@pytest.mark.parametrize("name", ["cpu", "reference"])
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))]
)
def test_a_copied_trainer_goes_on_alike_and_apart(name, duplicate):
    net, images, labels, _ = Case(batch=6).draw()
    trainer = dfkernels.Trainer(net, backend=name, total_steps=20, ramp=0.5, optimizer="muon")
    trainer.step(images, labels)
    trainer.lr = 0.01
    twin = duplicate(trainer)
    for each in (trainer, twin):
        for _ in range(3):
            each.step(images, labels)
    assert twin.net is not net
    assert same_bits(twin.net.state_dict(), net.state_dict())


@pytest.mark.filterwarnings("error")
def test_a_scheduler_sets_the_rate():
    (net, images, labels, _), plain = CASE.draw(), CASE.draw()[0]
    scheduled, by_hand = dfkernels.Trainer(net, lr=0.1), dfkernels.Trainer(plain)
    scheduler = torch.optim.lr_scheduler.StepLR(scheduled.optimizer, 1, gamma=0.5)
    for by_hand.lr in (0.1, 0.05, 0.025):
        scheduled.step(images, labels), by_hand.step(images, labels)
        scheduler.step()
    assert same_bits(net.state_dict(), plain.state_dict())


@pytest.mark.filterwarnings("error")
def test_the_first_step_at_a_rate_of_zero_warns():
    net, images, labels, _ = CASE.draw()
    trainer = dfkernels.Trainer(net, total_steps=2)
    trainer.step(images, labels), trainer.step(images, labels)
    later = dfkernels.Trainer(net, total_steps=2)
    later.load_state_dict(trainer.state_dict())
    for each in (trainer, later):
        with pytest.warns(UserWarning, match="past total_steps=2"):
            each.step(images, labels)


@pytest.mark.filterwarnings("error")
def test_batches_too_small_for_statistics_are_refused_but_a_last_one_is_not():
    net, images, labels, _ = CASE.draw()
    trainer = dfkernels.Trainer(net)
    for count in [6, 1] * 8 + [1] * 6:
        trainer.step(images[:count], labels[:count])
    with pytest.raises(ValueError, match="sees only 1 image"):
        trainer.step(images[:1], labels[:1])


@pytest.mark.parametrize(
    "prepare",
    [lambda x: x, lambda x: 255 * x, lambda x: (x > 0.5).byte(), lambda x: (255 * x).byte()],
)
def test_an_own_loop_records_the_scale_as_train_does(prepare):
    net, images, labels, _ = CASE.draw()
    images = prepare(images)
    trainer = dfkernels.Trainer(net)
    trainer.step(images, labels)
    trainer.calibrate(images, labels)
    trained = dfkernels.train(
        (images, labels), layers="4", form="anchored", epochs=1, progress=False
    ).model
    stages = net.stage, trained.stage
    assert len({(each.unit_range, each.binary) for each in stages}) == 1
    staged = net.stage(net.stage.read(images, net.input_shape))
    assert_close({0: net.layers[0].running_mean}, {0: staged.mean(dim=(0, 2, 3))})
