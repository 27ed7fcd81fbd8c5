"""Signals and features give the same result in any units, types and layouts."""

import json

import numpy as np
import pytest
import torch

import dfkernels
from dfkernels.data import open_data
from dfkernels.data.splits import base
from dfkernels.method.step_options import Options

pytestmark = pytest.mark.filterwarnings("error:(?!.*interpreter)")
QUICK = {"form": "anchored", "epochs": 4, "batch_size": 32, "progress": False}
KINDS = {"signals": {"signal": True, "layers": "16k5p,16k5"}, "features": {"features": True}}


def draw(kind, rows=600):
    """Only channel 0 tells the class: by its frequency, or by its value."""
    random = np.random.default_rng(0)
    labels = random.integers(3, size=rows)
    values = random.normal(size=(rows, 3, 48) if kind == "signals" else (rows, 8))
    if kind == "signals":
        phase = np.arange(48) * (0.3 + 0.5 * labels[:, None]) + 6 * random.random((rows, 1))
        values[:, 0] = np.sin(phase) + 0.3 * values[:, 0]
    else:
        values[:, 0] = labels + 0.15 * values[:, 0]
    return values.astype(np.float32), labels


def train(kind, values, labels, **more):
    held_out = values[400:], labels[400:]
    return dfkernels.train((values[:400], labels[:400]), val=held_out, **QUICK | KINDS[kind] | more)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_a_scale_and_an_offset_of_any_channel_change_nothing(kind, seed):
    values, labels = draw(kind)
    random, shape = np.random.default_rng(seed), values.shape[1:2] + (1,) * (values.ndim - 2)
    scales = 10 ** random.uniform(-6, 6, shape)
    scales[0] = (1e-6, 1e6, 1e-3, 1)[seed]
    # An offset of 1e4 times the spread leaves float32 three digits for the rest.
    offsets = scales * random.choice([-1, 1], shape) * 10 ** random.uniform(0, 4, shape)
    more = {"crop": 4} if kind == "signals" else {}
    plain, moved = (train(kind, x, labels, **more) for x in (values, values * scales + offsets))
    assert plain.accuracy > 0.95
    assert moved.accuracy == pytest.approx(plain.accuracy, abs=0.02)


@pytest.mark.parametrize("rows", [1, 40])
@pytest.mark.parametrize("kind", KINDS)
def test_a_logger_s_mark_for_a_missing_value_is_bounded(kind, rows):
    values, labels = draw(kind)
    values.reshape(600, -1)[:rows, 0] = -9999
    run = train(kind, values, labels, epochs=12)
    assert run.accuracy > 0.93
    assert run.model.predict_proba(values[:1]).isfinite().all()


def test_a_narrow_spike_is_no_outlier_if_most_rows_have_one():
    values, labels = draw("signals")
    values[:, 0] = 0.01 * values[:, 1]
    values[:, 0, 20] += 1 + labels
    assert train("signals", values, labels, epochs=12).accuracy > 0.95


@pytest.mark.parametrize("ones", [0, 1])
def test_a_column_that_was_constant_or_nearly_so_decides_nothing(ones):
    values, labels = draw("features")
    values[:, 7] = 0
    values[:ones, 7] = 1
    net = train("features", values, labels).model
    values[:, 7] = 1
    answers = torch.cat([net.predict(row[None]) for row in values[400:]])
    assert (answers.numpy() == labels[400:]).mean() > (0.6 if ones else 0.95)


