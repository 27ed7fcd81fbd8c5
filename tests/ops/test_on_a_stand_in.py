"""What ``ops`` and ``accelerate`` do on a GPU. The CPU's memory stands in for an H100's."""

import gc
import weakref

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

pytest.importorskip("triton")
import dfkernels
from bench.host import standing_in
from dfkernels import ops
from dfkernels.backends.triton.runtime import launch
from dfkernels.ops import binding, functional, racing


class Dispatched(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.names.add(operator.overloadpacket.__name__)
        return operator(*args, **(kwargs or {}))


def draw():
    x = torch.rand(4, 32, 8, 8).contiguous(memory_format=torch.channels_last).requires_grad_()
    return x, torch.rand(32, 32, 3, 3, requires_grad=True)


def differentiate(x, weight):
    y = ops.conv2d(x, weight, padding=1, backend="triton")
    return torch.autograd.grad(y, (x, weight), y.detach())


def test_a_warm_convolution_builds_copies_and_keeps_nothing(monkeypatch):
    seen, spy, replay = [], Dispatched(), binding._Program.__call__  # noqa: SLF001

    def watched(*given):
        with spy:
            return replay(*given)

    with standing_in(lambda each: seen.append((each.name, dict(each.arguments)))):
        differentiate(*draw())
        seen.clear()
        monkeypatch.setattr(launch, "Builder", None)
        monkeypatch.setattr(binding._Program, "__call__", watched)  # noqa: SLF001
        grad_x, _ = differentiate(*(operands := draw()))
    names = [name for name, _ in seen]
    assert names == ["pack", "forward", "grad_output", "pack", "dgrad", "wgrad", *["step"] * 2]
    assert spy.names == {"new_empty", "new_empty_strided"}
    assert seen[0][1]["weight_ptr"].data_ptr() == operands[1].data_ptr()
    assert seen[4][1]["grad_input_ptr"].data_ptr() == grad_x.data_ptr()
    scratch = weakref.ref(seen[5][1]["parts_ptr"])
    seen.clear(), gc.collect()
    assert scratch() is None


@pytest.mark.parametrize(("allowed", "products"), [(True, "tf32"), (False, "fp32")])
def test_float32_follows_pytorch_s_setting_for_tf32(allowed, products, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", allowed)
    with standing_in(print):
        assert functional.choose_kernels("triton", "fp32", "cpu", torch.float32)[1] == products
        assert functional.choose_kernels("triton", "fp32", "cpu", torch.bfloat16)[1] == "bf16"
    assert functional.choose_kernels("triton", "fp32", "cpu", torch.float32)[1] == "fp32"


@pytest.mark.parametrize("ours_wins", [True, False])
def test_accelerate_races_each_layer_once_and_keeps_the_faster(ours_wins, monkeypatch):
    raced, seconds = [], racing.seconds

    def rigged(layer, leaves):
        raced.append(seconds(layer, leaves))
        return float((layer.__name__ == "ours") != ours_wins)

    monkeypatch.setattr(racing, "decides", lambda _: True)
    monkeypatch.setattr(racing, "seconds", rigged)
    monkeypatch.setattr(racing, "_won", {})
    model = nn.Sequential(nn.Conv2d(32, 32, 3, padding=1), nn.BatchNorm2d(32), nn.Dropout())
    x = torch.rand(8, 32, 32, 32).contiguous(memory_format=torch.channels_last)
    found = []
    for backend in ("reference", "cpu", "cpu"):
        dfkernels.accelerate(model, backend=backend), torch.manual_seed(0)
        y = checkpoint(model, x, use_reentrant=False)
        found.append((y, *torch.autograd.grad(y.square().mean(), model[1].weight)))
    torch.testing.assert_close(found[1], found[0], atol=1e-4, rtol=1e-4)
    assert len(raced) == 4
    assert [each.startswith("dfkernels") for each in ops.report(model, x).values()] == [
        ours_wins
    ] * 2
