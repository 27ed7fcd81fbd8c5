"""A LocalNetwork's gradients are those of a plain definition of each rule."""

import copy
import weakref

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import dfkernels
from dfkernels.ops import layers

from ..cases import assert_close, same_bits
from ..engines.test_fusion import spy_on_launches
from .blocks import batch, make_blocks, make_net

FORMS = pytest.mark.parametrize("form", ["embedded", "anchored"])


@pytest.fixture(autouse=True)
def small_inputs_count(monkeypatch):
    for name in ("LEAST_TILES", "LEAST_VALUES", "LEAST_PRODUCTS"):
        monkeypatch.setattr(layers, name, 1)


def as_map(h):
    return h if h.ndim == 4 else h[:, :, None, None]


def plain_loss(net, index, h, labels):
    if net.form == "embedded":
        g = h.square().flatten(1).mean(dim=1).view(len(labels), -1)
        hardest = g[:, 1:].amax(dim=1)
        return (F.relu(0.2 + hardest - g[:, 0]) + 0.002 * hardest).mean()
    lines = as_map(h).square().tensor_split(min(2, as_map(h).shape[2]), dim=2)
    cells = [
        c.mean(dim=(2, 3))
        for line in lines
        for c in line.tensor_split(min(2, line.shape[3]), dim=3)
    ]
    energy = torch.stack(cells, dim=2).flatten(1)
    g = energy @ net.anchors[index].flatten(1).T / energy.shape[1] ** 0.5 + net.offsets[index]
    return F.cross_entropy(g, labels)


def plain_gradients(net, images, labels, wrong, window, feedback=None):
    """Each loss runs its whole window again, in float64."""
    net, x = copy.deepcopy(net).double(), images.double()
    if wrong is not None:
        rows = torch.cat([labels[:, None], wrong], dim=1)
        x = torch.cat(
            [x.repeat_interleave(rows.shape[1], dim=0), net.embedding[rows.flatten()]], dim=1
        )
    inputs, total = [x], 0
    for top in range(len(net.blocks)):
        bottom = max(0, top - window + 1)
        exact = top if feedback else bottom
        h = nn.Sequential(*net.blocks[exact : top + 1])(inputs[exact].clone())
        inputs.append(h.detach())
        total = total + (loss := plain_loss(net, top, h, labels))
        for lower in range(bottom, exact):
            gradient = as_map(torch.autograd.grad(loss, h, retain_graph=True)[0])
            target = net.blocks[lower](inputs[lower])
            mixed = torch.einsum(
                "rchw,cd->rdhw", gradient, feedback[f"feedback.{top}.{lower}"].double()
            )
            sent = (
                F.interpolate(mixed, target.shape[2:]) * mixed[0, 0].numel() / target[0, 0].numel()
            )
            total = total + (target * sent).sum()
    learning = {name: each for name, each in net.named_parameters() if each.requires_grad}
    return dict(zip(learning, torch.autograd.grad(total, list(learning.values())), strict=True))


def assert_agrees(net, backend="cpu", **options):
    plain, data = copy.deepcopy(net), batch(net.form)
    trainer = dfkernels.Trainer(net, backend=backend, **options)
    feedback = trainer.state_dict() if options.get("rule") == "df-r" else None
    expected = plain_gradients(plain, *data, options.get("window", 2), feedback)
    assert_close(trainer.gradients(*data), expected)
    assert same_bits(net.state_dict(), plain.state_dict())


@FORMS
@pytest.mark.parametrize("backend_name", ["cpu", "reference"])
@pytest.mark.parametrize(
    ("rule", "window"),
    [("df-o", 1), ("df-o", 2), ("df-o", 3), ("df-o", 9), ("df-r", 2), ("df-r", 3)],
)
def test_each_rule(form, backend_name, rule, window):
    assert_agrees(make_net(form), backend_name, rule=rule, window=window)


def test_on_triton():
    pytest.importorskip("triton")
    assert_agrees(make_net("anchored"), "triton")


