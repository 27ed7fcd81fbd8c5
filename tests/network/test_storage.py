"""Saved networks."""

import json
import os
from pathlib import Path

import pytest
import safetensors.torch
import torch

import dfkernels

from ..cases import Case, same_bits


@pytest.fixture
def saved(tmp_path):
    net, images, labels, _ = Case().draw()
    dfkernels.Trainer(net, backend="cpu").step(images, labels)
    net.decode_layers = [0, 2]
    net.save(tmp_path / "net.safetensors")
    return net, tmp_path / "net.safetensors"


def test_a_saved_network_opens_whole_and_trains_on(saved):
    net, path = saved
    loaded = dfkernels.load(path)
    Case().draw(seed=1)[0].save(path)  # the file is not needed afterwards
    assert repr(loaded) == repr(net)
    assert loaded.decode_layers == (0, 2)
    _, images, labels, _ = Case().draw()
    for each in (net, loaded):
        dfkernels.Trainer(each, backend="cpu").step(images, labels)
    assert same_bits(loaded.state_dict(), net.state_dict())


def rewritten(change):
    def rewrite(path):
        with safetensors.safe_open(path, "pt") as file:
            description = json.loads(file.metadata()["dfkernels"])
        tensors = safetensors.torch.load(path.read_bytes())
        change(description, tensors)
        path.write_bytes(safetensors.torch.save(tensors, {"dfkernels": json.dumps(description)}))

    return rewrite


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "cut short"),
        (lambda path: path.write_bytes(b""), "cut short"),
        (lambda path: torch.save({}, path), "not a safetensors file"),
        (lambda path: safetensors.torch.save_file({"w": torch.ones(1)}, path), "did not write it"),
        (rewritten(lambda about, _: about.update(version=99)), "format version 99.*upgrade"),
        (rewritten(lambda _, tensors: tensors.pop("embedding")), "damaged"),
        (rewritten(lambda about, _: about["network"].update(num_classes=10**12)), "damaged"),
        (Path.unlink, "no file"),
    ],
    ids=["cut", "empty", "pickle", "foreign", "newer", "incomplete", "huge", "missing"],
)
def test_a_bad_file_is_named(saved, damage, message):
    damage(saved[1])
    with pytest.raises((ValueError, FileNotFoundError), match=message) as caught:
        dfkernels.load(saved[1])
    assert str(saved[1]) in str(caught.value)


def test_a_full_disk_leaves_the_earlier_file(saved, monkeypatch):
    net, path = saved

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*net\.safetensors"):
        Case().draw(seed=1)[0].save(path)
    assert same_bits(dfkernels.load(path).state_dict(), net.state_dict())
    assert list(path.parent.iterdir()) == [path]
