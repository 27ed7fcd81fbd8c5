"""Random small models behave alike with and without ``accelerate``, over several steps."""

import copy
import random

import pytest
import torch
from torch import nn

import dfkernels

from ..cases import assert_close
from ..engines.test_fusion import spy_on_launches
from .test_accelerate import small_inputs_count  # noqa: F401


class Branch(nn.Module):
    """Chooses its path by a draw, a buffer, its mode and a child's attribute."""

    def __init__(self, channels):
        super().__init__()
        self.conv = nn.Conv2d(channels, channels, 3, padding=1, bias=False)
        self.norm, self.relu, self.drop = nn.BatchNorm2d(channels), nn.ReLU(True), nn.Dropout(0.0)
        nn.init.normal_(self.norm.bias)  # or a later batch norm may undo its scale
        self.register_buffer("calls", torch.tensor(0))

    def forward(self, x):
        self.calls += 1
        y = self.norm(self.conv(x))
        if torch.rand((), dtype=torch.float32) < 0.5 or self.calls == 2:
            y += x
        return self.relu(y) if self.training or self.drop.p else y


def draw_norm(draw, channels):
    kinds = [{}, {}, {"affine": False}, {"track_running_stats": False}, {"momentum": None}]
    norm = nn.BatchNorm2d(channels, **draw.choice([*kinds, {"eps": 0.01}, {"momentum": 0.5}]))
    for each in norm.parameters():
        nn.init.uniform_(each, 0.5, 1.5)
    return norm


def draw_model(draw, torchvision):
    layers, channels = [nn.Conv2d(16, 16, 3, padding=1, bias=False), nn.Tanh()], 16
    for _ in range(3):
        width = draw.choice([16, 16, 32, 24, 17])
        kernel, groups = draw.choice([(1, 1), (3, 1), (3, 1), (5, 1), (3, channels), (5, channels)])
        sizes = kernel, draw.choice([1, 1, 1, (2, 1)]), kernel // 2, 1, groups
        part = [nn.Conv2d(channels, channels := groups if groups > 1 else width, *sizes, False)]
        part += [draw_norm(draw, channels)] * draw.choice([0, 1, 1, 1])
        part.append(
            draw.choice([nn.ReLU, nn.ReLU, nn.ReLU6, nn.SiLU, nn.Hardswish])(draw.random() < 0.7)
        )
        layers += draw.choice([part, [nn.Sequential(*part)]])
        extra = [Branch(channels), torchvision.models.resnet.BasicBlock(channels, channels)]
        layers.append(draw.choice([*extra, nn.Identity(), nn.Identity()]))
    return nn.Sequential(*layers)


CHANGES = [
    lambda module: module.eval(),
    lambda module: module.train(),
    lambda module: module.requires_grad_(False),
    lambda module: module.register_forward_hook(lambda _, inputs, y: 1.5 * y),
    lambda module: module.register_forward_pre_hook(lambda _, inputs: inputs[0] + 0.5),
    lambda module: setattr(module, "p", 1e-9),
]


@pytest.mark.parametrize("seed", range(24))
def test_outputs_gradients_and_buffers_stay(seed, torchvision, monkeypatch):
    draw = random.Random(seed)
    torch.manual_seed(seed)
    plain = draw_model(draw, torchvision).double()
    model = dfkernels.accelerate(copy.deepcopy(plain).float())
    launches = spy_on_launches("cpu", monkeypatch)
    for step in range(3):
        layout = torch.channels_last if step < 2 else torch.contiguous_format
        x = torch.randn(3, 16, draw.randint(3, 6), draw.randint(3, 6)).to(memory_format=layout)
        outcomes = []
        for each, given in (model, x.clone()), (plain, x.double()):
            torch.manual_seed(step)
            each.zero_grad()
            y = each(given.requires_grad_())
            (y * torch.arange(y.numel()).view(y.shape).sin()).sum().backward()
            found = {k: p.grad for k, p in each.named_parameters() if p.grad is not None}
            outcomes.append({"y": y, "x": given.grad, **found, **dict(each.named_buffers())})
        assert outcomes[0]["y"].stride() == outcomes[1]["y"].stride()
        assert_close(*outcomes)
        with torch.no_grad():  # both take the same step
            for ours, theirs in zip(model.parameters(), plain.parameters(), strict=True):
                ours.copy_(theirs.sub_(0 if theirs.grad is None else 1e-3 * theirs.grad))
        for _ in range(3):
            name, change = draw.choice(list(dict(plain.named_modules()))), draw.choice(CHANGES)
            change(model.get_submodule(name)), change(plain.get_submodule(name))
    assert launches["forward"] >= 1
