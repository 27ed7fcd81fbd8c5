"""What a release saved still opens. That release wrote these files: never write them again."""

import json
import pickle
import shutil
import warnings
from pathlib import Path

import pytest
import torch
from torch import nn

import dfkernels
from dfkernels import backends
from dfkernels.backends.cpu import library

from ..cases import assert_close
from ..engines.test_fusion import spy_on_launches
from .program_v3 import Unit, make_blocks
from .program_v4 import make_parts, token_loss, tokens, with_momentum

FILES = Path(__file__).with_name("files")


def weights(net):
    """Without the running statistics, which that release left lagging at the end of a run."""
    return dict(net.named_parameters())


def test_version_1_opens():
    net = dfkernels.load(FILES / "network-v1.safetensors")
    expected = json.loads((FILES / "network-v1.json").read_text())
    assert net.decode_layers == tuple(expected["decode_layers"])
    assert net.class_names == tuple(expected["class_names"])
    images = torch.arange(2 * 2 * 5 * 7, dtype=torch.uint8).view(2, 2, 5, 7)
    torch.testing.assert_close(net.goodness(images), torch.tensor(expected["goodness"]))


def test_a_version_1_run_resumes(tmp_path):
    files = FILES / "run-v1"
    for name in ("settings.json", "checkpoint.safetensors"):
        (tmp_path / name).write_bytes((files / name).read_bytes())
    data = torch.arange(12 * 30).remainder(251).byte().view(12, 5, 6), ["a", "b", "c"] * 4
    run, expected = dfkernels.resume(tmp_path, data), dfkernels.load(files / "model.safetensors")
    assert run.model.class_names == expected.class_names == ("a", "b", "c")
    assert_close(weights(run.model), weights(expected))


def test_a_version_1_run_that_was_halted_on_its_ramp_resumes(tmp_path):
    for name in ("settings.json", "checkpoint.safetensors"):
        shutil.copy(FILES / "halted-v1" / name, tmp_path)
    labels, seen = torch.arange(2000) % 5, []
    images = 255 * torch.eye(5, dtype=torch.uint8)[labels, None].repeat(1, 3, 1)

    class Count(dfkernels.callbacks.Callback):
        def on_step(self, step, result):
            seen.append(result.goodness.shape[1] - 1)

    run = dfkernels.resume(tmp_path, (images, labels), callbacks=[Count()], progress=False)
    assert seen == json.loads((FILES / "halted-v1/negatives.json").read_text())
    assert_close(weights(run.model), weights(dfkernels.load(FILES / "halted-v1")))


@pytest.mark.parametrize("name", ["cpu", "reference"])
def test_a_pickled_version_1_network_and_its_trainer_s_state_train_on(name, tmp_path):
    net = torch.load(FILES / "pickled-network-v1.pt", weights_only=False)
    trainer = dfkernels.Trainer(net, backend=name, rule="df-r", total_steps=5)
    trainer.load_state_dict(torch.load(FILES / "trainer-state-v1.pt"))
    images = torch.arange(6 * 2 * 5 * 7).remainder(251).byte().view(6, 2, 5, 7)
    trainer.step(images, torch.arange(6) % 3)
    net.save(tmp_path / "net")
    found, expected = map(dfkernels.load, (tmp_path / "net", FILES / "stepped-v1.safetensors"))
    assert_close(found.state_dict(), expected.state_dict())
    assert (found.class_names, found.decode_layers) == (("x", "y", "z"), (0,))
    assert found.stage.unit_range is expected.stage.unit_range is False
    assert torch.equal(net.predict(images), expected.predict(images))


def stripes(count, classes):
    """The data of the later files: noise, with a bright line whose place gives the class."""
    labels = torch.arange(count) % classes
    images = (torch.arange(count * 128) ** 2).remainder(127).byte().view(count, 2, 8, 8)
    images[torch.arange(count), :, labels] += 128
    return images, ["abcde"[label] for label in labels]


def test_version_2_opens():
    net = dfkernels.load(FILES / "network-v2.safetensors")
    assert (net.form, net.mirror, net.class_names) == ("anchored", True, ("a", "b", "c"))
    expected = json.loads((FILES / "network-v2.json").read_text())
    torch.testing.assert_close(net.goodness(stripes(4, 3)[0]), torch.tensor(expected))