@pytest.mark.parametrize("kind", KINDS)
def test_the_stage_is_in_every_way_in_and_every_way_to_keep_a_network(kind, tmp_path):
    values, labels = draw(kind)
    whole = np.rint(100 + 20 * values)
    net = train(kind, whole.astype(np.uint8), labels).model
    expected = net.predict_proba(whole[:20])
    assert (expected.argmax(dim=1).numpy() == labels[:20]).mean() > 0.9
    net.save(tmp_path / "net")
    twin = dfkernels.Network(net.input_shape, 3, net.architecture.text, form="anchored")
    twin.load_state_dict(net.state_dict())
    twin.temperature = net.temperature
    for each in net, twin, dfkernels.load(tmp_path / "net"):
        for dtype in np.uint8, np.int16, np.uint16, np.int64:
            assert torch.equal(each.predict_proba(whole[:20].astype(dtype)), expected)
    scores = net(torch.tensor(whole[:20]))
    torch.testing.assert_close(net.goodness(whole[:20], backend="reference")[..., 1], scores)
    torch.testing.assert_close((scores / net.temperature).softmax(dim=1), expected)
    runtime = pytest.importorskip("onnxruntime")
    net.export(tmp_path / "net.onnx")
    given = {"images": whole[:20].reshape(20, *net.input_shape)}
    (found,) = runtime.InferenceSession(tmp_path / "net.onnx").run(None, given)
    torch.testing.assert_close(torch.tensor(found), scores, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("backend", ["cpu", "triton", "reference"])
def test_a_step_takes_its_input_through_the_stage(backend):
    values, labels = (each[:8] for each in draw("signals"))
    results = []
    for scale in 1, 1e-6:
        net = dfkernels.Network((3, 48), 3, "4k5p", form="anchored", seed=0)
        dfkernels.Trainer(net, backend=backend).step(scale * (values + 5), labels)
        results.append(net.layers[0].anchors)
    assert (results[0].sign() == results[1].sign()).float().mean() > 0.98
    assert results[0].any()


@pytest.mark.parametrize("factor", [1e3, 1e-3])
def test_one_channel_in_other_units_is_refused(factor):
    values, labels = draw("signals")
    net = train("signals", values, labels, epochs=2).model
    values[:, 1] *= factor
    with pytest.raises(ValueError, match="another scale"):
        net.predict(values)


def test_a_model_still_predicts_after_its_run_is_refused():
    values, labels = draw("features")
    net = train("features", values, labels).model
    before = net.predict(values)
    with pytest.raises(ValueError, match="another scale"):
        dfkernels.train((values + 0.5, labels), model=net, val=(values * 1e4, labels))
    assert (net.predict(values) == before).float().mean() > 0.95


@pytest.mark.parametrize("as_stream", [False, True])
def test_one_grey_image_outside_the_sample_makes_the_data_grey(as_stream):
    images = torch.randint(2, (3000, 1, 8, 8), dtype=torch.uint8)
    labels = torch.arange(3000) % 2
    last = np.random.default_rng(base.SAMPLE_SEED).random(3000).argmax()

    def is_binary():
        data = images, labels
        return open_data(torch.utils.data.TensorDataset(*data) if as_stream else data)[0].binary

    assert is_binary()
    images[last, 0, 0, 0] = 200
    assert not is_binary()


def test_axes_that_could_be_read_two_ways_are_settled_by_an_option():
    values, labels = draw("signals")
    with pytest.raises(ValueError, match="channel_order='interleaved'"):
        train("signals", values.swapaxes(1, 2), labels)
    run = train("signals", values.swapaxes(1, 2), labels, channel_order="interleaved")
    assert run.history[-1]["loss"] == train("signals", values, labels).history[-1]["loss"]
    assert torch.equal(run.model.predict(values.swapaxes(1, 2)), run.model.predict(values))


@pytest.mark.parametrize("place", [0, -1])
@pytest.mark.parametrize("kind", KINDS)
def test_a_table_of_numbers(kind, place, tmp_path):
    values, labels = draw(kind)
    values = values[:, 0] if kind == "signals" else values
    columns = [labels + 1, values] if place == 0 else [values, labels + 1]
    np.savetxt(tmp_path / "a_TRAIN.tsv", np.column_stack(columns), delimiter="\t")
    run = dfkernels.train(tmp_path / "a_TRAIN.tsv", val=0.3, **QUICK | KINDS[kind])
    assert run.model.input_shape == ((1, 48) if kind == "signals" else (8, 1, 1))
    assert (run.model.class_names, run.accuracy > 0.95) == ((1, 2, 3), True)
    assert dfkernels.evaluate(run.model, tmp_path / "a_TRAIN.tsv").accuracy > 0.95
    np.savetxt(tmp_path / "new.csv", values[:20], delimiter=",")
    assert torch.equal(run.model.predict(tmp_path / "new.csv"), run.model.predict(values[:20]))


@pytest.mark.parametrize(
    ("text", "message"),
    [("1,2,0\n2,5,1\n", "label_column"), ('label,a,b\nx,"1,250",3\ny,900,4\n', "thousands")],
)
def test_an_ambiguous_table_of_numbers_is_refused(text, message, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        dfkernels.train(tmp_path / "a.csv", features=True)


@pytest.mark.parametrize("cell", ["1,473,200.5", "1.473.200,5", "1 473 200,5", "1473200,5"])
def test_thousands_are_read_where_they_are_clear(cell, tmp_path):
    (tmp_path / "a.csv").write_text(f"label;a;b\nx;{cell};3\ny;{cell};4.5\n")
    split = open_data(tmp_path / "a.csv", features=True, pixels=False)[0]
    assert split.images.flatten().tolist() == [1473200.5, 3, 1473200.5, 4.5]


def test_small_maps_get_enough_values_by_default():
    def chosen(layers, form="embedded", **given):
        architecture = dfkernels.Network((1, 8, 8), 3, layers, form=form).architecture
        options = Options(**given).suited_to(architecture, given)
        return options.norm, options.group_size

    assert chosen("8p,8") == ("positives", 16)
    assert chosen("8fc,8fc") == chosen("8s2,8s2,8") == ("all", 64)
    assert chosen("8p,8p,8") == chosen("8fc,8fc", "anchored") == ("positives", 64)
    assert chosen("8fc,8fc", norm="positives", group_size=4) == ("positives", 4)


@pytest.mark.parametrize("given", [{}, {"loss": "threshold", "window": 1, "negatives": 1}], ids=str)
def test_every_dense_layer_learns_in_the_embedded_form(given, tmp_path):
    run = dfkernels.train(layers="128fc,128fc", epochs=2, out=tmp_path, progress=False, **given)
    assert min(run.history[-1]["layer_accuracy"]) > 0.65
    saved = json.loads((tmp_path / "settings.json").read_text())
    assert (saved["settings"]["batch_size"], saved["options"]["lr"]) == (64, 1e-3)


def test_the_estimator_goes_by_the_user_s_labels_and_a_grid_can_search_it():
    search = pytest.importorskip("sklearn.model_selection").GridSearchCV
    from dfkernels.estimator import DFClassifier

    values, labels = draw("features")
    noise, names = values[:, 1:], np.array([-1, 0, 2])[labels]
    grid = {"class_weights": [{0: 30}, [1, 30, 1]], "batch_size": [64]}
    found = search(DFClassifier(epochs=3, random_state=0), grid, cv=2, scoring=share_of_zeros)
    assert min(found.fit(noise, names).cv_results_["mean_test_score"]) > 0.9


def share_of_zeros(estimator, values, labels):
    return (estimator.predict(values) == 0).mean()
