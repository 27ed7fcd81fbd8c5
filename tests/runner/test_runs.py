"""A run's folder, callbacks, and resuming exactly."""

import json
import os
import random
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Dataset

import dfkernels
from dfkernels.callbacks import Callback, EarlyStopping, TensorBoard
from dfkernels.method.step_options import of_form
from dfkernels.runner import run_folder
from dfkernels.trainer import ramp

from ..cases import Case, assert_close, same_bits

IMAGES = np.random.default_rng(0).integers(256, size=(45, 8, 8), dtype=np.uint8)
DATA = IMAGES, np.arange(45) % 5
SETTINGS = {
    **{"layers": "4p,4,4", "epochs": 3, "batch_size": 10, "group_size": 4, "negatives": 2},
    **{"crop": 1, "flip": True, "gradient_noise": 0.1, "warmup_steps": 8, "progress": False},
}


class Signal(Callback):
    def __init__(self, step, number=signal.SIGINT):
        self.step, self.number = step, number

    def on_step(self, step, result):
        if step == self.step:
            signal.raise_signal(self.number)


class Count(Callback):
    """The negatives of each step."""

    def __init__(self):
        self.seen = []

    def on_step(self, step, result):
        self.seen.append(result.goodness.shape[1] - 1)


class Noisy(Dataset):
    def __len__(self):
        return len(IMAGES)

    def __getitem__(self, index):
        return torch.tensor(IMAGES[index]) / 300 + torch.rand(8, 8) / 10, DATA[1][index]


def assert_same_run(found, expected):
    assert same_bits(found.model.state_dict(), expected.model.state_dict())
    timeless = [
        [record | {"images_per_second": 0} for record in r.history] for r in (found, expected)
    ]
    assert timeless[0] == timeless[1]


@pytest.mark.parametrize(
    ("data", "options", "stop"),
    [
        (lambda: DATA, {"rule": "df-r", "val": 0.2}, Signal(6)),
        (lambda: DATA, {"val": 0.2}, Signal(4, signal.SIGTERM)),  # an epoch's last step
        (lambda: DATA, {"backend": "reference"}, Signal(7)),
        (lambda: DATA, {"rule": "bp"}, Signal(7)),
        (lambda: DATA, {"form": "anchored", "block_size": 2, "optimizer": "muon"}, Signal(7)),
        (Noisy, {}, Signal(7)),
        (lambda: DataLoader(Noisy(), 9, True, generator=torch.Generator()), {}, Signal(12)),
    ],
    ids=["df-r", "terminated", "reference", "bp", "anchored", "Dataset", "DataLoader"],
)
def test_ctrl_c_leaves_a_checkpoint_that_resumes_exactly(tmp_path, data, options, stop):
    options = of_form(SETTINGS, options.get("form", "embedded")) | options
    with pytest.raises(KeyboardInterrupt, match="can be resumed"):
        dfkernels.train(data(), out=tmp_path, callbacks=[stop], **options)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert dfkernels.load(tmp_path).num_classes == 5
    steps = []
    counter = type("Counter", (Callback,), {"on_step": lambda _, step, __: steps.append(step)})
    resumed = dfkernels.resume(tmp_path, data(), callbacks=[counter()], progress=False)
    assert steps[0] == stop.step + 1
    assert_same_run(resumed, dfkernels.train(data(), **options))


def test_a_run_killed_again_and_again_ends_with_the_same_bits(tmp_path):
    np.savez(tmp_path / "data.npz", x=DATA[0], y=DATA[1])
    settings, out = SETTINGS | {"epochs": 60, "checkpoint_seconds": 0}, tmp_path / "run"
    code = f"""
import os, sys, dfkernels
flush, calls = os.fsync, iter(range(int(sys.argv[1]), -1, -1))
def cut(descriptor):  # dies half-way through writing a checkpoint
    if next(calls) == 0:
        os.ftruncate(descriptor, 100), os.kill(os.getpid(), 9)
    flush(descriptor)
os.fsync = cut
class Started(dfkernels.callbacks.Callback):
    def on_step(self, *_): print(flush=True)
if os.path.exists("run"):
    dfkernels.resume("run", callbacks=[Started()], progress=False)
dfkernels.train("data.npz", out="run", callbacks=[Started()], **{settings})
"""
    rng = random.Random(0)
    for flushes in (2, 10**6, 8):  # the first dies in its first checkpoint
        command = [sys.executable, "-c", code, str(flushes)]
        with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as process:
            if flushes > 100:
                for _ in range(rng.randint(1, 20)):
                    process.stdout.readline()
                time.sleep(rng.random() / 100)
                process.kill()
            assert process.wait() == -9
        assert flushes > 100 or list(out.glob(".*.partial"))
    resumed = dfkernels.resume(out, progress=False)
    assert_same_run(resumed, dfkernels.train(DATA, **settings))
    lines = (out / "metrics.jsonl").read_text().splitlines()
    assert list(map(json.loads, lines)) == resumed.history
    names = {"settings.json", "metrics.jsonl", "history.png"}
    assert set(os.listdir(out)) == names | {"checkpoint.safetensors", "model.safetensors"}
    assert same_bits(dfkernels.load(out).state_dict(), resumed.model.state_dict())


def test_a_full_disk_loses_no_earlier_checkpoint(tmp_path):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill(model, history):  # from now on, a write stops short
        if len(history) == 2:
            resource.setrlimit(resource.RLIMIT_FSIZE, (2000, before[1]))

    try:
        with pytest.raises(OSError, match=r"checkpoint\.safetensors"):
            dfkernels.train(DATA, out=tmp_path, callbacks=[fill], **SETTINGS)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert set(os.listdir(tmp_path)) == {"settings.json", "metrics.jsonl", "checkpoint.safetensors"}
    assert_same_run(dfkernels.resume(tmp_path, DATA), dfkernels.train(DATA, **SETTINGS))