@pytest.mark.parametrize(("name", "classes"), [("fast", 3), ("init", 5), ("embedded", 5)])
def test_a_halted_version_2_run_resumes(name, classes, tmp_path):
    files = FILES / f"{name}-v2"
    shutil.copytree(files, tmp_path / "run", ignore=shutil.ignore_patterns("model.*"))
    run = dfkernels.resume(tmp_path / "run", stripes(60, classes), progress=False)
    expected = dfkernels.load(files)
    assert_close(run.model.state_dict(), expected.state_dict())
    assert run.model.class_names == expected.class_names
    assert run.accuracy == json.loads((FILES / "accuracies-v2.json").read_text())[name]


@pytest.mark.parametrize("name", ["cpu", "auto"])
def test_a_version_2_run_resumes_in_float32_on_the_cpu_of_a_machine_with_a_gpu(
    name, tmp_path, monkeypatch, capsys
):
    shutil.copytree(FILES / "fast-v2", tmp_path / "run", ignore=shutil.ignore_patterns("model.*"))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(library, "gains_from_int16", lambda _: True)
    monkeypatch.setattr(backends, "why_gpu_is_unusable", lambda: "it has no kernel image")
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("default")
        dfkernels.resume(tmp_path / "run", stripes(60, 3), backend=name)
    assert sum("takes the CPU" in str(each.message) for each in warned) == (name == "auto")
    shown = capsys.readouterr().err
    assert "on cpu" in shown
    assert "int16" not in shown


@pytest.mark.parametrize("name", ["cpu", "reference"])
def test_a_pickled_version_2_network_and_its_trainer_s_state_train_on(name):
    net = torch.load(FILES / "pickled-network-v2.pt", weights_only=False)
    trainer = dfkernels.Trainer(net, backend=name, optimizer="muon", total_steps=5)
    trainer.load_state_dict(torch.load(FILES / "trainer-state-v2.pt"))
    images = stripes(6, 3)[0]
    trainer.step(images, torch.arange(6) % 3)
    expected = dfkernels.load(FILES / "stepped-v2.safetensors")
    assert_close(net.state_dict(), expected.state_dict())
    assert (net.mirror, net.class_names, net.decode_layers) == (True, ("a", "b", "c"), (1,))
    assert torch.equal(net.predict(images), expected.predict(images))


def test_version_3_opens():
    net = dfkernels.load(FILES / "network-v3.safetensors")
    expected = torch.load(FILES / "results-v3.pt")
    assert (net.temperature, net.class_names) == (expected["temperature"], ("a", "b", "c"))
    assert_close({0: net.predict_proba(stripes(4, 3)[0])}, {0: expected["probabilities"]})


def test_a_halted_version_3_run_resumes_in_integers(tmp_path, capsys):
    """Integers round otherwise on another instruction set, so the run's last two steps are held
    to a twentieth of how far they moved the weights."""
    files = FILES / "int16-v3"
    shutil.copytree(files, tmp_path / "run", ignore=shutil.ignore_patterns("model.*"))
    run = dfkernels.resume(tmp_path / "run", stripes(60, 3))
    assert "int16" in capsys.readouterr().err
    start = weights(dfkernels.load(files / "checkpoint.safetensors"))
    found, expected = (
        {name: each - start[name] for name, each in weights(net).items()}
        for net in (run.model, dfkernels.load(files))
    )
    assert_close(found, expected, 0.05)


def test_a_version_3_local_network_opens_and_its_halted_run_resumes(tmp_path):
    files, images = FILES / "local-v3", stripes(4, 3)[0]
    expected = dfkernels.load(files, blocks=make_blocks(2))
    assert_close({0: expected.goodness(images)}, {0: torch.load(FILES / "results-v3.pt")["local"]})
    shutil.copytree(files, tmp_path / "run", ignore=shutil.ignore_patterns("model.*"))
    run = dfkernels.resume(tmp_path / "run", stripes(60, 3), blocks=make_blocks(2), progress=False)
    assert_close(run.model.state_dict(), expected.state_dict())


