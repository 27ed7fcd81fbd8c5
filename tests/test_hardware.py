"""Noise, quantisation, and the backpropagation that DF is compared with."""

import pytest
import torch
from torch import nn

import dfkernels
from dfkernels import hardware
from dfkernels.method.draws import draw_noise

from .cases import Case, assert_close, same_bits

GREY = torch.full((50, 3, 32, 32), 102, dtype=torch.uint8)  # 0.4


@pytest.mark.parametrize(
    ("level", "photons", "share"), [(1, 500, 0.01), (3, 100, 0.03), (5, 50, 0.07)]
)
def test_sensor_noise_has_its_strength(level, photons, share):
    shot, impulse = hardware.shot_noise(GREY, level), hardware.impulse_noise(GREY, level)
    assert (shot.mean(), shot.var()) == pytest.approx((0.4, 0.4 / photons), rel=0.02)
    for value in (0, 1):
        assert (impulse == value).float().mean() == pytest.approx(share / 2, rel=0.1)
    assert torch.equal(shot, hardware.shot_noise(GREY / 255, level))
    assert not torch.equal(impulse, hardware.impulse_noise(GREY, level, seed=1))


def test_gradient_noise_is_standard_normal_and_fresh():
    first, second = (draw_noise(torch.empty(200_000), 7, step) for step in (1, 2))
    moments = first.mean(), first.var(), first.pow(4).mean() / 3, (first * second).mean()
    assert moments == pytest.approx((0, 1, 1, 0), abs=0.02)


@pytest.mark.parametrize("bits", [2, 4, 8])
def test_quantised_weights_have_few_values_and_a_small_error(bits):
    net = Case((3, 8, 8), layers="40,40").draw()[0]
    before = net.layers[1].weight.clone()
    rounded = hardware.quantise(net, bits)
    assert max(len(row.unique()) for row in rounded.layers[1].weight) <= 2**bits - 1
    assert len(rounded.embedding[0].unique()) <= 2**bits - 1
    assert (rounded.layers[1].weight - before).norm() / before.norm() < 1.1 / (2**bits - 1)
    assert torch.equal(net.layers[1].weight, before)


def test_levels_and_bits_out_of_range():
    with pytest.raises(ValueError, match="level must be from 1 to 5"):
        hardware.device_mismatch(0)
    with pytest.raises(ValueError, match="bits must be from 2 to 8"):
        hardware.quantise(Case().draw()[0], 1)
    with pytest.raises(ValueError, match="floats from 0 to 1"):
        hardware.shot_noise(GREY.float(), 1)


def test_backpropagation_is_what_stock_modules_compute(tmp_path):
    net, images, labels, wrong = Case(layers="5p,6").draw()
    trainer = dfkernels.Trainer(net, rule="bp", group_size=None)
    assert trainer.backend == "reference"
    net.head.weight.data.normal_()
    norms = nn.BatchNorm2d(2, affine=False), nn.BatchNorm2d(5, affine=False)
    first, second = net.layers
    x = torch.conv2d(norms[0](images), first.weight[:, :2], first.bias, padding=1)
    x = torch.conv2d(norms[1](torch.max_pool2d(x, 2).relu()), second.weight, second.bias, padding=1)
    loss = nn.functional.cross_entropy(net.head(x.relu().flatten(1)), labels)
    names, parameters = zip(*net.named_parameters(), strict=True)
    expected = torch.autograd.grad(loss, parameters, materialize_grads=True)
    assert_close(trainer.gradients(images, labels, wrong), dict(zip(names, expected, strict=True)))
    assert trainer.step(images, labels).loss.item() == pytest.approx(loss.item(), rel=1e-5)
    torch.testing.assert_close(second.running_var, norms[1].running_var)

    net.save(tmp_path / "net")
    loaded = dfkernels.load(tmp_path / "net")
    assert same_bits(loaded.state_dict(), net.state_dict())
    assert torch.equal(loaded.predict(images), net(images).argmax(dim=1))
    with pytest.raises(ValueError, match="has a head"):
        dfkernels.Trainer(loaded)
    with pytest.raises(ValueError, match="in PyTorch, not on backend='cpu'"):
        dfkernels.Trainer(loaded, rule="bp", backend="cpu")
