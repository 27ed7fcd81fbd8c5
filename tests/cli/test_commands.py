"""The `dfkernels` command."""

import csv
import json

import pytest
from PIL import Image

from dfkernels.cli import main
from dfkernels.cli.spreadsheet import as_text
from dfkernels.engines import selfcheck


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_train_needs_no_data_and_shows_its_progress(capsys):
    assert main(["train", "--layers", "4p,4p", "--epochs", "1", "--backend", "cpu", "--json"]) == 0
    out, err = capsys.readouterr()
    result = json.loads(out)
    assert result["backend"] == "cpu"
    assert result["accuracy"] == result["history"][-1]["accuracy"] > 0.3
    assert all(word in err for word in ("on cpu (", "loss", "accuracy", "images/s"))
    assert err.startswith("6,000 training images and 1,000 held out: 1x28x28")


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["no-such-data"], 2, "neither a path"),
        (["--layers", "4x"], 2, "cannot read '4x'"),
        (["--resume", "nowhere"], 2, "not a run's folder"),
        (["--resume", "nowhere", "--lr", "1"], 2, "--lr cannot go with --resume"),
        (["--layers", "4p,4", "--lr", "1e30", "--group-size", "none"], 1, "is not finite"),
    ],
)
def test_a_mistake_gets_one_line_and_an_exit_code(capsys, arguments, code, message):
    assert main(["train", "--quiet", *arguments]) == code
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_train_evaluate_and_predict_on_a_folder(capsys, tmp_path):
    def run(*arguments):
        assert main([*arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    for name, colour in (("=red", "red"), ("синий", "blue")):
        (tmp_path / "images" / name).mkdir(parents=True)
        for number in range(16):
            Image.new("RGB", (8 + number, 8), colour).save(f"images/{name}/{number}.jpg")
    train = "train", "images", "--layers=8,8", "--image-size=4x6", "--batch-size=8", "--epochs=25"
    assert [run(*train)["folder"] for _ in range(2)] == ["runs/images-1", "runs/images-2"]
    assert len(run("train", "--resume", "runs/images-1")["history"]) == 25
    assert run("evaluate", "runs/images-1", "images")["accuracy"] == 1

    predict = "predict", "runs/images-1/model.safetensors", "images", "--csv", "out.csv"
    answers = run(*predict)["predictions"]
    assert [each["class"] for each in answers] == ["=red"] * 16 + ["синий"] * 16
    with open("out.csv", encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file))[:2] == [["file", "class"], ["images/=red/0.jpg", "'=red"]]
    assert main(predict) == 2
    assert "out.csv exists" in capsys.readouterr().err
    assert main(["predict", "runs/images-1", "out.csv"]) == main(["predict", "out.csv", "."]) == 2


def test_inspect_shows_what_was_understood(capsys, tmp_path):
    for name, colour, count in (("007", "red", 3), ("猫", "blue", 2)):
        (tmp_path / "images" / name).mkdir(parents=True)
        for number in range(count):
            Image.new("RGB", (8, 6), colour).save(f"images/{name}/{number}.png")
    (tmp_path / "images/007/photo.heic").touch()
    assert main(["inspect", "images", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    training = found["splits"]["training"]
    assert (training["classes"], training["file_sizes"]) == ({"007": 3, "猫": 2}, {"6x8": 5})
    assert "photo.heic" in found["notes"][0]
    with Image.open(found["sheet"]) as sheet:
        assert [sheet.getpixel((x, 30)) for x in (250, 350)] == [(255, 0, 0), (0, 0, 255)]
    assert main(["inspect", "images"]) == 0
    assert "contact-sheet-2.png" in capsys.readouterr().out  # the first is not overwritten


def test_names_stay_text_in_a_spreadsheet():
    for name in ("=1+1", "+1", "-1", "@SUM(A1)", "\t=1", " =1", "007", "1-2", "MARCH1", "true"):
        assert as_text(name) == f"'{name}"
    for name in ("cat", "marmot", "./a.png", "/a/1.png", "猫", -1):
        assert as_text(name) == name


@pytest.mark.parametrize("command", ["train", "evaluate", "predict", "inspect", "doctor"])
def test_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert "--json" in capsys.readouterr().out


def test_doctor_checks_every_back_end(capsys):
    assert main(["doctor", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert {"torch", "triton"} <= report["versions"].keys()
    assert "cpu (portable)" in [check["backend"] for check in report["checks"]]
    assert "cpu (portable, int16)" in [check["backend"] for check in report["checks"]]
    for check in report["checks"]:
        precision = "int16" if "int16" in check["backend"] else "fp32"
        assert 0 < check["error"] < selfcheck.TOLERANCES[precision]


def test_doctor_fails_when_a_back_end_does(capsys, monkeypatch):
    monkeypatch.setattr(selfcheck, "measure", lambda *_: {"embedding": 0.5})
    assert main(["doctor"]) == 1
    assert "FAILED: embedding in the embedded form is off by 5.0e-01" in capsys.readouterr().out