@pytest.mark.parametrize("kind", ["network", "local"])
def test_a_pickled_version_3_trainer_and_its_network_train_on(kind):
    trainer = torch.load(FILES / f"pickled-{kind}-trainer-v3.pt", weights_only=False)
    images, expected = stripes(6, 3)[0], torch.load(FILES / "results-v3.pt")[f"stepped {kind}"]
    trainer.step(images, torch.arange(6) % 3)
    found = trainer.net.state_dict() | {"goodness": trainer.net.goodness(images)}
    assert_close(found, expected)


def test_a_pickled_version_3_accelerated_model_runs_on_the_kernels(monkeypatch):
    model = torch.load(FILES / "pickled-accelerated-v3.pt", weights_only=False)
    plain = nn.Sequential(Unit(), nn.BatchNorm2d(16), nn.ReLU(), Unit())
    plain.load_state_dict(model.state_dict())
    x = torch.rand(8, 16, 64, 64).contiguous(memory_format=torch.channels_last)
    launches = spy_on_launches("cpu", monkeypatch)
    assert_close({0: model(x)}, {0: plain(x)})
    assert (launches["forward"], launches["batch_norm"]) == (2, 3)


def results_v4():
    return torch.load(FILES / "results-v4.pt")


def resumed_v4(name, folder, data, **given):
    ignore = shutil.ignore_patterns("model.*")
    shutil.copytree(FILES / f"{name}-v4", folder / "run", ignore=ignore)
    return dfkernels.resume(folder / "run", data, progress=False, **given).model


@pytest.mark.parametrize(("name", "classes"), [("layers", 3), ("signal", 3), ("cascade", 5)])
def test_a_version_4_network_opens_and_its_halted_run_resumes(name, classes, tmp_path):
    def shaped(images):
        return images.flatten(2) if name == "signal" else images

    expected, (images, labels) = dfkernels.load(FILES / f"{name}-v4"), stripes(60, classes)
    assert_close({0: expected.goodness(shaped(stripes(4, 3)[0]))}, {0: results_v4()[name]})
    found = resumed_v4(name, tmp_path, (shaped(images), labels))
    assert_close(found.state_dict(), expected.state_dict())


@pytest.mark.parametrize("name", ["heads", "optimiser"])
def test_version_4_heads_open_with_their_shared_weight_and_resume(name, tmp_path):
    expected = dfkernels.load(FILES / f"{name}-v4", **make_parts())
    assert expected.heads[2].weight is expected.blocks[0].weight
    assert_close({0: expected(tokens(3)[0])}, {0: results_v4()[name]})
    own = {"optimizer": with_momentum} if name == "optimiser" else {}
    found = resumed_v4(name, tmp_path, tokens(16), **make_parts(), loss=token_loss, **own)
    assert_close(found.state_dict(), expected.state_dict())


def test_a_version_4_learner_opens_and_learns_on():
    path, expected, samples = FILES / "learner-v4.safetensors", results_v4(), stripes(40, 4)[0]
    assert_close({0: dfkernels.load(path).goodness(stripes(4, 3)[0])}, {0: expected["learner"]})
    learner = dfkernels.Learner.load(path)
    assert [*map(learner.predict, samples)] == expected["learner's predictions"].tolist()
    for index in range(30, 40):
        learner.learn(samples[index], index % 4)
    assert_close(learner.net.state_dict(), expected["learner, ten samples on"])


def test_a_version_4_hugging_face_folder_opens():
    net = dfkernels.Network.from_pretrained(FILES / "pretrained-v4")
    assert net.class_names == tuple("abcde")
    assert_close({0: net.goodness(stripes(4, 3)[0])}, {0: results_v4()["cascade"]})


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("kind", ["images", "features"])
def test_a_pickled_version_4_estimator_predicts(kind):
    estimator = pickle.loads((FILES / "pickled-estimators-v4.pkl").read_bytes())[kind]
    found = estimator.predict_proba(stripes(4, 3)[0].flatten(1).numpy())
    assert estimator.classes_.tolist() == list("abc")
    assert_close({0: torch.tensor(found)}, {0: results_v4()[f"estimator of {kind}"]})
