"""The examples run, and learn."""

import gzip
import itertools
import json
import re
import runpy
import sys
import wave
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import dfkernels
from dfkernels.data import open_data

from .cases import same_bits


@pytest.mark.parametrize("name", ["quick_start", "own_folder", "own_loop"])
def test_example(name, tmp_path, monkeypatch, capsys):
    path = Path(__file__).parents[1] / "examples" / f"{name}.py"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")
    assert float(re.search(r"accuracy ([\d.]+)%", capsys.readouterr().out)[1]) > 70


def run(name, monkeypatch, capsys, *arguments):
    path = Path(__file__).parents[1] / "examples" / f"{name}.py"
    monkeypatch.setattr(sys, "argv", list(map(str, [path, *arguments])))
    return runpy.run_path(str(path), run_name="__main__"), capsys.readouterr().out


@pytest.fixture
def timm(torchvision):
    return pytest.importorskip("timm")


@pytest.mark.parametrize(("name", "more"), [("backbone", []), ("fine_tune", [64])])
def test_a_pretrained_model_comes_from_a_folder(name, more, timm, tmp_path, monkeypatch, capsys):
    timm.models.save_for_hf(
        timm.create_model("test_resnet"), tmp_path / "model", safe_serialization=True
    )
    for number in range(40):
        (folder := tmp_path / "photos" / ("red", "blue")[number % 2]).mkdir(
            exist_ok=True, parents=True
        )
        Image.new("RGB", (12 + number // 2, 20), folder.name).save(folder / f"{number}.png")
    _, shown = run(name, monkeypatch, capsys, tmp_path / "photos", tmp_path / "model", *more)
    assert "accuracy 100.0% on 2 classes" in shown


@pytest.mark.parametrize("name", ["mlp", "own_mlp"])
def test_the_mlp_learns(name, tmp_path, monkeypatch, capsys):
    images, labels = open_data("fashion-mnist-sample")[0].sample()
    np.savez(
        tmp_path / "d.npz",
        x=images[:1600],
        y=labels[:1600],
        x_test=images[1600:],
        y_test=labels[1600:],
    )
    found = run(name, monkeypatch, capsys, tmp_path / "d.npz", 2)[0]
    assert all(found[k].accuracy > 0.5 for k in ("run", "hinton") if k in found)


@pytest.mark.filterwarnings("ignore:.*hardly ever")
def test_torchvision_s_resnet_is_trained(timm, tmp_path, monkeypatch, capsys):
    images, labels = np.random.default_rng(0).random((10, 3, 32, 32), np.float32), np.arange(10)
    np.savez(tmp_path / "d.npz", x=images, y=labels, x_test=images, y_test=labels)
    net = run("resnet", monkeypatch, capsys, tmp_path / "d.npz", 1)[0]["net"]
    assert all(each.any() for each in net.anchors)


@pytest.mark.filterwarnings("ignore")
def test_lightning_resumes_as_if_it_had_not_stopped(tmp_path, monkeypatch, capsys):
    pytest.importorskip("lightning")
    monkeypatch.chdir(tmp_path)
    names, shown = run("under_lightning", monkeypatch, capsys)
    assert float(re.search(r"accuracy ([\d.]+)%", shown)[1]) > 90
    assert names["checkpoint"].endswith("step=32.ckpt")
    assert same_bits(names["model"].state_dict(), names["fit"](2)[0].state_dict())


@pytest.mark.parametrize(
    ("name", "epochs", "least"),
    [("contrastive", 2, 60), pytest.param("vit", 1, 30, marks=pytest.mark.exhaustive)],
)
def test_a_rule_of_one_s_own(name, epochs, least, torchvision, tmp_path, monkeypatch, capsys):
    (raw := tmp_path / "FashionMNIST" / "raw").mkdir(parents=True)
    for path in (Path(dfkernels.__file__).parent / "data" / "sample").glob("*.gz"):
        (raw / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    read = (kind := torchvision.datasets.FashionMNIST)._load_data  # noqa: SLF001
    monkeypatch.setattr(kind, "_load_data", lambda self: [each[::2] for each in read(self)])
    shown = run(name, monkeypatch, capsys, tmp_path, epochs)[1]
    assert float(re.search(r"accuracy ([\d.]+)%", shown)[1]) > least


def test_a_language_model_is_the_same_in_blocks_and_learns(
    torchvision, tmp_path, monkeypatch, capsys
):
    transformers = pytest.importorskip("transformers")
    (tmp_path / "vocab.json").write_text(json.dumps({"a": 0, "b": 1, "c": 2, "<|endoftext|>": 3}))
    (tmp_path / "merges.txt").write_text("#version: 0.2\n")
    (tmp_path / "text.txt").write_text("abc" * 4000)
    torch.manual_seed(0)
    sizes = {"vocab_size": 4, "n_positions": 64, "n_embd": 32, "n_layer": 4, "n_head": 2}
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes)).eval()
    model.save_pretrained(tmp_path)
    monkeypatch.chdir(tmp_path)
    names, _ = run("language_model", monkeypatch, capsys, tmp_path / "text.txt", tmp_path)
    tokens, following = names["passages"]("abc" * 50, tmp_path)
    before = model(tokens).logits
    torch.testing.assert_close(
        names["in_blocks"](names["pretrained"](tmp_path)).eval()(tokens), before
    )
    net = names["run"].model
    assert names["run"].history[-1]["val_loss"] < names["next_token"](before, following) - 0.1
    assert net.heads[0][1].weight is net.blocks[0].embeddings[0].weight
    tuned = transformers.AutoModelForCausalLM.from_pretrained("tuned")
    torch.testing.assert_close(tuned(tokens).logits, net.eval()(tokens))


def test_spoken_digits_are_told_by_their_pitch(tmp_path, monkeypatch, capsys):
    for digit, take in itertools.product(range(3), range(12)):
        with wave.open(str(tmp_path / f"{digit}_{'ab'[take % 2]}_{take}.wav"), "wb") as file:
            file.setparams((1, 2, 8000, 0, "NONE", ""))
            mixed = (5 * take + 1) % 12  # the test takes, 0 to 4, lie among the others
            sound = 9000 * np.sin(np.arange(2000 + 900 * mixed) * (0.2 + digit / 2 + mixed / 300))
            file.writeframes(sound.astype("<i2").tobytes())
    assert "accuracy 100.0%" in run("spoken_digits", monkeypatch, capsys, tmp_path)[1]
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    assert list(run("new_speaker", monkeypatch, capsys, tmp_path)[0]["curve"]) == [0, 9]
    assert (tmp_path / "speaker-learner" / "learner.h").exists()
