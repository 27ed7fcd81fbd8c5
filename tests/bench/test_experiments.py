"""The paper's experiments run, on toy data, and reuse their runs."""

import json

import numpy as np
import pytest

import dfkernels
from bench import race
from bench.paper import __main__ as paper
from bench.paper import critical_path, trials


@pytest.fixture
def run(tmp_path, monkeypatch):
    x, y = np.random.default_rng(0).integers(256, size=(20, 6, 6), dtype=np.uint8), [0, 1] * 10
    np.savez(tmp_path / "toy.npz", x_train=x, y_train=y, x_test=x, y_test=y)
    monkeypatch.setitem(trials.SMALL, "layers", "4p,4")
    monkeypatch.setattr(dfkernels.plots, "plot_history", lambda *_: None)
    monkeypatch.setattr(critical_path, "DEPTHS", (2, 10))
    monkeypatch.setattr(critical_path, "WINDOWS", (3,))

    def run(*names):
        flags = "--data", str(tmp_path / "toy.npz"), "--seeds", "1", "--out", str(tmp_path)
        monkeypatch.setattr("sys.argv", ["paper", *names, *flags])
        paper.main()
        return {path.stem: json.loads(path.read_text()) for path in tmp_path.glob("*.json")}

    return run


def test_every_experiment_writes_json_and_a_plot_and_is_not_trained_twice(
    run, tmp_path, monkeypatch
):
    first = run(*paper.EXPERIMENTS)
    assert len(first) == len(list(tmp_path.glob("*.png"))) == len(paper.EXPERIMENTS)
    assert list(first["rules"]["results"]) == ["DF-O", "DF-R", "greedy", "backpropagation"]
    monkeypatch.setattr(dfkernels.Trainer, "step", lambda *_: pytest.fail("it trained again"))
    assert run("rules", "accuracy", "sensors") == first


def test_the_race_times_every_contender_and_gives_the_rival_twice_as_long(tmp_path):
    x, y = np.random.default_rng(0).integers(99, size=(64, 8, 8), dtype=np.uint8), np.arange(64) % 2
    x[y == 1, :4] += 150
    np.savez(tmp_path / "toy.npz", x_train=x, y_train=y, x_test=x, y_test=y)
    race.main([str(tmp_path / "toy.npz"), "--epochs", "5", "--out", str(tmp_path)])
    runs = json.loads((tmp_path / "race-toy.json").read_text())["runs"]["5"]
    assert runs.keys() == race.TITLES.keys()
    assert runs["rival-2x"]["seconds"] >= 2 * runs["fast"]["seconds"]
    assert runs["fast"]["accuracy"] == 100
    assert (tmp_path / "race-toy.png").exists()


def test_the_gpu_report_checks_and_times(tmp_path, monkeypatch):
    from bench import gpu_report
    from bench.harness import workloads

    monkeypatch.setitem(workloads.WORKLOADS, "small", workloads.Workload((1, 8, 8), "8p,8", 4))
    monkeypatch.setattr(gpu_report.doctor, "examine", lambda: 1 / 0)
    flags = "--workloads small --no-compile --batch 4 --seconds 0 --out"
    assert gpu_report.main([*flags.split(), str(tmp_path / "report.md")]) == 1
    report = (tmp_path / "report.md").read_text()
    assert [report.count(word) for word in ("FAILED", "agrees", "images/s")] == [1, 2, 6]
