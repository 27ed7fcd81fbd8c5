"""Every way of asking for a prediction gives the same answer."""

import gc
import json
import weakref

import numpy as np
import pytest
import torch
from PIL import Image

import dfkernels
from dfkernels.cli import main
from dfkernels.method import temperature

from ..cases import Case

GENERATOR = torch.Generator().manual_seed(0)
LABELS = torch.arange(60) % 3
IMAGES = (
    (torch.rand(3, 8, 8, generator=GENERATOR)[LABELS] + torch.rand(60, 8, 8, generator=GENERATOR))
    * 127
).byte()


def train(images=IMAGES, **more):
    return dfkernels.train((images, LABELS), layers="8p,8", epochs=4, progress=False, **more)


@pytest.fixture(scope="module")
def net():
    return train(val=0.3).model


def test_files_folders_and_pillow_images(net, tmp_path):
    pictures = [Image.fromarray(each.numpy()).convert("RGB") for each in IMAGES[:9]]
    paths = [tmp_path / f"{index}.png" for index in range(9)]
    for picture, path in zip(pictures, paths, strict=True):
        picture.save(path)
    expected = net.predict_proba(IMAGES[:9])
    for given in (
        paths,
        np.array(list(map(str, paths))),
        tmp_path,
        pictures,
        [*paths[:4], *pictures[4:]],
    ):
        torch.testing.assert_close(net.predict_proba(given), expected)
        assert torch.equal(net(given).argmax(dim=1), net.predict(given))
    assert (
        net.predict(paths[4]) == net.predict(pictures[4].resize((40, 40))) == expected[4].argmax()
    )
    with pytest.raises(FileNotFoundError, match=r"gone\.png"):
        net.predict([paths[0], tmp_path / "gone.png"])


@pytest.mark.filterwarnings("ignore:.*trained on pixels")
@pytest.mark.parametrize(
    "given", [{}, {"form": "anchored", "mirror": True}, {"rule": "bp"}], ids=str
)
def test_calling_predicting_and_the_export_agree_on_pixels_of_0_and_1(given, tmp_path):
    binary = (IMAGES > 127).byte()
    net = train(binary, **given).model
    expected = net(binary.float()[:, None])
    mixed = torch.cat([binary[:30], 255 * binary[30:]])
    for images in (
        binary,
        binary.bool(),
        binary.long().numpy(),
        binary.flatten(1),
        mixed,
        mixed[..., None] / 255,
    ):
        torch.testing.assert_close(net(images), expected)
        assert torch.equal(net.predict(images), expected.argmax(dim=1))
    if not given:
        runtime = pytest.importorskip("onnxruntime")
        net.export(tmp_path / "net.onnx")
        (scores,) = runtime.InferenceSession(tmp_path / "net.onnx").run(
            None, {"images": (mixed[:, None] / 255).numpy()}
        )
        torch.testing.assert_close(torch.tensor(scores), expected, rtol=1e-4, atol=1e-5)


def test_the_temperature_that_made_the_labels_is_found():
    scores = torch.randn(20000, 5, generator=GENERATOR)
    labels = torch.multinomial((scores / 0.3).softmax(dim=1), 1, generator=GENERATOR)[:, 0]
    sums = sum(map(temperature.sums, scores.split(999), labels.split(999)))
    assert temperature.best_temperature(sums, len(labels)) == pytest.approx(0.3, rel=0.06)


def test_probabilities_use_the_run_s_temperature_and_keep_it(net, tmp_path):
    torch.testing.assert_close(
        net.predict_proba(IMAGES),
        (net(IMAGES) / net.temperature).softmax(dim=1),
        rtol=1e-3,
        atol=1e-4,
    )
    net.save(tmp_path / "net")
    loaded = dfkernels.load(tmp_path / "net")
    assert loaded.temperature == net.temperature
    loaded.decode_layers = [0]
    assert loaded.temperature is None


def test_features_are_what_the_goodness_is_taken_of():
    net, images, labels, _ = Case(block_size=(2, 1)).draw()
    goodness = net.goodness(images)
    found = net.features(images, 0, labels=labels).square().mean(dim=(1, 2, 3))
    torch.testing.assert_close(found, goodness[range(len(labels)), labels, 0])
    assert torch.equal(net.features(images), net.features(images, 1, labels=net.predict(images)))
    with pytest.raises(ValueError, match="block must be under"):
        net.features(images, 2)


def test_the_command_line_gives_the_likeliest_classes(net, tmp_path, capsys):
    net.save(tmp_path / "net")
    np.save(tmp_path / "new.npy", IMAGES[:1])
    assert not main(
        ["predict", str(tmp_path / "net"), str(tmp_path / "new.npy"), "--top", "2", "--json"]
    )
    rows = json.loads(capsys.readouterr().out)["predictions"]
    best = net.predict_proba(IMAGES[:1])[0].topk(2)
    assert [row["class"] for row in rows] == best.indices.tolist()
    assert [row["probability"] for row in rows] == pytest.approx(best.values.tolist(), abs=1e-6)


@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_one_image_at_a_time_follows_every_change_and_keeps_no_network_alive(form):
    net, images, labels, _ = Case(form=form, batch=20).draw()
    weight = weakref.ref(net.layers[0].weight)
    other = Case(form=form).draw(seed=1)[0].state_dict()
    for change in (
        lambda: dfkernels.Trainer(net, lr=0.3).step(images, labels),
        lambda: net.layers[1].running_mean.add_(2),
        lambda: setattr(net, "decode_layers", [0]),
        lambda: net.load_state_dict(other, assign=True),
    ):
        with torch.inference_mode():
            net.predict(images[:1])
        net.predict(images[:1])
        change()
        assert torch.cat([net.predict(each[None]) for each in images]).equal(net.predict(images))
    gc.collect()
    assert weight() is None
