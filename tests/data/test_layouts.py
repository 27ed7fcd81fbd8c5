"""Which folders are splits and which classes, and folders whose labels are in a table."""

import numpy as np
import pytest
from PIL import Image

from dfkernels.data import open_data
from dfkernels.data.splits.base import BatchOrder

pytestmark = pytest.mark.filterwarnings("error")


def write(root, files):
    """Each image is filled with its number."""
    for number, name in enumerate(files.split()):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.full((4, 4), 10 + number, np.uint8)).save(root / f"{name}.png")
    return root


def read(data, **options):
    """For each split, each image's number and label."""
    batches = [
        (split, next(split.batches(BatchOrder(99))))
        for split in open_data(data, **options)
        if split
    ]
    return [
        {round(255 * float(x.max())) - 10: split.names[y] for x, y in zip(*batch, strict=True)}
        for split, batch in batches
    ]


@pytest.mark.parametrize(
    "files",
    [
        "training_set/cat/0 training_set/dog/1 test_set/dog/2",
        "seg_train/seg_train/cat/0 seg_train/seg_train/dog/1 seg_test/dog/2 seg_pred/3",
        "TrainImages/cat/0 TrainImages/dog/1 dev/dog/2 test/cat/3",
        "cat/train/0 dog/train/1 dog/test/2 cat/pred/3",
    ],
)
def test_splits_by_any_name(tmp_path, files):
    assert read(write(tmp_path, files)) == [{0: "cat", 1: "dog"}, {2: "dog"}]


def test_a_class_may_be_named_like_a_split(tmp_path):
    found = read(write(tmp_path, "bus/0 car/1 test_tube/2 train/3"))
    assert found == [{0: "bus", 1: "car", 2: "test_tube", 3: "train"}]


def test_splits_that_cannot_be_told_are_never_classes_without_a_word(tmp_path):
    with pytest.raises(ValueError, match="If they are splits"):
        read(write(tmp_path / "1", "a/cat/0 a/dog/1 b/cat/2 b/dog/3"))
    with pytest.raises(ValueError, match="train is a split, but has no labels"):
        read(write(tmp_path / "2", "train/0 train/1 test/2"))


@pytest.mark.parametrize(
    ("files", "name", "table"),
    [
        ("a b c", "labels.csv", "file,label\na.png,cat\nc.png,cat\nb.png,dog"),
        (
            "images/a images/b images/c",
            "list.txt",
            "images\\a.png cat\nb.png dog\n./images/c.png cat",
        ),
        ("train/7 train/8 train/9", "trainLabels.csv", "id,breed\n7,cat\n8,dog\n9,cat"),
    ],
)
def test_a_flat_folder_with_a_table(tmp_path, files, name, table):
    (write(tmp_path, files) / name).write_text(table)
    (tmp_path / "sample_submission.csv").write_text("id,label\na,cat\nb,cat\nc,cat")
    assert read(tmp_path) == read(tmp_path / name) == [{0: "cat", 1: "dog", 2: "cat"}]


def test_kaggle_s_test_folder_is_left_out_though_it_has_the_same_file_names(tmp_path):
    (write(tmp_path, "train/1 train/2 test/1") / "train.csv").write_text("id,label\n1,5\n2,3")
    with pytest.warns(UserWarning, match=r"not measuring on .*test"):
        assert read(tmp_path) == [{0: 5, 1: 3}]


def test_an_unclear_or_wrong_table_is_explained(tmp_path):
    table = write(tmp_path, "a b c") / "labels.csv"
    table.write_text("file,kind,age\na,cat,1\nb,dog,2\nc,cat,3")
    with pytest.raises(ValueError, match=r"give label_column.*'kind', 'age'"):
        read(tmp_path)
    with pytest.warns(UserWarning, match="'kind'.* left out"):
        assert read(tmp_path, label_column="age") == [{0: 1, 1: 2, 2: 3}]
    for last, message in (("z,cat", "line 5: the image 'z' is not there"), ("a,dog", "several")):
        table.write_text(f"file,label\na,cat\nb,dog\nc,cat\n{last}")
        with pytest.raises(ValueError, match=message):
            read(tmp_path)


def test_tiny_imagenet(tmp_path):
    write(
        tmp_path, "train/n01/images/a train/n02/images/b val/images/v0 val/images/v1 test/images/t"
    )
    (tmp_path / "val/val_annotations.txt").write_text(
        "v0.png\tn02\t0\t1\t2\t3\nv1.png\tn01\t0\t1\t2\t3"
    )
    with pytest.warns(UserWarning, match="'number 2'.* left out"):
        assert read(tmp_path) == [{0: "n01", 1: "n02"}, {2: "n02", 3: "n01"}]
