"""The `dfkernels` command."""

import json

import pytest

from dfkernels import selfcheck
from dfkernels.cli import main


def test_train_needs_no_data_and_shows_its_progress(capsys):
    assert main(["train", "--layers", "4p,4p", "--epochs", "1", "--backend", "cpu", "--json"]) == 0
    out, err = capsys.readouterr()
    result = json.loads(out)
    assert result["backend"] == "cpu"
    assert result["accuracy"] == result["history"][-1]["accuracy"] > 0.3
    assert all(word in err for word in ("on cpu (", "loss", "accuracy", "images/s"))


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["no-such-data"], 2, "neither a path"),
        (["--layers", "4x"], 2, "cannot read '4x'"),
        (["--layers", "4p,4", "--lr", "1e30", "--group-size", "none"], 1, "is not finite"),
    ],
)
def test_a_mistake_gets_one_line_and_an_exit_code(capsys, arguments, code, message):
    assert main(["train", "--quiet", *arguments]) == code
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_doctor_checks_every_back_end(capsys):
    assert main(["doctor", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert {"torch", "triton"} <= report["versions"].keys()
    assert "cpu (portable)" in [check["backend"] for check in report["checks"]]
    assert all(0 < check["error"] < 1e-4 for check in report["checks"])


def test_doctor_fails_when_a_back_end_does(capsys, monkeypatch):
    monkeypatch.setattr(selfcheck, "measure", lambda *_: {"embedding": 0.5})
    assert main(["doctor"]) == 1
    assert "FAILED: embedding is off by 5.0e-01" in capsys.readouterr().out
