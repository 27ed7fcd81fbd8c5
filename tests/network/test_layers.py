"""``Conv``, ``Dense`` and signals work wherever a ``Network`` does."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import dfkernels
from dfkernels import Conv, Dense, Network, cli

from ..cases import same_bits

LAYERS = [Conv(8, 5, stride=2), Conv(8, depthwise=True), Conv(12, 1, pool=True), Dense(9)]
SHAPES = pytest.mark.parametrize("shape", [(3, 12, 10), (3, 30)])
FORMS = pytest.mark.parametrize("form", ["embedded", "anchored"])


def tones(count=240, channels=3, length=40):
    """Each class is a frequency, at any phase."""
    draw, labels = np.random.default_rng(0), np.arange(count) % 3
    angles = (
        np.arange(length) * (0.3 + 0.6 * labels[:, None, None])
        + draw.random((count, channels, 1)) * 7
    )
    return (np.sin(angles) + 0.2 * draw.normal(size=angles.shape)).astype(np.float32), labels


def test_text_spells_every_layer_and_weights_have_pytorch_s_shapes():
    spelt, listed = (
        Network((3, 12, 10), 4, each, seed=0) for each in ("8k5s2,8dw,12k1p,9fc", LAYERS)
    )
    assert same_bits(spelt.state_dict(), listed.state_dict())
    shapes = [tuple(each.weight.shape) for each in listed.layers]
    assert shapes == [(8, 4, 5, 5), (8, 1, 3, 3), (12, 8, 1, 1), (9, 12 * 3 * 2)]
    shapes = [tuple(each.weight.shape) for each in Network((3, 30), 4, LAYERS).layers]
    assert shapes == [(8, 4, 5), (8, 1, 3), (12, 8, 1), (9, 12 * 7)]


def test_a_signal_s_layers_are_pytorch_s():
    net, x = Network((3, 30), 4, LAYERS, form="anchored", seed=0).eval(), torch.rand(2, 3, 30)
    torch.nn.init.normal_(net.layers[3].anchors)
    h, (stem, depthwise, pointwise, dense) = x, net.layers
    for layer, apply in (
        (stem, lambda *given: F.conv1d(*given, stride=2, padding=2)),
        (depthwise, lambda *given: F.conv1d(*given, padding=1, groups=8)),
        (pointwise, lambda *given: F.max_pool1d(F.conv1d(*given), 2)),
        (dense, lambda h, *given: F.linear(h.flatten(1), *given)),
    ):
        h = F.batch_norm(h, layer.running_mean, layer.running_var)
        h = apply(h, layer.weight, layer.bias).relu()
    expected = h.square() @ dense.anchors.flatten(1).T / 3
    torch.testing.assert_close(net.goodness(x, backend="cpu")[..., 3], expected)


@pytest.mark.parametrize(
    ("shape", "form"),
    [
        ((3, 12, 10), "embedded"),
        ((3, 30), "anchored"),
        pytest.param((3, 12, 10), "anchored", marks=pytest.mark.exhaustive),
        pytest.param((3, 30), "embedded", marks=pytest.mark.exhaustive),
    ],
)
def test_a_file_and_onnx_keep_the_scores(shape, form, tmp_path):
    net, x = Network(shape, 4, LAYERS, form=form, seed=0), torch.rand(8, *shape)
    dfkernels.Trainer(net, lr=0.01).step(x, torch.arange(8) % 4)
    net.save(tmp_path / "net.safetensors")
    twin = dfkernels.load(tmp_path / "net.safetensors")
    assert same_bits(twin.state_dict(), net.state_dict())
    assert torch.equal(twin.goodness(x), net.goodness(x))
    runtime = pytest.importorskip("onnxruntime")
    net.export(tmp_path / "net.onnx")
    session = runtime.InferenceSession(tmp_path / "net.onnx")
    scores = session.run(None, {session.get_inputs()[0].name: x.numpy()})[0]
    torch.testing.assert_close(torch.from_numpy(scores), net.eval()(x), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"recipe": "fast", "epochs": 3},
        {"recipe": "embedded", "layers": "16k5p,16k5", "epochs": 12},
        {
            "form": "anchored",
            "layers": "16k5s2,16dw,16k1",
            "rule": "df-r",
            "epochs": 12,
            "lr": 0.01,
        },
    ],
)
def test_signals_are_learned(options):
    run = dfkernels.train(tones(), signal=True, val=0.2, progress=False, **options)
    assert run.model.input_shape == (3, 40)
    assert run.accuracy > 0.9


def test_a_network_or_an_option_says_what_three_axes_are():
    data, quick = tones(12), {"epochs": 1, "progress": False}
    with pytest.raises(ValueError, match="signal=True"):
        dfkernels.train(data, layers="4", **quick)
    assert dfkernels.train(data, layers="4", signal=False, **quick).model.input_shape == (1, 3, 40)
    for shape in (3, 40), (1, 3, 40):
        assert (
            dfkernels.train(data, model=Network(shape, 3, "4"), **quick).model.input_shape == shape
        )
    with pytest.raises(ValueError, match="signal"):
        dfkernels.train((np.zeros((6, 3, 8, 8), np.float32), [0, 1] * 3), signal=True, **quick)
    with pytest.raises(ValueError, match="40"):
        Network((3, 40), 3, "4").predict(np.zeros((2, 41, 3), np.float32))


def test_the_command_line_trains_on_signals_and_predicts(tmp_path, capsys):
    x, y = tones()
    np.savez(data := tmp_path / "tones.npz", x=x, y=y, x_test=x[:30], y_test=y[:30])
    flags = (
        "--signal",
        "--recipe",
        "fast",
        "--epochs",
        "3",
        "--layers",
        "16k5p,16k5,16fc",
        "--quiet",
    )
    cli.main(["train", str(data), *flags, "--out", str(tmp_path / "run")])
    model = tmp_path / "run" / "model.safetensors"
    assert dfkernels.evaluate(dfkernels.load(model), data).accuracy > 0.9
    np.save(tmp_path / "x.npy", x[:3])
    capsys.readouterr()
    cli.main(["predict", str(model), str(tmp_path / "x.npy")])
    assert len(capsys.readouterr().out.splitlines()) == 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Conv(8, 4), "odd"),
        (lambda: Conv(8, stride=3), "stride"),
        (lambda: Network((3, 8, 8), 2, "8,6dw"), "depthwise"),
        (lambda: Network((3, 30), 2, "8k3x5"), "one axis"),
        (lambda: Network((3, 8, 8), 2, "8fcp"), "cannot read"),
        (lambda: Network((3, 8, 8), 2, "8fc,8p"), "pool"),
    ],
)
def test_what_no_kernel_covers_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()