def test_a_run_is_never_overwritten_shared_or_resumed_on_other_data(tmp_path):
    dfkernels.train(DATA, out=tmp_path, **SETTINGS)
    with pytest.raises(FileExistsError, match="resume it, or choose another"):
        dfkernels.train(DATA, out=tmp_path, **SETTINGS)
    with pytest.raises(ValueError, match="give data= again"):
        dfkernels.resume(tmp_path)
    with pytest.raises(ValueError, match="began on other data"):
        dfkernels.resume(tmp_path, (IMAGES[::-1], DATA[1]))
    with (
        run_folder.holding(tmp_path, None),
        pytest.raises(FileExistsError, match="another process"),
    ):
        dfkernels.resume(tmp_path, DATA)
    checkpoint = tmp_path / "checkpoint.safetensors"
    checkpoint.write_bytes(checkpoint.read_bytes()[:-1])
    with pytest.raises(ValueError, match=r"checkpoint\.safetensors is cut short"):
        dfkernels.resume(tmp_path, DATA)


def test_a_trainer_s_state_moves_between_back_ends():
    net, images, labels, _ = Case(rule="df-r").draw()
    first = dfkernels.Trainer(net, backend="cpu", rule="df-r")
    first.step(images, labels)
    other = Case().draw(seed=1)[0]
    other.load_state_dict(net.state_dict())
    second = dfkernels.Trainer(other, backend="reference", rule="df-r")
    second.load_state_dict(first.state_dict())
    first.step(images, labels), second.step(images, labels)
    assert_close(net.state_dict() | first.state_dict(), other.state_dict() | second.state_dict())
    with pytest.raises(ValueError, match=r"does not fit.*feedback\.1\.0"):
        dfkernels.Trainer(net).load_state_dict(first.state_dict())


def test_early_stopping_and_tensorboard_outlive_an_interruption(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    callbacks = [EarlyStopping(2, min_delta=1), TensorBoard(tmp_path / "events"), Signal(6)]
    with pytest.raises(KeyboardInterrupt):
        dfkernels.train(
            DATA, val=0.2, out=tmp_path, callbacks=callbacks, **SETTINGS | {"epochs": 9}
        )
    for _ in range(2):
        run = dfkernels.resume(tmp_path, DATA)
        assert len(run.history) == 3
    events = EventAccumulator(str(tmp_path / "events")).Reload().Scalars("separation/2")
    assert [e.value for e in events] == pytest.approx([r["separation"][2] for r in run.history])


def test_early_stopping_counts_from_the_best_epoch():
    history = [{"loss": 0, "accuracy": value} for value in (0.5, 0.4, 0.6, 0.6, 0.55)]
    stops = [EarlyStopping(2).on_epoch(None, history[: n + 1]) for n in range(5)]
    assert stops == [False, False, False, False, True]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, [1] * 2 + [3] * 6 + [4] * 7),
        ({"ramp": 0}, [4] * 15),
        ({"ramp": 0.9, "negatives": 2}, [1] * 3 + [2] * 12),
    ],
)
def test_the_negatives_ramp_up(given, expected):
    count = Count()
    dfkernels.train(DATA, callbacks=[count], **SETTINGS | {"negatives": 9} | given)
    assert count.seen == expected


def test_easy_data_leaves_the_ramp_early_and_resumes_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr(ramp, "EASY_IMAGES", 30)
    easy = np.uint8(255) * np.eye(5, dtype=np.uint8)[np.arange(200) % 5, None].repeat(4, axis=1)
    settings = {"layers": "8,8", "epochs": 3, "batch_size": 10, "ramp": 1, "lr": 1e-2}
    settings |= {"signal": False, "allow": "copies"}

    def negatives(images, *callbacks, **more):
        count, data = Count(), (images, np.arange(200) % 5)
        run = dfkernels.train(data, callbacks=[count, *callbacks], **settings, **more)
        return run, count.seen

    assert max(negatives(np.random.default_rng(0).permutation(easy))[1]) == 3
    whole, seen = negatives(easy)
    left = seen.index(4)
    assert set(seen[left:]) == {4}
    for step in (left - 2, left + 1):  # between two looks, and after the last
        with pytest.raises(KeyboardInterrupt):
            negatives(easy, Signal(step), out=tmp_path / str(step))
        resumed = dfkernels.resume(tmp_path / str(step), (easy, np.arange(200) % 5))
        assert_same_run(resumed, whole)


def test_a_ramp_longer_than_the_run_is_refused():
    with pytest.raises(ValueError, match="share of the run"):
        dfkernels.train(DATA, ramp=100)


def test_a_run_that_was_killed_before_its_settings_starts_again(tmp_path):
    data = torch.rand(8, 1, 4, 4), torch.arange(8) % 2
    dfkernels.Network((1, 4, 4), 2, "4").save(start := tmp_path / "start.safetensors")
    content = start.read_bytes()
    with pytest.raises(FileNotFoundError, match="train again"):
        dfkernels.resume(tmp_path, data)
    run = dfkernels.train(data, init=start, out=tmp_path, epochs=1, progress=False)
    assert dfkernels.resume(tmp_path, data).history == run.history
    assert next(tmp_path.glob("*-start.safetensors")).read_bytes() == content
