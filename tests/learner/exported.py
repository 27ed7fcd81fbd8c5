"""Builds an exported learner, and holds its example program to ``Learner``."""

import subprocess

import numpy as np
import torch
from safetensors.torch import load_file

import dfkernels

from ..cases import assert_close, same_bits


def call(*command, **more):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **more)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def build(folder, *options):
    call("cmake", "-S", folder, "-B", folder / "build", *options)
    call("cmake", "--build", folder / "build", "--parallel", 2)
    return folder / "build"


def write_samples(path, samples):
    records = [np.int32(label).tobytes() + sample.numpy().tobytes() for sample, label in samples]
    path.write_bytes(b"".join(records))


def assert_example_agrees(learner, samples, folder, run):
    """``run(samples, saved)`` runs the example that was exported from the learner as it now is."""
    write_samples(folder / "samples", samples)
    shown, right = run(folder / "samples", folder / "c.safetensors"), 0
    for sample, label in samples:
        right += learner.predict(sample) == label
        learner.learn(sample, label)
    assert shown.startswith(f"{right} of {len(samples)} were right")
    learner.save(folder / "python.safetensors")
    found, expected = (load_file(folder / f"{name}.safetensors") for name in ("c", "python"))
    del found["training.checksum"], expected["training.checksum"]
    exact = [
        name for name, each in expected.items() if each.dtype != torch.float32 or not each.any()
    ]
    assert same_bits(*({name: each.pop(name) for name in exact} for each in (found, expected)))
    assert_close(found, expected)
    opened = dfkernels.load(folder / "c.safetensors")
    assert opened.class_names == learner.net.class_names
    assert_close(opened.state_dict(), learner.net.state_dict())
    dfkernels.Learner.load(folder / "c.safetensors").learn(*samples[0])
    return shown
