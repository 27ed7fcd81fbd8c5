"""``compare``, the scikit-learn classifier, and the Hugging Face layout."""

import json
import statistics

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import dfkernels

from ..cases import same_bits
from ..local.test_use import DATA, IMAGES, Halt

pytestmark = pytest.mark.filterwarnings("ignore")
SHARED = {"layers": "4,4", "epochs": 2, "val": 0.25, "progress": False}


def test_a_table_of_variants_by_seeds_resumes(tmp_path):
    variants, steps = {"DF-O": {}, "a|<b>": {"window": 1, "lr": 1e-3}}, []

    class Count(Halt):
        def on_step(self, step, result):
            steps.append(step)
            if len(steps) == 27:
                raise KeyboardInterrupt

    more = {"seeds": 2, "out": tmp_path, "callbacks": [Count()], "checkpoint_seconds": 0} | SHARED
    with pytest.raises(KeyboardInterrupt):
        dfkernels.compare(DATA, variants, **more)
    table = dfkernels.compare(DATA, variants, **more)
    assert len(steps) == 4 * 10 + 1
    for row, options in zip(table.rows, variants.values(), strict=True):
        scores = [dfkernels.train(DATA, seed=s, **SHARED, **options).accuracy for s in range(2)]
        assert (row["scores"], row["deviation"]) == (
            scores,
            pytest.approx(statistics.stdev(scores)),
        )
        assert row["seconds"] > 0
    assert (
        f"| a\\|\\<b> | {table.rows[1]['mean']:.4f} |" in (tmp_path / "comparison.md").read_text()
    )
    assert dfkernels.compare(DATA, variants, **more) == table
    dfkernels.compare(DATA, {"DF-O": {"lr": 1e-2}}, **more)  # a changed variant is trained anew
    assert len(steps) == 6 * 10 + 1


def test_variants_of_one_s_own_model_and_loss(tmp_path):
    def model():
        return dfkernels.LocalNetwork(
            [nn.Linear(2, 4), nn.Linear(4, 4)], heads=[nn.Linear(4, 2)] * 2
        )

    data = (x := torch.rand(32, 2)), x
    more = {"model": model, "val": data, "seeds": [5], "out": tmp_path, "progress": False}
    found = [
        dfkernels.compare(
            data, {"BP": {"rule": "bp"}}, loss=lambda y, t, k=k: k * F.mse_loss(y, t), **more
        )
        for k in (1, 2, 1)
    ]
    assert found[0] == found[2] != found[1]
    assert found[0].score == "val_loss"
    with pytest.raises(TypeError, match="windw"):
        dfkernels.compare(data, {"a": {}, "b": {"windw": 1}})


