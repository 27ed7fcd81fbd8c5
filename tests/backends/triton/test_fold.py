"""Batch norm that is folded into the weights costs no pass, and loses no digits to a large mean."""

from collections import Counter

import pytest
import torch

pytest.importorskip("triton")
from bench.harness.recording import record
from bench.harness.workloads import WORKLOADS
from dfkernels import ops
from dfkernels.backends.triton.runtime.targets import TARGETS
from dfkernels.engines.selfcheck import relative_error

ANCHORED = WORKLOADS["paper"].anchored()


def test_a_hidden_layer_reads_the_one_below_as_it_is_stored():
    launches = record(WORKLOADS["big"], TARGETS["sm_80"], "bf16", group_size=64)
    hidden = [each for each in launches if each.name == "forward"][1:]
    assert [each.arguments["x"] is each.op.input.x for each in hidden] == [True] * 9
    copies = (x for x in launches if x.arguments.get("PASS") == "forward")
    assert Counter(type(x.op).__name__ for x in copies) == {"Update": 9}


def test_a_copy_of_the_input_is_made_where_it_is_smaller_than_the_folded_weights():
    launches = record(ANCHORED, TARGETS["sm_80"], "bf16", group_size=64)
    folded = [each.arguments["BIAS"] == "folded" for each in launches if each.name == "forward"]
    assert folded == [False, *[True] * 7, False, False]


def errors(x, weight):
    found = []
    for backend, given in (("triton", x), ("reference", x.double())):
        leaf = weight.to(torch.promote_types(given.dtype, weight.dtype)).requires_grad_()
        bias = torch.full_like(leaf[:, 0, 0, 0], 6)  # far from the ReLU's kink
        h, _ = ops.layer(given, leaf, bias, group_size=2, backend=backend)
        drawn = torch.randn(h.shape, generator=torch.Generator().manual_seed(1)).bfloat16()
        found.append((h - 6, *torch.autograd.grad(h, leaf, drawn.to(h.dtype))))
    return [relative_error(*pair) for pair in zip(*found, strict=True)]


@pytest.mark.parametrize("outputs", [8, 48], ids=["folded", "normalised"])
@pytest.mark.parametrize(
    ("dtype", "mean", "limit"),
    [(torch.bfloat16, 1, 0.015), (torch.bfloat16, 30, 0.05), (torch.float32, 100, 1e-4)],
)
def test_a_large_mean_and_a_constant_channel(dtype, mean, limit, outputs, monkeypatch):
    """At a mean of 30 deviations, storing x in bfloat16 has already moved it by 0.04 of one."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    generator = torch.Generator().manual_seed(0)
    x = mean + torch.randn(4, 16, 8, 10, generator=generator)
    x[:, 3] = 0.75
    weight = torch.randn(outputs, 16, 3, 3, generator=generator) / 12
    assert max(errors(x.to(dtype), weight)) < limit
