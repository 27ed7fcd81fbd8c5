"""Each form of data trains to the same weights."""

import gzip
import struct

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import dfkernels
from dfkernels.data import open_data
from dfkernels.data.published import catalogue

from ..cases import same_bits

IMAGES = np.random.default_rng(0).integers(256, size=(21, 6, 7), dtype=np.uint8)
LABELS = np.arange(21, dtype=np.uint8) % 3


def weights(data, **options):
    run = dfkernels.train(data, layers="4p,4", epochs=2, batch_size=10, progress=False, **options)
    return run.model.state_dict()


def idx(array):
    return struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes()


def write_idx(folder, split="train", suffix="", encode=bytes, joint="-"):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{split}-labels{joint}idx1-ubyte{suffix}").write_bytes(encode(idx(LABELS)))
    path = folder / f"{split}-images{joint}idx3-ubyte{suffix}"
    path.write_bytes(encode(idx(IMAGES)))
    return path


class Records(torch.utils.data.Dataset):
    def __len__(self):
        return len(IMAGES)

    def __getitem__(self, index):
        return {"image": IMAGES[index], "label": int(LABELS[index])}


@pytest.mark.parametrize(
    "data",
    [
        (IMAGES[:, None], LABELS),
        [IMAGES[..., None], LABELS[:, None]],
        (torch.tensor(IMAGES) / 255, LABELS.tolist()),
        (np.asfortranarray(IMAGES), torch.tensor(LABELS)),
        TensorDataset(torch.tensor(IMAGES), torch.tensor(LABELS)),
        Records(),
        (IMAGES.astype(np.int64), LABELS.astype(np.float32)),
        list(zip(IMAGES, LABELS, strict=True)),
        [{"img": Image.fromarray(x), "label": int(y)} for x, y in zip(IMAGES, LABELS, strict=True)],
        [{"pixel_values": x, "labels": y} for x, y in zip(IMAGES, LABELS, strict=True)],
    ],
    ids=[
        "NCHW",
        "NHWC",
        "float",
        "strided",
        "Dataset",
        "dictionaries",
        "int64 and floats",
        "a list",
        "img",
        "pixel_values",
    ],
)
def test_forms_in_memory(data):
    assert same_bits(weights(data), weights((IMAGES, LABELS)))  # the last batch has one image


def test_colour_images_may_have_channels_last():
    images = np.stack([IMAGES, IMAGES // 2, ~IMAGES], axis=3)
    assert same_bits(weights((images, LABELS)), weights((images.transpose(0, 3, 1, 2), LABELS)))


def test_loaders_keep_their_batches_and_follow_the_seed():
    class Items(IterableDataset):
        def __iter__(self):
            return zip(IMAGES, LABELS, strict=True)

    dataset = TensorDataset(torch.tensor(IMAGES), torch.tensor(LABELS))
    assert same_bits(weights(DataLoader(dataset, 10)), weights(Items()))
    shuffled = DataLoader(dataset, 4, shuffle=True)
    state = torch.get_rng_state()
    assert same_bits(weights(shuffled), weights(shuffled))
    assert not same_bits(weights(shuffled), weights(DataLoader(dataset, 4)))
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("items", "message"),
    [
        ([], "no images"),
        ([IMAGES[0]], "must be a pair"),
        ([(IMAGES[0], 0), (IMAGES[1, :5], 1)], "must share a size"),
        ([(IMAGES[0] / 255, 0)] * 300 + [(IMAGES[0] * np.nan, 1)], "image 300 has a NaN"),
    ],
)
def test_bad_datasets(items, message):
    with pytest.raises((TypeError, ValueError), match=message):
        weights(torch.utils.data.Subset(items, range(len(items))))


@pytest.mark.parametrize(
    "form",
    [{}, {"suffix": ".gz", "encode": gzip.compress}, {"suffix": ".gz"}, {"joint": "."}],
    ids=["plain", "gzip", "unpacked by a browser", "dotted"],
)
def test_idx_files(tmp_path, form):
    path = write_idx(tmp_path, **form)
    (tmp_path / f"._{path.name}").write_bytes(b"litter")
    expected = weights((IMAGES, LABELS))
    assert same_bits(weights(path), expected)
    assert same_bits(weights(str(tmp_path)), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (idx(IMAGES)[:-1], "but holds only 881"),
        (idx(IMAGES) + b"\0", "but holds more"),
        (gzip.compress(idx(IMAGES))[:-20], "cut short"),
        (b"", "cut short"),
        (b"<html>not found</html>", "not an IDX file"),
        (struct.pack(">HBB3I", 0, 8, 3, 2**31, 2**20, 2**20), "the limit is"),
        (idx(IMAGES[:20]), "20 images but 21 labels"),
    ],
    ids=["short", "long", "short gzip", "empty", "foreign", "huge", "counts"],
)
def test_bad_idx_files_are_named(tmp_path, content, message):
    path = write_idx(tmp_path)
    path.write_bytes(content)
    with pytest.raises(ValueError, match=f"{path.name}.*{message}"):
        open_data(tmp_path)


def test_idx_files_unpacked_beside_their_archives(tmp_path):
    write_idx(tmp_path, suffix=".gz", encode=gzip.compress), write_idx(tmp_path, joint=".")
    assert open_data(tmp_path)[0].images[:, 0].tolist() == IMAGES.tolist()


def test_missing_labels_are_named(tmp_path):
    write_idx(tmp_path)
    (tmp_path / "train-labels-idx1-ubyte").unlink()
    with pytest.raises(FileNotFoundError, match="expected train-labels-idx1-ubyte"):
        open_data(tmp_path)


@pytest.mark.parametrize("folder", ["FashionMNIST/raw", "fashion-mnist", "."])
def test_a_name_is_found_under_root(tmp_path, folder):
    for split in ("train", "t10k"):
        write_idx(tmp_path / folder, split)
    with pytest.warns(UserWarning, match="not the published fashion-mnist"):
        training, test = open_data("fashion-mnist", root=tmp_path)
    assert len(training.labels) == len(test.labels) == 21


def test_the_sample_is_balanced():
    training, test = open_data(catalogue.SAMPLE)
    assert training.input_shape == (1, 28, 28)
    assert training.labels.bincount().tolist() == [600] * 10
    assert test.labels.bincount().tolist() == [100] * 10
