"""Arrays take what tables take, from memory and from files, and any split can be chosen."""

import numpy as np
import pytest
import torch
from PIL import Image

from dfkernels.data import open_data, open_split
from dfkernels.data.inspection.problems import check_before_training

X = np.random.default_rng(0).integers(0, 256, (8, 6, 6), np.uint8)
Y = np.arange(8) % 4
SPLITS = {"train": slice(4), "validation": slice(4, 7), "test": slice(7, 8)}
NAMED = {
    f"{key}_{name}": each[part]
    for name, part in SPLITS.items()
    for key, each in (("x", X), ("y", Y))
}


def assert_holds(split, part=slice(None)):
    assert torch.equal(
        (split.read(split.rows)[:, 0] * (1 if split.read(split.rows).dtype == torch.uint8 else 255))
        .round()
        .byte(),
        torch.tensor(X[part]),
    )
    assert [int(split.names[index]) for index in split.labels] == Y[part].tolist()


def test_flat_rows_and_one_hot_labels():
    assert_holds(open_data((X.reshape(8, -1), np.eye(4)[Y]))[0])
    assert open_data((X.reshape(8, -1), Y), size=(4, 9))[0].input_shape == (1, 4, 9)
    colour = np.stack([X, X // 2, 255 - X], axis=3)
    found = open_data((colour.reshape(8, -1), Y), channel_order="interleaved")[0]
    assert torch.equal(found.images, torch.tensor(colour).permute(0, 3, 1, 2))
    with pytest.raises(ValueError, match="give image_size"):
        open_data((X.reshape(8, -1)[:, 1:], Y))
    with pytest.raises(ValueError, match="row 0 is not a single 1"):
        open_data((X, 0.9 * np.eye(4)[Y]))


def write_npz(folder):
    np.savez(folder / "d.npz", **NAMED)
    return folder / "d.npz"


def write_npy(folder):
    for name, array in NAMED.items():
        np.save(folder / f"{name}.npy", array)
    return folder


def write_hdf5(folder):
    with pytest.importorskip("h5py").File(folder / "d.h5", "w") as file:
        for name, array in NAMED.items():
            file["/".join(name.split("_")[::-1])] = array
    return folder / "d.h5"


def write_table(folder):
    rows = [[name, Y[i], *X[i].ravel()] for name, part in SPLITS.items() for i in range(8)[part]]
    header = ["split", "label", *(f"pixel{i}" for i in range(36))]
    (folder / "d.csv").write_text(
        "".join(",".join(map(str, row)) + "\n" for row in [header, *rows])
    )
    return folder / "d.csv"


def write_folders(folder):
    for name, part in SPLITS.items():
        for index in range(8)[part]:
            (place := folder / name / str(Y[index])).mkdir(parents=True)
            Image.fromarray(X[index]).save(place / f"{index}.png")
    return folder


@pytest.mark.filterwarnings("ignore:.*are not used")
@pytest.mark.parametrize("write", [write_npz, write_npy, write_hdf5, write_table, write_folders])
def test_each_split_can_be_chosen(write, tmp_path):
    path = write(tmp_path)
    for split, name in (
        (None, "validation"),
        ("train", "train"),
        ("val", "validation"),
        ("test", "test"),
    ):
        assert_holds(open_split(path, split, None, (1, 6, 6)), SPLITS[name])


@pytest.mark.parametrize("data", [(X, Y), "fashion-mnist-sample"], ids=["arrays", "named"])
def test_a_split_that_is_not_there_is_refused(data):
    with pytest.raises(ValueError, match="no val split"):
        open_split(data, "val", None, (1, 28, 28) if isinstance(data, str) else (1, 6, 6))


def test_an_unused_array_is_named(tmp_path):
    with pytest.warns(UserWarning, match="x_test, y_test are not used"):
        open_data(write_npz(tmp_path))


def test_an_npy_file_finds_its_labels(tmp_path):
    assert_holds(open_data(write_npy(tmp_path) / "x_train.npy")[0], SPLITS["train"])
    (tmp_path / "y_train.npy").unlink()
    with pytest.raises(ValueError, match="no labels beside it"):
        open_data(tmp_path / "x_train.npy")


def write_images(folder, homes, table):
    for index, home in enumerate(homes):
        (folder / home).mkdir(exist_ok=True, parents=True)
        Image.fromarray(X[index]).save(folder / home / f"{index}.png")
    (folder / "metadata.csv").write_text(table)


LABELS = "image,label\n" + "".join(f"{index},{label}\n" for index, label in enumerate(Y))


@pytest.mark.parametrize("inside", ["", "train/"])
def test_a_table_wins_over_folders_that_are_parts(tmp_path, inside):
    write_images(tmp_path, [f"{inside}part_{1 + index // 4}" for index in range(8)], LABELS)
    assert_holds(open_data(tmp_path)[0])


def test_a_table_that_differs_from_class_folders_is_named_and_can_be_chosen(tmp_path):
    write_images(tmp_path, ["cat"] * 4 + ["dog"] * 4, LABELS)
    with pytest.warns(UserWarning, match=r"skipping.*metadata\.csv.*label_column"):
        assert open_data(tmp_path)[0].names == ["cat", "dog"]
    assert_holds(open_data(tmp_path, label_column="label")[0])


def test_a_one_hot_table(tmp_path):
    rows = [
        ",".join(map(str, [f"{index}.png", *np.eye(4, dtype=int)[Y[index]]])) for index in range(8)
    ]
    write_images(tmp_path, ["."] * 8, "\n".join(["file,w,x,z,zz", *rows]))
    split = open_data(tmp_path)[0]
    assert (split.names, split.labels.tolist()) == (["w", "x", "z", "zz"], Y.tolist())
    write_images(tmp_path, [], "\n".join(["file,w,x,z,zz", *rows[1:], "0.png,1,1,0,0"]))
    with pytest.raises(ValueError, match="not a single 1"):
        open_data(tmp_path)


def test_coordinates_are_not_taken_for_labels(tmp_path):
    write_images(
        tmp_path,
        ["."] * 8,
        "file,kind,x,y\n" + "".join(f"{i}.png,{Y[i]},{i + 9},{i % 3 + 9}\n" for i in range(8)),
    )
    with pytest.raises(ValueError, match=r"coordinates\. Give label_column"):
        open_data(tmp_path)
    assert_holds(open_data(tmp_path, label_column="kind")[0])


def test_a_class_that_repeats_the_others_is_named(tmp_path):
    for inside in ("", "all/"):
        write_images(tmp_path, [inside + "ab"[index % 2] for index in range(8)], "")
    (tmp_path / "metadata.csv").unlink()
    with pytest.raises(ValueError, match="'all' only repeats"):
        check_before_training(*open_data(tmp_path))
