"""Each class is looked at, weighed and held out on its own."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import dfkernels
from dfkernels.data import open_data
from dfkernels.data.inspection import flips

from ..cases import Case, assert_agrees, assert_close

WEIGHTS = (0.5, 3.0, 0.0, 1.0)


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    "case", [Case(), Case(form="anchored", rule="df-r")], ids=["embedded", "anchored"]
)
def test_the_kernels_weigh_as_the_reference_does(case, fused):
    assert_agrees(replace(case, steps=1, more=(("class_weights", WEIGHTS),)), fused)


@pytest.mark.parametrize("given", [{}, {"rule": "bp"}], ids=str)
def test_the_gradient_is_the_weighted_sum_of_the_classes(given):
    net, *data = Case(batch=12).draw()

    def gradients(weights):
        return dfkernels.Trainer(
            net, backend="reference", class_weights=weights, **given
        ).gradients(*data)

    each = [gradients(row) for row in torch.eye(4)]
    assert_close(gradients(None), {name: sum(g[name] for g in each) for name in each[0]})
    expected = {
        name: sum(w * g[name] for w, g in zip(WEIGHTS, each, strict=True)) for name in each[0]
    }
    assert_close(gradients({0: 0.5, 1: 3, 2: 0}), expected)


def test_balanced_weights_are_kept_with_the_run(tmp_path):
    data = torch.rand(12, 4, 4), [0] * 8 + [1] * 3 + [2]
    dfkernels.train(
        data, layers="4", epochs=1, class_weights="balanced", out=tmp_path, progress=False
    )
    assert json.loads((tmp_path / "settings.json").read_text())["options"][
        "class_weights"
    ] == pytest.approx([0.5, 4 / 3, 4])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 2], "2 weights for 4"),
        ({"cat": 1}, "'cat'"),
        ([1, -1, 1, 1], "not negative"),
        ("balanced", "only train"),
        ([0] * 4, "all 0"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        dfkernels.Trainer(Case().draw()[0], class_weights=weights)


def test_recall_and_confusion_count_the_predictions_and_a_missed_class_is_named():
    net, images, _, _ = Case(form="anchored", batch=40).draw()
    net.class_names, labels = list("abcd"), torch.arange(40) % 3
    net.layers[2].offsets.data[1] = -1e3
    predicted = net.predict(images)
    with pytest.warns(UserWarning, match="never or hardly ever predicted: .*'b'"):
        found = dfkernels.evaluate(net, (images, labels))
    assert found.confusion == (F.one_hot(labels, 4).T @ F.one_hot(predicted, 4)).tolist()
    recall = [(predicted[labels == label] == label).double().mean().item() for label in range(3)]
    assert found.recall == [*recall, None]
    assert found.balanced_accuracy == pytest.approx(np.mean(recall))


@pytest.mark.filterwarnings("ignore:.*hardly ever")
def test_a_run_reports_its_classes_and_its_flips(tmp_path, capsys):
    data = torch.rand(30, 4, 4), torch.arange(30) % 3
    with pytest.warns(UserWarning, match="1 class.* no training image.*: 1"):
        run = dfkernels.train(
            (data[0], data[1] // 2 * 2), val=data, layers="4", epochs=1, out=tmp_path
        )
    assert json.loads((tmp_path / "evaluation.json").read_text())["recall"] == run.evaluation.recall
    assert (tmp_path / "confusion.png").read_bytes().startswith(b"\x89PNG")
    shown = capsys.readouterr().err
    assert "not flipped" in shown
    assert f"balanced accuracy {run.evaluation.balanced_accuracy:.2%}" in shown


def test_a_share_takes_alike_from_each_class_and_never_its_last_image():
    def held_out(counts, share):
        labels = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts))
        rest, part = open_data((torch.rand(len(labels), 2, 2), labels))[0].hold_out(share)
        assert sorted([*rest.rows.tolist(), *part.rows.tolist()]) == list(range(len(labels)))
        return part.counts().tolist()

    assert held_out([100, 50, 10], 0.1) == [10, 5, 1]
    assert held_out([2, 2, 1, 5], 0.9) == [1, 1, 0, 4]


@pytest.mark.parametrize("each", [4, 10, 20])
def test_no_pair_of_a_hundred_classes_is_mirrored_by_chance(each):
    images = open_data("fashion-mnist-sample")[0].sample()[0][: 100 * each].clone()
    labels = torch.arange(len(images)) % 100
    for seed in range(5):
        noise = torch.rand(len(labels), 3, 16, 16, generator=torch.Generator().manual_seed(seed))
        assert flips.mirror_twins(noise, labels) is None
    bar = torch.zeros_like(images[0])
    bar[..., 3:6] = 255
    images[labels == 7] = bar + images[:each] // 8 * (bar == 0)
    images[labels == 8] = (bar + images[each : 2 * each] // 8 * (bar == 0)).flip(3)
    assert flips.mirror_twins(images, labels) == (7, 8)


def test_a_small_pair_of_mirrored_classes_stops_the_flips():
    images, labels = open_data("fashion-mnist-sample")[0].sample()
    turned = torch.rand(len(labels), generator=torch.Generator().manual_seed(0)) < 0.5
    images = torch.where(turned[:, None, None, None], images.flip(3), images)
    assert flips.mirror_keeps_class(images, labels)
    labels = torch.where(turned & (labels == 7), 10, labels)  # sneakers that point the other way
    assert flips.mirror_twins(images, labels) == (7, 10)
    assert not flips.mirror_keeps_class(images, labels)
    with pytest.raises(ValueError, match="turn the classes 7 and 10 into each other"):
        dfkernels.train(
            (images, labels), layers="4p", form="anchored", epochs=1, flip=True, progress=False
        )


@pytest.mark.filterwarnings("ignore")
def test_many_classes_have_a_confusion_matrix_without_its_zeros(tmp_path, monkeypatch):
    data = torch.rand(30, 1, 4, 4), torch.arange(30) % 5
    net = dfkernels.Network((1, 4, 4), 7, "4")
    dense = dfkernels.evaluate(net, data)
    monkeypatch.setattr("dfkernels.confusion.MOST_LISTED", 3)
    monkeypatch.setattr("dfkernels.plots.MOST_CELLS", 3)
    monkeypatch.setattr("dfkernels.plots.MOST_NAMES", 3)
    sparse = dfkernels.evaluate(net, data)
    assert (sparse.confusion, sparse.recall) == (dense.confusion, dense.recall)
    assert sparse.confusion[-1].counts == {}
    assert [row[-3:] for row in sparse.confusion] == [row[-3:] for row in dense.confusion]
    run = dfkernels.train(data, val=data, model=net, out=tmp_path, epochs=1, progress=False)
    saved = json.loads((tmp_path / "evaluation.json").read_text())["confusion"]
    assert [[row.get(str(k), 0) for k in range(7)] for row in saved] == run.evaluation.confusion


@pytest.mark.filterwarnings("ignore")
def test_init_takes_data_of_one_new_class():
    old = dfkernels.Network((1, 4, 4), 2, "4,4", form="anchored")
    data = torch.rand(8, 1, 4, 4), [2] * 8
    net = dfkernels.train(data, init=old, freeze=1, allow="forgetting", progress=False).model
    assert net.predict(data[0]).tolist() == data[1]
