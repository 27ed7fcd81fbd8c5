"""What would be silently wrong: classes, pixels, order and statistics, from any source."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

import dfkernels
from dfkernels.data import open_data
from dfkernels.data.splits.base import BatchOrder

from ..cases import assert_close, same_bits

pytestmark = pytest.mark.filterwarnings("error:(?!.*interpreter)")

Y = np.arange(96) % 3
X = np.random.default_rng(0).integers(60, size=(96, 6, 6), dtype=np.uint8)
X[np.arange(96), 2 * Y] += 190  # a line that tells the class


def train(data, **options):
    settings = {"layers": "8", "form": "anchored", "epochs": 3, "batch_size": 16, "progress": False}
    return dfkernels.train(data, **settings | options)


@pytest.mark.parametrize(
    "options", [{}, {"backend": "reference"}, {"form": "embedded", "rule": "bp"}]
)
def test_a_finished_or_saved_network_has_the_statistics_of_its_data(tmp_path, options):
    dim, saved = X // 16, []

    class Look(dfkernels.callbacks.Callback):
        def on_step(self, step, result):
            if step == 3:
                saved.append(dfkernels.load(tmp_path))

    more = {"out": tmp_path, "checkpoint_seconds": 0, "callbacks": [Look()]}
    for net in (train((dim, Y), epochs=1, **more, **options).model, *saved):
        staged = net.stage(torch.tensor(dim[:, None])).numpy()
        assert float(net.layers[0].running_var[0]) == pytest.approx(staged.var(), rel=0.02)


def test_calibrated_statistics_give_the_goodness_that_a_step_sees(backend):
    net = dfkernels.Network((1, 6, 6), 3, "4p,5", seed=0)
    trainer = dfkernels.Trainer(net, backend=backend, group_size=None, lr=0)
    trainer.calibrate(X[:48], Y[:48])
    found = net.goodness(X[:48], backend="reference")[torch.arange(48), Y[:48]]
    seen = trainer.step(X[:48], Y[:48]).goodness[:, 0]
    assert_close({"g": found}, {"g": seen}, 5e-3)  # the running variance is the unbiased one


def test_spellings_of_a_class_are_joined_or_kept_as_asked():
    labels = ["cat", "CAT", "cat", "3", "3.000000", "3", "a", "A"]
    with pytest.raises(ValueError, match="'CAT' and 'cat' could be one class or several"):
        open_data((X[:8], labels))
    assert open_data((X[:2], ["CO", "Co"]), spellings="keep")[0].names == ["CO", "Co"]
    assert open_data((X[:3], ["3", "3.0", "3 "]))[0].names == ["3"]
    split = open_data((X[:8], labels), spellings="join")[0]
    assert [split.names[y] for y in split.labels] == [*["cat"] * 3, *["3"] * 3, "a", "A"]
    net = train((X, np.array(["ant", "bee", "cow"])[Y])).model
    assert dfkernels.evaluate(net, (X, np.array(["Ant", "BEE", "cow "])[Y])).accuracy == 1


def test_another_scale_is_refused_in_predicting_and_in_validating():
    plain, wide = train((X, Y)).model, train((X / 1.0, Y)).model
    assert torch.equal(plain.predict(X), plain.predict(X / 255))
    standard = (X - X.mean()) / X.std()
    for net, images in (
        (plain, X / 1.0),
        (plain, standard),
        (plain, X / 255**2),
        (wide, X),
        (wide, standard),
    ):
        for some in images, images[:1]:
            with pytest.raises(ValueError, match="another scale"):
                net.predict(some)
    wide.allow = "scale"
    assert wide.predict(X).shape == Y.shape
    with pytest.raises(ValueError, match="held-out data is on another scale"):
        train((X, Y), val=(standard, Y))


@pytest.mark.parametrize("kind", ["uint8", "int64", "bool", "items", "files"])
def test_pixels_of_0_and_1_are_black_and_white(tmp_path, kind):
    order = Y.argsort(kind="stable")
    bits, labels = (X > 100).astype(np.uint8)[order], Y[order]
    data = list(zip(bits, labels, strict=True))
    if kind == "files":
        for number, (image, label) in enumerate(data):
            (tmp_path / str(label)).mkdir(exist_ok=True)
            Image.fromarray(image).save(tmp_path / str(label) / f"{number:02}.png")
    data = {"items": data, "files": tmp_path}.get(kind) or (bits.astype(kind), labels)
    found, expected = train(data).model, train((bits * 255, labels)).model
    assert same_bits(found.state_dict(), expected.state_dict())
    found.save(tmp_path / "net")
    given = bits.astype(bool) if kind == "bool" else bits
    assert torch.equal(
        dfkernels.load(tmp_path / "net").goodness(given), expected.goodness(bits * 255)
    )


def test_a_dataset_s_pictures_are_read_as_files_are():
    colours = np.uint8([[[200, 0, 0], [0, 90, 0]], [[0, 0, 50], [9, 9, 9]]])
    strokes = np.dstack([np.full((2, 2, 3), 255, np.uint8), np.uint8([[255, 0], [0, 51]])])
    pictures = (
        Image.fromarray(colours).quantize(4),
        Image.fromarray(strokes),
        Image.new("1", (5, 5), 1),
    )
    images, _ = next(
        open_data(list(zip(pictures, range(3), strict=True)), size=(2, 2))[0].batches(BatchOrder(3))
    )
    found = (255 * images).round().permute(0, 2, 3, 1).numpy()
    assert found[0].tolist() == colours.tolist()
    assert found[1, ..., 0].tolist() == [[255, 0], [0, 51]]  # white strokes are laid on black
    assert (found[2] == 255).all()


def test_blank_images_and_class_order_are_refused_before_the_first_step():
    def first_step(*_):
        pytest.fail("it began to train")

    order = Y.argsort()
    ordered = TensorDataset(torch.tensor(X[order]), torch.tensor(Y[order]))
    stop = type("Stop", (dfkernels.callbacks.Callback,), {"on_step": first_step})()
    for data, message in ((DataLoader(ordered, 16), "shuffle=True"), ((X * 0, Y), "identical")):
        with pytest.raises(ValueError, match=message):
            train(data, callbacks=[stop])
    with pytest.warns(UserWarning, match="copies"):
        run = train(DataLoader(ordered, 16, shuffle=True), val=DataLoader(ordered, 16))
    assert run.accuracy == 1


def test_a_sampler_may_miss_a_rare_class_at_first():
    labels = torch.tensor([*Y[:-1] % 2, 2])
    weights = torch.ones(96).index_fill(0, torch.tensor(95), 1e-9)
    loader = DataLoader(
        TensorDataset(torch.tensor(X), labels), 16, sampler=WeightedRandomSampler(weights, 96)
    )
    assert train(loader, epochs=1).model.class_names == (0, 1, 2)
