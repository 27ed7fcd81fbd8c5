"""Real images are learned."""

import json

import pytest
import torch

import dfkernels
from dfkernels.data import open_data
from dfkernels.data.published.catalogue import SAMPLE
from dfkernels.runner import fast


@pytest.mark.parametrize("rule", ["df-o", "df-r"])
def test_one_epoch_of_the_sample(rule):
    run = dfkernels.train(layers="16p,16p,32", epochs=1, rule=rule, backend="cpu", progress=False)
    assert run.backend == "cpu"
    assert run.accuracy > 0.65
    test = open_data(SAMPLE)[1]
    correct = run.model.predict(test.images, precision="auto") == test.labels
    assert run.accuracy == pytest.approx(float(correct.double().mean()))


def test_the_fast_recipe_behind_its_whitening_layer(monkeypatch, tmp_path):
    monkeypatch.setattr(fast, "IMAGES_SEEN", len(open_data(SAMPLE)[0].labels))  # as in a full run
    run = dfkernels.train(recipe="fast", epochs=1, out=tmp_path, progress=False)
    saved = json.loads((tmp_path / "settings.json").read_text())
    assert (saved["settings"]["whiten"], saved["options"]["freeze"]) == (True, 1)
    assert run.accuracy > 0.83


@pytest.mark.exhaustive
def test_the_ramp_saves_hard_data_from_collapse():
    training, test = open_data(SAMPLE)
    labels = training.labels.clone()
    labels[::3], labels[1::3] = labels[::3].roll(1), labels[1::3].roll(1)  # two thirds are random
    data, val = (training.images, labels), (test.images, test.labels)
    settings = {"layers": "16p,16p,16", "epochs": 2, "lr": 1e-2, "progress": False}
    ramped, plain = (dfkernels.train(data, val=val, ramp=ramp, **settings) for ramp in (1, 0))
    assert ramped.accuracy > 0.5 > plain.accuracy


@pytest.mark.sweep(1)
def test_the_loss_curve_follows_the_reference(fused):
    training = open_data(SAMPLE)[0]
    images = training.images[:160, :, 1::2, 1::2]  # half the size, for the interpreter's sake
    # On a plain ground a pool's inputs tie, and NumPy's products round by their place in a tile.
    images = images / 255 + 0.05 * torch.rand(
        images.shape, generator=torch.Generator().manual_seed(0)
    )

    def curve(backend):
        net = dfkernels.Network((1, 14, 14), 10, "8p,8", seed=0)
        options = {"negatives": 3, "lr": 1e-2, "embedding_lr_scale": 1}
        trainer = dfkernels.Trainer(net, backend=backend, **options)
        batches = zip(images.split(16), training.labels[:160].split(16), strict=True)
        return torch.stack([trainer.step(*batch).loss.cpu() for batch in batches])

    found, expected = curve(fused), curve("reference")
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)
    assert expected[-3:].mean() < 0.97 * expected[0].mean()
