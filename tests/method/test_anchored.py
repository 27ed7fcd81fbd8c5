"""The anchored form's equations, against loops that share nothing with them; and its options."""

import itertools

import pytest
import torch

import dfkernels
from dfkernels import hardware
from dfkernels.method.muon import orthogonalise

from ..cases import Case


def test_goodness_is_each_cell_s_mean_square_against_the_anchor():
    net, images, *_ = Case((2, 5, 7), layers="3", form="anchored", cells=3).draw()
    layer, expected = net.double().layers[0], torch.zeros(5, 4, dtype=torch.float64)
    h = torch.conv2d(
        images.double() / (1 + 1e-5) ** 0.5, layer.weight, layer.bias, padding=1
    ).relu()
    for i, j in itertools.product(range(3), range(3)):
        cell = [
            h[..., y, x] for y in range(5) for x in range(7) if (y * 3 // 5, x * 3 // 7) == (i, j)
        ]
        expected += torch.stack(cell).square().mean(dim=0) @ layer.anchors[..., i, j].T / 27**0.5
    torch.testing.assert_close(
        net.goodness(images, backend="reference")[..., 0], expected + layer.offsets
    )


@pytest.mark.parametrize("form", ["embedded", "anchored"])
@pytest.mark.parametrize("window", [3, 4, 6])
def test_each_parameter_learns_from_just_the_losses_that_reach_it(form, window):
    case = Case(layers="3,4p,3,2,3,2", form=form, block_size=(2, 3, 1), window=window, lr=0.0)
    net, images, *labels = case.draw()
    trainer, data = (
        dfkernels.Trainer(net.double(), backend="reference", **case.options),
        (images, *labels),
    )
    found = trainer.gradients(*data)
    for name, parameter in net.named_parameters():
        index = 0 if name == "embedding" else int(name.split(".")[1])
        reach = 1 if name.endswith(("anchors", "offsets")) else window
        blocks = [block for block, top in enumerate((1, 4, 5)) if index <= top < index + reach]
        original, losses = parameter.data.clone(), []
        direction = torch.randn(
            parameter.shape, generator=torch.Generator().manual_seed(0)
        ).double()
        for sign in (1, -1):
            parameter.data = original + sign * 1e-7 * direction
            losses.append(trainer.step(*data).loss[blocks].sum())
        parameter.data = original
        slope = float(losses[0] - losses[1]) / 2e-7
        assert float((found[name] * direction).sum()) == pytest.approx(slope, rel=1e-5, abs=1e-8), (
            name
        )


def test_sign_feedback_is_exact_for_weights_of_one_size():
    net, images, labels, _ = Case(form="anchored").draw()

    def gradient(**options):
        trainer = dfkernels.Trainer(net, backend="reference", **options)
        return trainer.gradients(images, labels)["layers.0.weight"]

    assert not torch.allclose(gradient(rule="df-r", feedback="sign"), gradient(), atol=1e-4)
    net.layers[1].weight.data.sign_().mul_(0.1)
    torch.testing.assert_close(gradient(rule="df-r", feedback="sign"), gradient())


def test_newton_schulz_keeps_the_singular_vectors_and_evens_out_their_values():
    direction = torch.randn(8, 2, 3, 3, generator=torch.Generator().manual_seed(0))
    u, _, v = torch.linalg.svd(direction.flatten(1), full_matrices=False)
    inner = u.T @ orthogonalise(1e-6 * direction).flatten(1) @ v.T
    torch.testing.assert_close(inner, inner.diagonal().diag(), atol=1e-4, rtol=0)
    assert 0.65 < inner.diagonal().min() <= inner.diagonal().max() < 1.25


def test_its_tensors_its_file_and_its_export(tmp_path):
    net = dfkernels.Network((3, 6, 9), 5, "4,7p,2", form="anchored", block_size=2)
    own = {name: tuple(t.shape) for name, t in net.state_dict().items() if name.endswith("s")}
    assert {name: size for name, size in own.items() if "bias" not in name} == {
        **{"layers.1.anchors": (5, 7, 3, 4), "layers.1.offsets": (5,)},
        **{"layers.2.anchors": (5, 2, 3, 4), "layers.2.offsets": (5,)},
    }
    assert (net.embedding, net.layers[0].weight.shape[1], net.layers[1].anchors.any()) == (
        None,
        3,
        False,
    )
    images, labels = torch.rand(9, 3, 6, 9), torch.arange(9) % 5
    assert dfkernels.Trainer(net).step(images, labels).goodness.shape == (9, 5, 2)
    net.save(tmp_path / "net")
    assert torch.equal(dfkernels.load(tmp_path / "net").goodness(images), net.goodness(images))
    program = torch.export.export(net, (images,), dynamic_shapes=[{0: torch.export.Dim.AUTO}])
    assert torch.equal(program.module()(images[:4]).argmax(1), net.predict(images[:4]))
    assert len(hardware.quantise(net, 2).layers[2].anchors[0].unique()) <= 3


@pytest.mark.sweep(2)
@pytest.mark.parametrize("poison", ["layers.1.bias", "layers.3.anchors"])
@pytest.mark.parametrize("optimizer", ["adam", "muon"])
def test_a_loss_that_is_not_finite_changes_nothing(fused, optimizer, poison):
    net, images, labels, _ = Case(layers="3p,3,3,3", form="anchored", block_size=(1, 1, 2)).draw()
    trainer = dfkernels.Trainer(net, backend=fused, window=2, optimizer=optimizer)
    net.state_dict()[poison][0] = torch.inf
    before = {name: tensor.clone() for name, tensor in net.state_dict().items()}
    with pytest.raises(FloatingPointError, match=f"layer {poison[7]}"):
        trainer.step(images, labels), trainer.synchronize()
    torch.testing.assert_close(net.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        *(
            ({"form": "anchored", name: 1}, f"{name} has no meaning")
            for name in ("negatives", "reg", "ramp")
        ),
        ({"smoothing": 0.1}, "smoothing has no meaning in the embedded form"),
        ({"cells": 2}, "cells has no meaning"),
        ({"loss": "softmax"}, "embedded form has no loss='softmax'"),
        (
            {"form": "anchored", "loss": "margin", "smoothing": 0.1},
            "smoothing is for loss='softmax'",
        ),
        ({"block_size": 3, "window": 2}, "window=2 is shorter than a block of 3"),
        ({"block_size": (1, 1)}, "adds up to 2 layers, but the network has 3"),
        ({"feedback": "sign"}, "is for rule='df-r'"),
        ({"feedback": "sign", "rule": "df-r", "window": 3}, "needs window=2"),
        ({"form": "anchor"}, "unknown form"),
    ],
)
def test_an_option_without_a_meaning_is_refused(given, message):
    _, images, labels, _ = Case().draw()
    with pytest.raises(ValueError, match=message):
        dfkernels.train((images, labels), layers="3,3,3", progress=False, **given)


def test_the_anchored_form_has_no_wrong_labels_and_no_cascade():
    net, images, labels, _ = Case(form="anchored").draw()
    with pytest.raises(ValueError, match="wrong_labels has no meaning"):
        dfkernels.Trainer(net).step(images, labels, labels[:, None])
    with pytest.raises(ValueError, match="cascade is not for the anchored form"):
        net.predict(images, cascade=(1, 2))