X = torch.randn(32, 2, generator=torch.Generator().manual_seed(0))
STUDY = """
import numpy as np, torch, torch.nn.functional as F, dfkernels
from torch import nn
TEMPERATURE, WEIGHTS = 1.0, np.array([1.0, 2.0], dtype="f")
class Head(nn.Linear):
    scale = 1.0
    def forward(self, h):
        return (lambda: super(Head, self).forward(h) * self.scale / TEMPERATURE)() + 0.0
def model():
    return dfkernels.LocalNetwork([nn.Linear(2, 4), nn.LeakyReLU(0.1)], heads=[None, Head(4, 2)])
smooth = nn.SmoothL1Loss(beta=1.0)
def loss(output, targets):
    return torch.mean(smooth(output * torch.tensor(WEIGHTS), targets))
x = torch.arange(64.0).view(32, 2).sin()
given = dict(data=(x, x * 1), val=(x, x * 2), model=model, loss=loss, epochs=np.int64(1))
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("import numpy", "\n\nimport numpy"),
        ("TEMPERATURE, WEIGHTS = 1.0", "TEMPERATURE, WEIGHTS = 3.0"),
        ("1.0, 2.0", "1.0, 3.0"),
        ("scale = 1.0", "scale = 3.0"),
        ("+ 0.0", "+ 3.0"),
        ("ReLU(0.1)", "ReLU(0.3)"),
        ("beta=1.0", "beta=3.0"),
        ("torch.mean", "torch.sqrt"),
        ("x * 1", "x * 3"),
        ("x * 2", "x * 3"),
        ("int64(1)", "int64(3)"),
    ],
)
def test_a_run_is_reused_only_if_nothing_has_changed(old, new, tmp_path, monkeypatch):
    def score(source, out):
        exec(source, names := {"__name__": "__main__"})
        given = names["given"] | {"variants": {"a": {}}, "seeds": 1, "progress": False}
        return dfkernels.compare(out=out, **given).rows[0]["mean"]

    monkeypatch.setattr(dfkernels.plots, "_saved", lambda *_: None)
    changed, same = STUDY.replace(old, new), "import" in old
    first, second = score(STUDY, tmp_path), score(changed, tmp_path)
    assert second == score(changed, None)
    assert (first == second, len([*tmp_path.glob("a-*")])) == (same, 2 - same)


def test_files_are_known_by_what_they_hold(tmp_path):
    def runs(labels, seed):
        np.savez(
            tmp_path / "data.npz", x_train=IMAGES, y_train=DATA[1], x_test=IMAGES, y_test=labels
        )
        dfkernels.Network(IMAGES.shape[1:], 4, "4", seed=seed, class_names=[*"abcd"]).save(
            tmp_path / "init"
        )
        given = {"seeds": 1, "epochs": 1, "progress": False, "out": tmp_path / "study"}
        dfkernels.compare(tmp_path / "data.npz", {"a": {"init": tmp_path / "init"}}, **given)
        return len([*tmp_path.glob("study/a-*")])

    other = np.roll(DATA[1], 1)
    assert [runs(DATA[1], 0), runs(DATA[1], 0), runs(other, 0), runs(other, 1)] == [1, 1, 2, 3]


def test_a_variant_that_diverges_or_cannot_be_hashed_keeps_its_row(tmp_path, capsys):
    def model():
        return dfkernels.LocalNetwork([nn.Linear(2, 2)], heads=[nn.Identity()])

    ones, name = (1 for _ in range(99)), "P(y|x) <b>"
    variants = {
        "nan": {"loss": lambda y, t: y.sum() * torch.inf},
        "$odd": {"loss": lambda y, t: next(ones) * F.mse_loss(y, t)},
    }
    given = {"model": model, "val": (X, X), "metric": lambda *_: {name: 1}, "score": name}
    for _ in range(2):
        table = dfkernels.compare((X, X), variants, seeds=2, out=tmp_path, progress=False, **given)
    assert str(table).splitlines()[0].startswith("| variant | P(y\\|x) \\<b> |")
    assert "| nan | nan | nan |" in str(table)
    assert (table.rows[1]["mean"], len([*tmp_path.glob("_odd-*")])) == (1, 4)
    said = capsys.readouterr().err
    assert "'nan' has diverged" in said
    assert "its loss cannot be hashed" in said
    assert (tmp_path / "comparison.png").exists()


def test_scikit_learn_s_checks():
    checks = pytest.importorskip("sklearn.utils.estimator_checks")
    from dfkernels.estimator import DFClassifier

    checks.check_estimator(DFClassifier(epochs=10))


def test_a_grid_search_over_flat_images():
    selection = pytest.importorskip("sklearn.model_selection")
    from dfkernels.estimator import DFClassifier

    rows, estimator = (
        IMAGES.flatten(1).numpy(),
        DFClassifier(image_shape=IMAGES.shape[1:], epochs=8),
    )
    search = selection.GridSearchCV(estimator, {"lr": [0, 4e-3]}, cv=2).fit(rows, DATA[1])
    assert search.best_params_ == {"lr": 4e-3}
    assert np.mean(search.predict(rows) == DATA[1]) > 0.9


def test_the_hugging_face_layout_loses_nothing(tmp_path, monkeypatch):
    net = dfkernels.train(DATA, mirror=True, allow="mirror", **SHARED).model
    net.save_pretrained(tmp_path)
    assert json.loads((tmp_path / "config.json").read_text())["class_names"] == list("abcd")
    hub = pytest.importorskip("huggingface_hub")
    assert hub.ModelCard.load(tmp_path / "README.md").data.library_name == "dfkernels"
    # This is how the hub's client caches a repository.
    cached, commit = tmp_path / "cache" / "models--some--net", 40 * "a"
    net.save_pretrained(cached / "snapshots" / commit)
    offline = {"revision": commit, "cache_dir": tmp_path / "cache", "local_files_only": True}
    for name, options in (tmp_path, {}), ("some/net", offline):
        twin = dfkernels.Network.from_pretrained(name, **options)
        assert same_bits(twin.state_dict(), net.state_dict())
        assert twin.predict_proba(IMAGES).equal(net.predict_proba(IMAGES))
        assert twin.class_names == net.class_names
