"""No table, list or column is passed over without a word, and doubtful data is named."""

import numpy as np
import pytest
from PIL import Image

from dfkernels.data import open_data
from dfkernels.data.inspection.problems import check_before_training

from .test_layouts import read, write

pytestmark = pytest.mark.filterwarnings("error")
X, Y = np.random.default_rng(0).integers(256, size=(12, 4, 4), dtype=np.uint8), np.arange(12) % 2


@pytest.mark.parametrize("name", ["test.txt", "splits/fold.json", "cat/metadata.jsonl", "a.xlsx"])
def test_a_file_that_was_not_used_is_named(tmp_path, name):
    write(tmp_path, "cat/0 dog/1")
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("cat/0.png 0\ndog/1.png 1\n")
    (tmp_path / "README.txt").write_text("Cats and dogs.")
    with pytest.warns(UserWarning, match=rf"skipping 1 file.*{name}"):
        assert read(tmp_path) == [{0: "cat", 1: "dog"}]


def test_a_refusal_names_it_too(tmp_path):
    write(tmp_path, "train/00 train/01")
    (tmp_path / "labels.csv").write_text("id,label\n0,cat\n1,dog\n")
    with pytest.raises(ValueError, match=r"has no labels.*labels\.csv"):
        open_data(tmp_path)


@pytest.mark.parametrize(
    ("name", "marks"),
    [
        ("is_valid", "False False True"),
        ("is_train", "1 1.0 0"),
        ("test", "no NO yes"),
        ("part", "train train val"),
    ],
)
@pytest.mark.parametrize("kind", ["files", "pixels", "parquet"])
def test_a_column_is_named_or_holds_rows_out(tmp_path, kind, name, marks):
    columns = {"label": ["cat", "dog", "dog"], name: marks.split()}
    files = sorted(write(tmp_path, "images/a images/b images/c").glob("*/*"))
    if kind == "parquet":
        table = pytest.importorskip("pyarrow").table(
            {"image": [each.read_bytes() for each in files], **columns}
        )
        pytest.importorskip("pyarrow.parquet").write_table(table, path := tmp_path / "a.parquet")
    else:
        pixels = [" ".join([str(10 + n)] * 16) for n in range(3)]
        columns = {"image": [f.name for f in files] if kind == "files" else pixels, **columns}
        rows = [columns, *zip(*columns.values(), strict=True)]
        (path := tmp_path / "a.csv").write_text("".join(",".join(row) + "\n" for row in rows))
    with pytest.warns(UserWarning, match=f"'{name}'.* left out.*split_column"):
        open_data(path)
    found = open_data(path, split_column=name)
    assert [[split.names[k] for k in split.labels] for split in found] == [["cat", "dog"], ["dog"]]


def test_a_split_column_that_holds_nothing_out_is_refused():
    with pytest.raises(ValueError, match="split_column='part'"):
        open_data((X, Y), split_column="part")


def test_an_unused_key_of_a_sample_is_named():
    with pytest.warns(UserWarning, match="'is_valid'"):
        open_data([{"image": x, "label": y, "is_valid": True} for x, y in zip(X, Y, strict=True)])


@pytest.mark.parametrize("start", ["{}/", "/kaggle/input/pets/", "C:\\pets\\"])
def test_full_paths_and_an_empty_split_column(tmp_path, start):
    write(tmp_path, "images/0 images/1")
    start = start.format(tmp_path)
    rows = f"path,label,split\n{start}images/0.png,cat,\n{start}images/1.png,dog,\n"
    (tmp_path / "a.csv").write_text(rows)
    assert read(tmp_path) == read(tmp_path / "a.csv") == [{0: "cat", 1: "dog"}]
    (tmp_path / "a.csv").write_text(rows + f"{start}others/1.png,dog,\n")
    with pytest.raises(ValueError, match=r"others/1\.png.* is not there"):
        open_data(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ([-1, 0, 1], "no label"),
        ([-100, 0, 1], "no label"),
        (["cat", "dog", "cat dog"], "several labels"),
        (["red fox", "dog", "red fox|dog"], "several labels"),
        (["['a']", "['b']", "['a', 'b']"], "several labels"),
        (["dog", "hot dog", "cat"], None),
        ([-1, 1], None),
    ],
)
def test_labels_that_are_hardly_classes(names, message):
    splits = open_data((X, np.array(names)[np.arange(12) % len(names)]))
    if message is None:
        return check_before_training(*splits)
    with pytest.raises(ValueError, match=message):
        check_before_training(*splits)


@pytest.mark.parametrize("kind", ["arrays", "samples", "files"])
def test_held_out_copies_are_counted(tmp_path, kind):
    data = {"train": (X[:8], Y[:8]), "test": (X[5:], Y[5:])}
    if kind == "samples":
        data = {name: list(zip(*pair, strict=True)) for name, pair in data.items()}
    elif kind == "files":
        for name, pair in data.items():
            for number, (x, y) in enumerate(zip(*pair, strict=True)):
                (tmp_path / name / str(y)).mkdir(parents=True, exist_ok=True)
                Image.fromarray(x).save(tmp_path / name / str(y) / f"{number}.png")
        data = tmp_path
    with pytest.warns(UserWarning, match="^3 held-out image"):
        check_before_training(*open_data(data))


@pytest.mark.parametrize(
    "files", ["cat/0 cat/0_mask dog/1", "cat/images/0 cat/masks/0 dog/images/1"]
)
def test_masks_are_refused(tmp_path, files):
    with pytest.raises(ValueError, match=r"1 file.* masks"):
        check_before_training(*open_data(write(tmp_path, files)))


def test_a_class_may_be_of_masks(tmp_path):
    check_before_training(*open_data(write(tmp_path, "mask/0 no_mask/0")))