@FORMS
def test_shared_frozen_and_in_place_blocks(form):
    first, shared, *_ = make_blocks(form)
    first[0].requires_grad_(False)
    in_place = nn.Sequential(nn.LeakyReLU(inplace=True), nn.Conv2d(16, 4, 1))
    mixer = nn.Conv2d(16, 16, 1)
    net = make_net(form, [first, shared, shared, mixer, in_place, nn.Tanh()])
    assert_agrees(net)
    before = first[0].weight.clone()
    dfkernels.Trainer(net, weight_decay=0.1).step(*batch(form))
    assert torch.equal(first[0].weight, before)


@FORMS
def test_a_step_is_one_forward_pass_however_wide_the_window(form, monkeypatch):
    net, (images, labels, wrong) = make_net(form, make_blocks(form, dropout=0.5)), batch(form)
    plain, calls = copy.deepcopy(net), []
    net.blocks[3][1].register_forward_hook(lambda *_: calls.append(1))
    trainer, launches = dfkernels.Trainer(net, window=3), spy_on_launches("cpu", monkeypatch)
    trainer.step(images, labels, wrong)
    if wrong is not None:
        rows = torch.cat([labels[:, None], wrong], dim=1).flatten()
        images = torch.cat([images.repeat_interleave(3, dim=0), plain.embedding[rows]], dim=1)
    nn.Sequential(*plain.blocks)(images)
    assert_close(dict(net.blocks.named_buffers()), dict(plain.blocks.named_buffers()))
    assert (len(calls), launches["forward"], launches["update"]) == (1, 3, 3)
    assert "3 of 6 convolutions" in trainer.backend_detail


@pytest.mark.parametrize("window", [1, 2, 3])
def test_a_graph_is_freed_as_its_window_closes(window):
    blocks = [nn.Sequential(nn.Conv2d(2, 2, 1), nn.Tanh(), nn.Conv2d(2, 2, 1)) for _ in range(6)]
    net, hidden, alive = make_net("anchored", blocks), [], []

    def note(module, inputs, output):
        hidden.append(weakref.ref(output.untyped_storage()))
        alive.append(sum(each() is not None for each in hidden))

    for block in blocks:
        block[1].register_forward_hook(note)
    dfkernels.Trainer(net, window=window).step(*batch("anchored"))
    assert alive == [min(window, count) for count in range(1, 7)]


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_a_step_is_adam_on_those_gradients(layout):
    net, data = make_net("anchored"), batch("anchored")
    trainer = dfkernels.Trainer(net, lr=0.01, anchor_lr_scale=2)
    net.blocks.to(memory_format=layout)
    before, gradients = copy.deepcopy(dict(net.named_parameters())), trainer.gradients(*data)
    trainer.step(*data)
    rates = {name: 0.02 if name.startswith("anchors") else 0.01 for name in before}
    expected = {
        name: before[name] - rates[name] * g / (g.abs() + 1e-8) for name, g in gradients.items()
    }
    assert_close(dict(net.named_parameters()), expected)


def test_frozen_blocks_keep_their_weights_and_statistics():
    net = make_net("embedded")
    before = copy.deepcopy(net.state_dict())
    result = dfkernels.Trainer(net, freeze=2, optimizer="muon").step(*batch("embedded"))
    moved = {
        name.split(".")[1]
        for name, each in net.state_dict().items()
        if not torch.equal(each, before[name])
    }
    assert moved == {"2", "3"}
    assert (result.loss == 0).tolist() == [True, True, False, False]


def test_a_loss_that_is_not_finite_changes_nothing():
    net = make_net("anchored")
    net.blocks[2].bn2.weight.data.fill_(1e30)
    before = copy.deepcopy(net.state_dict())
    with pytest.raises(FloatingPointError, match="block 2"):
        dfkernels.Trainer(net).step(*batch("anchored"))
    assert same_bits(net.state_dict(), before)
