"""`whiten=True` gives a first layer that whitens the image and carries the label apart from it."""

import pytest
import torch
import torch.nn.functional as F

import dfkernels
from dfkernels.method import equations
from dfkernels.network import model_of, whitening
from dfkernels.runner.settings import resolve

from ..cases import same_bits

QUICK = {"epochs": 1, "progress": False}


def photographs(count=200, colours=3, side=12):
    """Noise whose neighbouring pixels are alike."""
    noise = torch.rand(
        count, colours, side + 1, side + 1, generator=torch.Generator().manual_seed(0)
    )
    return F.avg_pool2d(noise, 2, stride=1)


def first_layer(classes, layers="48p,8"):
    """Returns its output for every image and label, as (images, labels, C, H, W)."""
    images, net = photographs(), dfkernels.Network((3, 12, 12), classes, layers, seed=0)
    whitening.whiten_first_layer(net, images)
    model = model_of(net)
    rows = equations.make_rows(images[:4], torch.arange(classes).expand(4, -1), model.embedding)
    return equations.infer_layer(model, 0, rows).detach()


def test_the_filters_give_uncorrelated_responses_of_unit_variance(monkeypatch):
    monkeypatch.setattr(whitening, "VARIANCE_FLOOR", 0)
    pixels = photographs().double() - 0.5
    responses = F.conv2d(pixels, whitening.whitening_filters(pixels)).transpose(0, 1).flatten(1)
    torch.testing.assert_close(responses @ responses.T / responses.shape[1], torch.eye(27).double())


def test_ten_carriers_hold_the_label_one_hot_and_the_other_channels_never_see_it():
    h = first_layer(10)
    assert torch.equal(h[:, :, :38], h[:, :1, :38].expand(-1, 10, -1, -1, -1))
    inside = h[:, :, 38:, :-1, :-1]  # the last line meets the padding
    expected = torch.eye(10)[None, :, :, None, None].expand_as(inside)
    torch.testing.assert_close(inside, expected, atol=1e-3, rtol=0)


def test_a_hundred_classes_are_one_hot_too_if_there_is_room():
    inside = first_layer(100, "200p,8")[0, :, 100:, 0, 0]
    torch.testing.assert_close(inside, torch.eye(100), atol=1e-3, rtol=0)


def test_without_room_for_carriers_half_the_channels_see_the_label_and_the_embedding_learns():
    h = first_layer(100)
    assert torch.equal(h[:, 0, 1::2], h[:, 1, 1::2])
    assert not torch.equal(h[:, 0, ::2], h[:, 1, ::2])
    data = photographs(), torch.arange(200) % 20
    net = dfkernels.train(data, recipe="embedded", layers="32p,8", **QUICK).model
    assert not torch.equal(
        net.embedding, dfkernels.Network((3, 12, 12), 20, "32p,8", seed=0).embedding
    )


def test_frozen_carriers_may_crowd_a_layer_and_still_tell_each_label():
    images, net = photographs(), dfkernels.Network((3, 12, 12), 100, "128p,8", seed=0)
    whitening.whiten_first_layer(net, images, frozen=True)
    model = model_of(net)
    rows = equations.make_rows(images[:1], torch.arange(100)[None], model.embedding)
    inside = equations.infer_layer(model, 0, rows).detach()[0, :, 28:, 0, 0]
    torch.testing.assert_close(
        inside / whitening.CROWDED_CARRIER, torch.eye(100), atol=1e-2, rtol=0
    )


def test_frozen_carriers_stay_small_in_a_group_that_lacks_their_class():
    images, labels = photographs(16), torch.zeros(16, dtype=torch.long)
    net = dfkernels.Network((3, 12, 12), 4, "32p,8", seed=0)
    whitening.whiten_first_layer(net, images, frozen=True)
    goodness = dfkernels.Trainer(net, freeze=1).step(images, labels).goodness[..., 1]
    assert goodness[:, 1:].max() < 10 * goodness[:, 0].max()  # and not many thousand times


def test_freeze_keeps_the_layer_fixed_and_a_resumed_run_has_the_same_one(tmp_path):
    data = photographs(), torch.arange(200) % 4
    run = dfkernels.train(
        data, recipe="embedded", layers="32p,8,8", freeze=1, out=tmp_path, **QUICK
    )
    fresh = dfkernels.Network((3, 12, 12), 4, "32p,8,8", seed=0)
    whitening.whiten_first_layer(fresh, dfkernels.data.open_data(data)[0].sample()[0], frozen=True)
    assert same_bits(run.model.layers[0].state_dict(), fresh.layers[0].state_dict())
    (tmp_path / "checkpoint.safetensors").unlink()
    again = dfkernels.resume(tmp_path, data, progress=False)
    assert same_bits(again.model.state_dict(), run.model.state_dict())


@pytest.mark.parametrize(
    ("colours", "layers", "reason"),
    [(3, "8p,8", "has 8 channels"), (3, "16", "no layer above"), (7, "16,8", "input has 7")],
)
def test_where_it_does_not_fit_the_recipe_leaves_it_out_and_the_keyword_is_refused(
    colours, layers, reason
):
    data = photographs(40, colours), torch.arange(40) % 2
    run = dfkernels.train(data, recipe="embedded", layers=layers, **QUICK)
    plain = dfkernels.train(data, recipe="embedded", layers=layers, whiten=False, **QUICK)
    assert same_bits(run.model.state_dict(), plain.model.state_dict())
    with pytest.raises(ValueError, match=reason):
        dfkernels.train(data, layers=layers, whiten=True, **QUICK)


@pytest.mark.parametrize(
    ("given", "ramp"),
    [
        ({}, 0.1),
        ({"whiten": False}, 0.5),
        ({"layers": "16p,8"}, 0.5),
        ({"layers": "48p,8"}, 0.1),
        ({"layers": "48p,8", "num_classes": 30}, 0.5),
    ],
)
def test_a_recipe_shortens_the_ramp_only_with_carriers(given, ramp):
    data = dfkernels.data.open_data((photographs(40), torch.arange(40) % 4))[0]
    assert resolve(given, "fashion-mnist", data)[0].ramp == ramp


@pytest.mark.parametrize("role", ["init", "model"])
def test_the_recipe_does_not_overwrite_a_network_that_is_given(role):
    data, net = (photographs(40), torch.arange(40) % 2), dfkernels.Network((3, 12, 12), 2, "16p,8")
    before = net.layers[0].weight.detach().clone()
    after = dfkernels.train(data, recipe="embedded", lr=1e-4, **{role: net}, **QUICK).model
    assert 0 < (after.layers[0].weight - before).abs().max() < 0.01
    with pytest.raises(ValueError, match=f"whiten cannot go with {role}"):
        dfkernels.train(data, whiten=True, **{role: net}, **QUICK)
