"""Batch norm that is folded into the weights costs no pass, and loses no digits to a large mean."""

from collections import Counter

import pytest
import torch

pytest.importorskip("triton")
from bench import traffic
from bench.harness.recording import record
from bench.harness.workloads import WORKLOADS
from dfkernels import ops
from dfkernels.backends.triton.targets import TARGETS
from dfkernels.engines.selfcheck import relative_error

ANCHORED = WORKLOADS["paper"].anchored()


@pytest.mark.parametrize(("workload", "gathers"), [(ANCHORED, 0), (WORKLOADS["paper"], 9)])
def test_a_hidden_layer_reads_the_one_below_as_it_is_stored(workload, gathers):
    launches = record(workload, TARGETS["sm_80"], "bf16")
    hidden = [each for each in launches if each.name == "forward"][1:]
    assert all(each.arguments["source"] is each.op.input.x for each in hidden)
    assert {each.arguments["gains"] is None for each in hidden} == {True, False}
    assert Counter(each.name for each in launches)["normalise"] == gathers


def test_an_anchored_step_moves_less_than_backpropagation_in_fewer_launches():
    ours, eager = traffic.count_fused(ANCHORED), traffic.count_eager(ANCHORED)
    assert ours.launches <= eager.launches
    assert ours.bytes < eager.bytes


def errors(x, weight):
    found = []
    for backend, given in (("triton", x), ("reference", x.double())):
        leaf = weight.to(torch.promote_types(given.dtype, weight.dtype)).requires_grad_()
        bias = torch.full_like(leaf[:, 0, 0, 0], 6)  # far from the ReLU's kink
        h, _ = ops.layer(given, leaf, bias, group_size=2, backend=backend)
        drawn = torch.randn(h.shape, generator=torch.Generator().manual_seed(1)).bfloat16()
        found.append((h - 6, *torch.autograd.grad(h, leaf, drawn.to(h.dtype))))
    return [relative_error(*pair) for pair in zip(*found, strict=True)]


@pytest.mark.parametrize("outputs", [8, 48], ids=["copies", "gains"])
@pytest.mark.parametrize(
    ("dtype", "mean", "limit"),
    [(torch.bfloat16, 1, 0.015), (torch.bfloat16, 30, 0.05), (torch.float32, 100, 1e-4)],
)
def test_a_large_mean_and_a_constant_channel(dtype, mean, limit, outputs, monkeypatch):
    """At a mean of 30 deviations, storing x in bfloat16 has already moved it by 0.04 of one."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    generator = torch.Generator().manual_seed(0)
    x = mean + torch.randn(4, 16, 4, 5, generator=generator)
    x[:, 3] = 0.75
    weight = torch.randn(outputs, 16, 3, 3, generator=generator) / 12
    assert max(errors(x.to(dtype), weight)) < limit
