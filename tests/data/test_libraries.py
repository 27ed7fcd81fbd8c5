"""What the readers assume of other libraries, against those libraries."""

import numpy as np
import pytest
from PIL import Image
from torch.utils.data import ConcatDataset, DataLoader, Subset

import dfkernels
from dfkernels.data import open_data
from dfkernels.data.splits.base import BatchOrder

from .test_review import X, Y, train

NAMES = ["zebra", "ant", "moth"]  # not in order


@pytest.fixture(scope="module")
def datasets():
    return pytest.importorskip("datasets")


def rows(datasets, labels=Y, key="image"):
    features = datasets.Features({key: datasets.Image(), "label": datasets.ClassLabel(names=NAMES)})
    columns = {key: [Image.fromarray(x) for x in X], "label": list(map(int, labels))}
    return datasets.Dataset.from_dict(columns, features)


def assert_read(split):
    images, labels = next(split.batches(BatchOrder(len(X))))
    full = 255 if images.is_floating_point() else 1
    assert (full * images[:, 0]).round().tolist() == X.tolist()
    assert (list(split.names), labels.tolist()) == (NAMES, Y.tolist())


@pytest.mark.parametrize("form", ["plain", "img", "torch", "iterable", "undecoded", "loader"])
def test_a_hugging_face_data_set(datasets, form):
    data = {
        "plain": lambda: rows(datasets),
        "img": lambda: rows(datasets, key="img"),
        "torch": lambda: rows(datasets).with_format("torch"),
        "iterable": lambda: rows(datasets).to_iterable_dataset(),
        "undecoded": lambda: rows(datasets).cast_column("image", datasets.Image(decode=False)),
        "loader": lambda: DataLoader(rows(datasets).with_format("torch"), len(X)),
    }[form]()
    assert_read(open_data(data)[0])


def test_its_splits_and_its_parquet_files(datasets, tmp_path):
    hidden = rows(datasets, labels=0 * Y - 1)
    splits = datasets.DatasetDict(train=rows(datasets), validation=hidden, test=rows(datasets))
    for name, split in splits.items():
        split.to_parquet(tmp_path / "data" / f"{name}-00000-of-00001.parquet")
    for data in (splits, tmp_path):
        with pytest.warns(UserWarning, match=r"not measuring on .*validation"):
            training, held_out = open_data(data)
        assert_read(training), assert_read(held_out)
    path = next((tmp_path / "data").glob("train*"))
    assert_read(open_data(path)[0])
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match=r"train.*cut short"):
        open_data(path)


def test_a_parquet_file_of_plain_bytes_and_words(tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    Image.fromarray(X[0]).save(tmp_path / "0.png")
    table = arrow.table({"img": [(tmp_path / "0.png").read_bytes()] * 2, "kind": ["b", "a"]})
    parquet.write_table(table, tmp_path / "a.parquet")
    split = open_data(tmp_path / "a.parquet")[0]
    assert (split.names, split.labels.tolist()) == (["a", "b"], [1, 0])
    assert (255 * split.sample()[0][0, 0]).round().tolist() == X[0].tolist()


def test_image_folders_are_matched_by_their_classes(torchvision, tmp_path):
    def folder(name, kept, **options):
        for number in np.flatnonzero(kept):
            (path := tmp_path / name / NAMES[Y[number]]).mkdir(parents=True, exist_ok=True)
            Image.fromarray(X[number]).save(path / f"{number}.png")
        return torchvision.datasets.ImageFolder(tmp_path / name, **options)

    whole, lacking = folder("train", Y >= 0), folder("val", Y != 1)
    run = train(Subset(whole, range(96)), val=lacking)
    assert (run.model.class_names, run.accuracy) == (("ant", "moth", "zebra"), 1)
    tensors = folder("val", Y != 1, transform=torchvision.transforms.ToTensor())
    assert dfkernels.evaluate(run.model, DataLoader(tensors, 8)).accuracy == 1

    run.model.class_names = range(3)  # as the first release left them
    assert dfkernels.evaluate(run.model, whole).accuracy == 1
    with pytest.raises(ValueError, match="found 'moth', expected one of 0, 1, 2"):
        dfkernels.evaluate(run.model, lacking)
    with pytest.raises(ValueError, match="number their classes differently"):
        open_data(ConcatDataset([whole, lacking]))
    assert open_data(folder("train", Y >= 0, target_transform=lambda y: y // 2))[0].names == [0, 1]
