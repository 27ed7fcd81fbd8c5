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
        assert (row["scores"], row["deviation"]) == (scores, statistics.stdev(scores))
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
    net = dfkernels.train(DATA, mirror=True, **SHARED).model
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
