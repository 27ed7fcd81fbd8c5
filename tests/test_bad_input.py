"""Bad input gets an error that names the cause, before any kernel runs."""

import pytest
import torch

import dfkernels
from dfkernels.backends.cpu.call import NativeCall

X, Y = torch.rand(6, 1, 8, 8), torch.tensor([0, 1, 2, 0, 1, 2])


@pytest.fixture(autouse=True)
def no_kernel_runs(monkeypatch):
    monkeypatch.setattr(NativeCall, "__call__", lambda _: pytest.fail("a kernel ran"))


def with_pixel(value):
    images = X.clone()
    images[4, 0, 1, 2] = value
    return images


BAD_DATA = [
    (X, Y - 1, "labels are out of range: found -1"),
    (X, Y + 1, "labels are out of range: found 3, expected 0 to 2"),
    (X, Y[:5], "6 images but 5 labels"),
    (X, Y / 2, "labels must be integers, or floats that are whole: found 0.5"),
    (X, 1 - torch.eye(3, dtype=torch.int64)[Y], r"labels must have shape \(B,\)"),
    (with_pixel(torch.nan), Y, "image 4 has a NaN pixel"),
    (with_pixel(-torch.inf), Y, "image 4 has an infinite pixel"),
    (with_pixel(1e30), Y, "image 4 has a pixel of size 1e.30"),
    (X[:0], Y[:0], "no images"),
    (X.long() - 1, Y, "pixels must go from 0 to 255, found -1"),
    (X.flatten(1)[:, 1:], Y, r"\(6, 63\)"),
    ([[1.0], [1.0, 2.0]], Y, "images must be a tensor or an array of numbers"),
]


@pytest.mark.parametrize(("images", "labels", "message"), BAD_DATA)
def test_bad_data(images, labels, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dfkernels.train((images, labels), num_classes=3, layers="4")
    with pytest.raises((ValueError, TypeError), match=message):
        dfkernels.Trainer(dfkernels.Network((1, 8, 8), 3, "4"), backend="cpu").step(images, labels)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": (X, Y * 0)}, "only one class"),
        ({"val": 1.0}, "val=1.0 must be a share"),
        ({"crop": 8}, "out of view"),
        ({"image_size": 4}, "Only image files are resized"),
        ({"recipe": "cifar"}, "unknown recipe"),
        ({"callbacks": [3]}, "each callback must be"),
        ({"loss": "hinge"}, "unknown loss"),
        ({"data": X}, "data must be a name, a path"),
        ({"data": "fashon-mnist"}, "neither a path that exists nor one of the names"),
        ({"val": (X, Y + 1)}, "validation labels are out of range"),
        ({"val": (X[..., :7], Y)}, r"takes a batch of \(C, H, W\) = \(1, 8, 8\)"),
        ({"layers": "4p,4p,4p,4p"}, "more pools than 8x8 images allow: layer 3"),
        ({"layers": "4,,4"}, "cannot read ''"),
        ({"layers": "0"}, "cannot read '0'"),
        ({"layers": [4]}, "layers must be text"),
        ({"epoch": 1}, "unknown option 'epoch': did you mean 'epochs'"),
        ({"zzz": 1}, "unknown option 'zzz': choose from"),
        ({"epochs": 0}, "epochs must be at least 1"),
        ({"batch_size": 2.5}, "batch_size must be an integer"),
        ({"rule": "dfo"}, "unknown rule 'dfo': choose from df-o, df-r"),
        ({"backend": "cuda"}, "unknown backend 'cuda'"),
        ({"norm": "batch"}, "unknown norm"),
        ({"precision": "fp8"}, "unknown precision"),
        ({"precision": "fp16", "backend": "cpu"}, "needs the 'triton' back end"),
        ({"window": 0}, "window must be at least 1"),
        ({"negatives": True}, "negatives must be an integer"),
        ({"group_size": 0}, "group_size must be at least 1"),
        ({"lr": float("nan")}, "lr must be finite"),
        ({"margin": -1}, "margin must be finite and not negative"),
    ],
)
def test_bad_arguments_of_train(arguments, message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        dfkernels.train(**{"data": (X, Y), "layers": "4"} | arguments)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (Y[:, None], "wrong_labels of image 0 hold its true label"),
        (Y[:, None] + 1, "wrong_labels are out of range"),
        ((Y + 1) % 3, r"wrong_labels must have shape \(B, N\)"),
        (Y[:, None][:, :0], "wrong_labels is empty"),
    ],
)
def test_bad_wrong_labels(wrong, message):
    with pytest.raises(ValueError, match=message):
        dfkernels.Trainer(dfkernels.Network((1, 8, 8), 3, "4"), backend="cpu").gradients(
            X, Y, wrong
        )


def test_bad_networks():
    with pytest.raises(ValueError, match="at least 2 classes"):
        dfkernels.Network((1, 8, 8), 1)
    with pytest.raises(ValueError, match="input_shape must be"):
        dfkernels.Network((8,), 3)
    with pytest.raises(ValueError, match="decode_layers must name layers from 0 to 0"):
        dfkernels.Network((1, 8, 8), 3, "4", decode_layers=[1])
    net = dfkernels.Network((1, 8, 8), 3, "4,4")
    with pytest.raises(ValueError, match="NaN"):
        net.predict(with_pixel(torch.nan))
    with pytest.raises(ValueError, match="cascade's depth must be under"):
        net.predict(X, cascade=(2, 1))
    net.layers[1].bias.data = torch.zeros(3)
    with pytest.raises(TypeError, match=r"layers.1.bias is torch.float32 \(3,\)"):
        net.predict(X)
    with pytest.raises(TypeError, match=r"embedding is torch\.float64"):
        net.double().predict(X)
