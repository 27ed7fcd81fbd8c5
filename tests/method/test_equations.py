"""The reference, against things that share nothing with it."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import dfkernels
from dfkernels.method import equations
from dfkernels.method.initial import draw_projections
from dfkernels.method.step_options import Options

from ..cases import Case


def problem(case):
    net, images, labels, wrong = case.draw()
    return net.double(), images.double(), labels, wrong


def gradients(case, net, *data):
    return dfkernels.Trainer(net, backend="reference", **case.options).gradients(*data)


def test_plain_batch_norm_is_torchs():
    case = Case(norm="all", group_size=None, lr=0.0)
    net, images, labels, wrong = problem(case)
    norms = [nn.BatchNorm2d(len(layer.running_mean), affine=False).double() for layer in net.layers]

    def run(rows):
        x = torch.stack(
            [
                torch.cat([image, net.embedding[k]])
                for image, ks in zip(images, rows, strict=True)
                for k in ks
            ]
        )
        scores = []
        for norm, layer in zip(norms, net.layers, strict=True):
            x = F.conv2d(norm(x), layer.weight, layer.bias, padding=1)
            x = (nn.MaxPool2d(2)(x) if layer.pool else x).clamp(min=0)
            scores.append((x**2).mean((1, 2, 3)).view(len(images), -1))
        return torch.stack(scores, dim=2)

    result = dfkernels.Trainer(net, backend="reference", **case.options).step(images, labels, wrong)
    torch.testing.assert_close(result.goodness, run(torch.cat([labels[:, None], wrong], 1)))
    for norm, layer in zip(norms, net.layers, strict=True):
        torch.testing.assert_close(layer.running_mean, norm.running_mean)
        torch.testing.assert_close(layer.running_var, norm.running_var)
        norm.eval()
    expected = run([range(case.classes)] * len(images))
    torch.testing.assert_close(net.goodness(images, backend="reference"), expected)


def test_statistics_from_positives_normalise_every_row():
    x = torch.randn(3, 4, 2, 5, 5, dtype=torch.float64)
    norm = nn.BatchNorm2d(2, affine=False).double()
    found = equations.batch_norm(x, "positives")
    torch.testing.assert_close(found[:, 0], norm(x[:, 0]))
    x[1, 2] = x[0, 0]
    torch.testing.assert_close(equations.batch_norm(x, "positives")[1, 2], found[0, 0])


@pytest.mark.parametrize("norm", ["positives", "all"])
@pytest.mark.parametrize("window", [1, 2, 3])
def test_gradients_are_finite_differences_of_the_window_s_losses(window, norm):
    case = Case(window=window, norm=norm, layers="3,4p,3,2", lr=0.0)
    net, *data = problem(case)
    trainer = dfkernels.Trainer(net, backend="reference", **case.options)
    found = trainer.gradients(*data)
    generator = torch.Generator().manual_seed(0)
    for name, parameter in net.named_parameters():
        index = 0 if name == "embedding" else int(name.split(".")[1])
        direction = torch.randn(parameter.shape, generator=generator).double()
        original, losses = parameter.data.clone(), []
        for sign in (1, -1):
            parameter.data = original + sign * 1e-7 * direction
            losses.append(trainer.step(*data).loss[index : index + window].sum())
        parameter.data = original
        slope = float(losses[0] - losses[1]) / 2e-7
        assert float((found[name] * direction).sum()) == pytest.approx(slope, rel=1e-5), name


def test_df_r_is_df_o_when_the_projection_is_the_transposed_weight():
    case = Case(layers="4,4", rule="df-r")
    net, images, labels, wrong = problem(case)
    matrix = draw_projections(net.architecture, Options(rule="df-r"))[1, 0]
    net.layers[1].weight.data.zero_()[:, :, 1, 1] = matrix
    exact = gradients(Case(layers="4,4"), net, images, labels, wrong)
    torch.testing.assert_close(gradients(case, net, images, labels, wrong), exact)


@pytest.mark.parametrize(("top", "lower"), [(1, 0), (2, 1), (2, 0)])
def test_df_r_starts_aligned_with_the_weights_that_it_stands_for(top, lower):
    net = dfkernels.Network((1, 8, 8), 2, "24,40p,32", shortcuts=True, seed=1)
    matrix = draw_projections(net.architecture, Options(rule="df-r", window=3))[top, lower]
    path = torch.eye(len(matrix))
    for index in range(top, lower, -1):
        path = path @ net.layers[index].weight[:, :, 1, 1]
    assert torch.cosine_similarity(matrix.flatten(), path.flatten(), dim=0) > 0.9


def test_df_r_differs_from_df_o_below_the_top_layer_only():
    net, *data = problem(Case())
    random, exact = (gradients(Case(rule=rule), net, *data) for rule in ("df-r", "df-o"))
    for name in exact:
        assert torch.allclose(random[name], exact[name]) == name.startswith("layers.2"), name


def test_projection_repeats_across_pools_and_leaves_dropped_lines_zero():
    sent = equations.project(
        torch.tensor([[[[[1.0, 2.0]]]]]), torch.tensor([[3.0]]), (2, 2), (3, 5)
    )
    assert sent[0, 0, 0].tolist() == [[3, 3, 6, 6, 0], [3, 3, 6, 6, 0], [0, 0, 0, 0, 0]]


def test_margin_loss_and_its_tie():
    g = torch.tensor([[1.0, 0.2, 0.95, 0.95], [1.0, 0.5, 0.1, 0.1]], requires_grad=True)
    loss = equations.embedded_loss(g, Options(margin=0.1, reg=0.5))
    assert loss.tolist() == pytest.approx([0.05 + 0.475, 0.25])
    loss.sum().backward()
    assert g.grad.tolist() == [[-1, 0, 1.5, 0], [0, 0.5, 0, 0]]


def test_groups_are_independent():
    net, images, labels, wrong = problem(Case())

    def goodness(part):
        trainer = dfkernels.Trainer(copy.deepcopy(net), backend="reference", group_size=3)
        return trainer.step(images[part], labels[part], wrong[part]).goodness

    torch.testing.assert_close(goodness(slice(None))[3:], goodness(slice(3, None)))
