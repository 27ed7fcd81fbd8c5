"""The fast recipe's rule, and the tricks that it uses."""

import pytest
import torch

import dfkernels
from dfkernels.data import open_data
from dfkernels.data.augment import alternate_flips
from dfkernels.data.published.catalogue import SAMPLE
from dfkernels.data.splits.base import ArraySplit
from dfkernels.runner import fast, recipes
from dfkernels.runner.settings import resolve

from ..cases import Case, assert_close, same_bits


def chosen(data, **given):
    return resolve(given, "fast", data)


@pytest.mark.parametrize("given", [{}, {"epochs": 1}, {"epochs": 500}, {"layers": "8" + ",8" * 12}])
@pytest.mark.parametrize(("count", "side"), [(2, 1), (300, 7), (60_000, 28), (40, 224)])
def test_it_stays_local_at_any_size(count, side, given):
    images = torch.zeros(1, 1, side, side + 3, dtype=torch.uint8).expand(count, -1, -1, -1)
    data = ArraySplit(images, torch.arange(count) % 2)
    settings, options = chosen(data, **given)
    shape = {"form": settings.form, "block_size": settings.block_size}
    with torch.device("meta"):
        architecture = dfkernels.Network(data.input_shape, 2, settings.layers, **shape).architecture
    assert len(architecture.blocks) >= 2
    assert options.window_in(architecture) <= 5
    assert all(getattr(settings, name) == value for name, value in given.items())


@pytest.mark.parametrize(
    ("side", "epochs", "layers"),
    [
        (32, 2, "16p,48p,48,96p,96"),
        (28, 2, "16p,48p,48,48,48"),
        (64, 2, "16p,16p,48p,48,96p,96"),
        (32, 4, "16,32p,32,64p,64,128p,128"),
        (32, 7, "16,48p,48,96p,96,192p,192"),
        (28, 12, "16,64p,64,128p,128,128,128"),
        (64, 4, "16p,32p,32,64p,64,128p,128"),
    ],
)
def test_a_longer_run_gets_a_larger_network(side, epochs, layers):
    images = torch.zeros(1, 1, side, side, dtype=torch.uint8).expand(50_000, -1, -1, -1)
    data = ArraySplit(images, torch.arange(50_000) % 2)
    assert chosen(data, epochs=epochs, flip=False)[0].layers == layers


@pytest.mark.parametrize(
    "given",
    [{"block_size": (3, 3)}, {"window": 4}, {"whiten": False}, {"freeze": 0}, {"rule": "df-r"}],
    ids=str,
)
def test_the_whitening_layer_yields_to_settings_that_count_on_six_layers(given):
    images = torch.zeros(1, 3, 32, 32, dtype=torch.uint8).expand(50_000, -1, -1, -1)
    data = ArraySplit(images, torch.arange(50_000) % 2)
    settings, options = chosen(data, flip=False)
    assert (settings.layers, settings.whiten, options.freeze) == (
        "32,32p,32,64p,64,128p,128",
        True,
        1,
    )
    settings, options = chosen(data, flip=False, **given)
    assert (settings.layers, settings.whiten, options.freeze) == (
        "32p,32,64p,64,128p,128",
        False,
        0,
    )


def test_a_run_with_the_whitening_layer_keeps_it_fixed_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(fast, "IMAGES_SEEN", 640)
    sample, weights = open_data("fashion-mnist-sample")[0], []
    data = sample.images[:320], sample.labels[:320]

    class Halt(dfkernels.callbacks.Callback):
        def on_epoch(self, net, history):
            weights.append([layer.weight.detach().clone() for layer in net.layers[:2]])
            if len(weights) == 4:
                raise KeyboardInterrupt

    given = {"recipe": "fast", "crop": 2, "callbacks": [Halt()], "progress": False}
    whole = dfkernels.train(data, **given).model
    assert whole.architecture.blocks == (5, 2)
    assert [torch.equal(*pair) for pair in zip(*weights, strict=True)] == [True, False]
    with pytest.raises(KeyboardInterrupt):
        dfkernels.train(data, out=tmp_path, **given)
    resumed = dfkernels.resume(tmp_path, data, callbacks=[], progress=False).model
    assert same_bits(resumed.state_dict(), whole.state_dict())
    padded = dfkernels.train(data, **given | {"crop_padding": "zeros", "callbacks": []}).model
    assert not same_bits(padded.state_dict(), whole.state_dict())


def test_it_flips_only_where_a_mirror_image_keeps_its_class():
    data = open_data("fashion-mnist-sample")[0]
    images, labels = data.images[:600], data.labels[:600] % 2
    either_way = torch.where(
        torch.arange(600)[:, None, None, None] % 2 == 0, images, images.flip(3)
    )
    shoes = data.images[data.labels == 9]  # which all point left
    b_and_d = ArraySplit(torch.cat([shoes[:300], shoes[300:].flip(3)]), torch.arange(600) // 300)
    assert chosen(ArraySplit(either_way, labels))[0].flip == "alternate"
    assert (chosen(b_and_d)[0].flip, chosen(b_and_d)[0].mirror) == (False, False)


def test_alternate_flips_show_each_image_both_ways_in_two_epochs():
    first, second = (alternate_flips(1000, 5, epoch) for epoch in (1, 2))
    assert (first ^ second).all()
    assert 400 < first.sum() < 600


@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_a_mirrored_network_scores_both_views_and_is_saved_so(form, tmp_path):
    net, images, *_ = Case(form=form, block_size=2).draw()
    expected = (net.goodness(images) + net.goodness(images.flip(3))) / 2
    net.mirror = True
    net.save(tmp_path / "net")
    net = dfkernels.load(tmp_path / "net")
    assert_close(
        {"g": net.goodness(images), "s": net(images)}, {"g": expected, "s": expected[..., 1]}
    )
    assert torch.equal(net.predict(images), expected[..., 1].argmax(dim=1))


def test_it_learns_the_sample_and_its_run_resumes(tmp_path):
    run = dfkernels.train(recipe="fast", epochs=1, out=tmp_path, progress=False)
    assert (run.backend, run.model.form) == ("cpu", "anchored")
    assert run.accuracy > 0.83
    assert dfkernels.resume(tmp_path).accuracy == run.accuracy


@pytest.mark.parametrize("form", ["embedded", "anchored"])
@pytest.mark.parametrize("recipe", recipes.NAMES)
def test_each_recipe_yields_to_the_user_and_says_if_it_was_never_run(recipe, form, recwarn):
    _, images, labels, _ = Case().draw()
    given = {"form": form, "layers": "3,3", "epochs": 1, "crop": 0, "image_size": (5, 7)}
    run = dfkernels.train((images, labels), recipe=recipe, progress=False, **given)
    assert (run.model.form, len(run.model.layers), len(run.history)) == (form, 2, 1)
    only_embedded = recipe == "imagenette" or recipe.endswith("-feedback")
    untried = recipe in ("svhn", "paper") or (only_embedded and form == "anchored")
    assert any("never been run" in str(each.message) for each in recwarn) == untried


@pytest.mark.parametrize(("flip", "crop"), [(False, 2), (True, 3)])
def test_the_paper_s_recipe_has_ten_layers_and_every_row_and_fits_the_data(flip, crop, monkeypatch):
    monkeypatch.setattr(recipes, "may_flip", lambda _: flip)
    settings, options = resolve({}, "paper", open_data(SAMPLE)[0])
    assert (settings.layers.count(",") + 1, settings.block_size, options.cascade) == (10, 1, None)
    assert (bool(settings.flip), settings.mirror, settings.crop) == (flip, flip, crop)
