"""The paper's experiments run, on toy data, and reuse their runs."""

import json
import shutil
from functools import partial

import numpy as np
import pytest
import torch

pytest.importorskip("matplotlib")
import dfkernels
from bench import pipeline, precision, race
from bench.harness.report import RESULTS
from bench.harness.workloads import Workload
from bench.paper import __main__ as paper
from bench.paper import (
    accuracy,
    alignment,
    cascade,
    critical_path,
    gpu_table,
    ladder,
    trials,
    validation,
)
from dfkernels.data import open_data
from dfkernels.method import initial
from dfkernels.runner import recipes


@pytest.fixture
def run(tmp_path, monkeypatch):
    x, y = np.random.default_rng(0).integers(256, size=(20, 6, 6), dtype=np.uint8), [0, 1] * 10
    np.savez(tmp_path / "toy.npz", x_train=x, y_train=y, x_test=x, y_test=y)
    monkeypatch.setitem(trials.SMALL, "layers", "4p,4")
    monkeypatch.setitem(alignment.SETTINGS, "layers", "4p,4")
    monkeypatch.setattr(
        alignment, "VARIANTS", {k: alignment.VARIANTS[k] for k in ("ours", "greedy")}
    )
    monkeypatch.setattr(dfkernels.plots, "plot_history", lambda *_: None)
    monkeypatch.setattr(critical_path, "DEPTHS", (2, 10))
    monkeypatch.setattr(critical_path, "WINDOWS", (3,))
    monkeypatch.setattr(validation, "HELD_OUT", {"cifar10": 4})
    monkeypatch.setattr(cascade, "LAYERS", "16p,4,4")
    monkeypatch.setitem(cascade.SETTINGS, "layers", "16p,4,4")
    rungs = [[{"layers": "4p,4", "epochs": epochs}] for epochs in (1, 2)]
    monkeypatch.setattr(ladder, "LADDERS", {"cifar10": rungs})

    def run(*names):
        flags = "--data", str(tmp_path / "toy.npz"), "--seeds", "1", "--out", str(tmp_path)
        monkeypatch.setattr("sys.argv", ["paper", *names, *flags])
        paper.main()
        return {path.stem: json.loads(path.read_text()) for path in tmp_path.glob("*.json")}

    return run


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(["rules", "accuracy", "sensors", "alignment"], id="some"),
        pytest.param(
            [k for k in paper.EXPERIMENTS if k != "gpu-table"],
            id="all",
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_an_experiment_writes_json_and_a_plot_and_is_not_trained_twice(
    names, run, tmp_path, monkeypatch
):
    first = run(*names)
    assert len(first) == len(list(tmp_path.glob("*.png"))) == len(names)
    assert list(first["rules"]["results"]) == ["DF-O", "DF-R", "greedy", "backpropagation"]
    monkeypatch.setattr(dfkernels.Trainer, "step", lambda *_: pytest.fail("it trained again"))
    assert run("rules", "accuracy", "sensors") == first


def test_the_table_for_a_gpu_has_greedy_learning_beside_feedback(run, tmp_path, monkeypatch):
    row = gpu_table.sized(accuracy.ROWS["cifar10"], (3, 32, 32), 10, 50_000)
    assert row.runs["DF-O"]["epochs"] == 20
    monkeypatch.setattr(gpu_table, "LAYERS", "16,16p,16")
    found = run("gpu-table", "--row", "cifar10-feedback", "--epochs", "1")["gpu-table"]["results"]
    assert list(found) == ["cifar10-feedback, DF-R", "cifar10-feedback, greedy"]
    assert (tmp_path / "gpu" / "accuracy-cifar10-feedback.json").exists()


def test_a_ladder_is_climbed_on_held_out_images_and_only_once(run, tmp_path, monkeypatch):
    first = run("ladder")
    low, high = first["ladder"]["results"]["cifar10"]["points"]
    # Each of 16 images has two rows. Every action but the first layer's feedback is taken on both.
    assert (
        high["multiply_adds"]
        == 2 * low["multiply_adds"]
        == 2 * 16 * 2 * 9 * (2 * 36 * 8 + 3 * 9 * 16)
    )
    shutil.rmtree(tmp_path / "runs")
    monkeypatch.setattr(dfkernels.Trainer, "step", lambda *_: pytest.fail("it trained again"))
    assert run("ladder")["ladder"]["results"]["cifar10"]["points"][0] == low


def test_a_row_s_run_ends_its_ladder_even_if_it_is_smaller_than_the_top_rung(run, tmp_path):
    full = {"accuracy": 0.5, "multiply_adds": 1000}
    record = {"results": {"runs": {"DF-O": [full]}}}
    (tmp_path / "accuracy-cifar10.json").write_text(json.dumps(record))
    assert run("ladder")["ladder"]["results"]["cifar10"]["points"][2:] == [full]


def test_the_paper_s_row_is_what_its_recipe_chooses_for_photographs(monkeypatch):
    monkeypatch.setattr(recipes, "may_flip", lambda _: True)
    data = open_data((torch.rand(20, 3, 32, 32), torch.arange(20) % 10))[0]
    assert accuracy.ROWS["paper"].runs["DF-O"] == recipes.values_of("paper", {}, data)


def test_a_row_s_record_is_of_its_recipe_as_that_stands():
    for row in ladder.LADDERS:
        text = (RESULTS / "paper" / f"accuracy-{row}.json").read_text()
        ((record,),) = json.loads(text)["results"]["runs"].values()
        assert record["settings"].pop("precision", "auto") == "auto"  # which is the default
        assert record["settings"] == json.loads(json.dumps(recipes.EMBEDDED[row])), row


def test_fixed_feedback_counts_as_a_product_over_channels_alone():
    data = torch.rand(4, 1, 6, 6), torch.arange(4) % 2
    counts = []
    for rule in ("df-o", "df-r"):
        settings = {"layers": "4p,8", "epochs": 1, "rule": rule}
        counts.append(trials.multiply_adds(dfkernels.train(data, **settings), settings, 1))
    # Two rows of nine pixels go from eight channels to four, by one tap and not by nine.
    assert counts[0] - counts[1] == 2 * 9 * 8 * 4 * (9 - 1)


@pytest.mark.exhaustive
def test_every_contender_of_the_pipeline_s_benchmark_runs():
    workload = Workload((1, 8, 8), "16,16,16", 32, form="anchored")
    rates, _ = pipeline.on_two_ranks(partial(pipeline._rates, workload, 1))  # noqa: SLF001
    assert rates.keys() == pipeline.CONTENDERS.keys()


def test_the_race_times_every_contender_and_gives_the_rival_three_times_as_long(tmp_path):
    x, y = np.random.default_rng(0).integers(99, size=(64, 8, 8), dtype=np.uint8), np.arange(64) % 2
    x[y == 1, :4] += 150
    np.savez(tmp_path / "toy.npz", x_train=x, y_train=y, x_test=x, y_test=y)
    race.main([str(tmp_path / "toy.npz"), "--epochs", "5", "--out", str(tmp_path)])
    runs = json.loads((tmp_path / "race-toy.json").read_text())["runs"]["5"]
    assert runs.keys() == race.TITLES.keys()
    assert runs["rival-3x"]["seconds"] >= 3 * runs["fast"]["seconds"]
    assert runs["fast"]["accuracy"] == 100
    assert (tmp_path / "race-toy.png").exists()


def test_the_precisions_are_compared_on_held_out_images(tmp_path):
    x, y = np.random.default_rng(0).integers(99, size=(96, 8, 8), dtype=np.uint8), np.arange(96) % 2
    x[y == 1, :4] += 150
    np.savez(tmp_path / "toy.npz", x=x, y=y)
    precision.main([str(tmp_path / "toy.npz"), "--images=64", "--seeds=1", f"--out={tmp_path}"])
    rows = json.loads((tmp_path / "precision-toy.json").read_text())["rows"]
    assert [(row["precision"], row["mean"]) for row in rows] == [("fp32", 100), ("int16", 100)]


def test_feedback_is_at_right_angles_to_the_gradient_unless_it_shares_the_weights_signs(
    monkeypatch,
):
    monkeypatch.setattr(initial, "FEEDBACK_MEAN", 0)
    net = dfkernels.Network((1, 8, 8), 4, "32,32", seed=0)
    batch = (
        torch.rand(64, 1, 8, 8, generator=torch.Generator().manual_seed(0)),
        torch.arange(64) % 4,
    )
    assert 70 < alignment.angles(net, *batch, "fixed")[0] < 110
    assert alignment.angles(net, *batch, "sign")[0] < 45
