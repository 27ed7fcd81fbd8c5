"""The PyTorch that benchmarks race against computes the same thing as we do."""

import pytest
import torch

import dfkernels
from bench.baselines import rival
from bench.baselines.backpropagation import Backpropagation
from bench.baselines.distance_forward import DistanceForward, Predictor
from bench.harness.workloads import REG

from ..cases import Case, assert_close

CASE = Case(batch=36, negatives=3)


@pytest.mark.parametrize("options", [{}, {"by_group": True}, {"live_rows": True}])
def test_distance_forward(options):
    net, *data = CASE.draw()
    baseline = DistanceForward(net, margin=0.02, **options)
    baseline.backward(*data)
    found = {name: parameter.grad for name, parameter in baseline.net.named_parameters()}
    reference = dfkernels.Trainer(net, backend="reference", margin=0.02, reg=REG)
    assert_close(found, reference.gradients(*data))


def test_predictor():
    net, images, labels, _ = CASE.draw()
    dfkernels.Trainer(net, backend="cpu").step(images, labels)
    assert torch.equal(Predictor(net).predict(images), net.predict(images))


@pytest.mark.parametrize("options", [{}, {"micro_batch": 8}, {"checkpointed": True}])
def test_backpropagation_reaches_the_first_layer(options):
    net, images, labels, _ = CASE.draw()
    baseline = Backpropagation(net, **options)
    weight = next(baseline.segments[0].parameters())
    before = weight.detach().clone()
    baseline.step(images, labels)
    assert not torch.equal(weight, before)


def test_the_rival_s_stem_whitens_and_renormalised_weights_keep_their_norms():
    images = torch.randint(256, (64, 3, 8, 8), generator=torch.Generator().manual_seed(0)).byte()
    responses = rival.WhiteningStem(images / 255)(images / 255)[:, :12, :-1, :-1]
    covariance = responses.transpose(0, 1).flatten(1).cov()
    torch.testing.assert_close(covariance, torch.eye(12), atol=0.01, rtol=0)
    tricks = {"stem": True, "activation": "silu", "renormalise": True, "small_share": 0.5}
    before, after = (
        rival.train(images, torch.arange(64) % 2, layers="8p,8", seconds=seconds, **tricks).body[2]
        for seconds in (1e-9, 1.0)
    )
    assert not torch.equal(before.weight, after.weight)
    torch.testing.assert_close(before.weight.norm(), after.weight.norm())
