"""Opens the data sets that are known by name, from a local copy or else from a download."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Final

from ...extras import require
from ..formats import cifar, folders, idx, svhn
from ..splits.base import Splits
from ..table_options import Reading
from . import download, recognition

Reader = Callable[[Path, Reading], Splits | None]  # gives None if the folder lacks the data
SAMPLE: Final = "fashion-mnist-sample"
SYSTEM_FOLDER = Path("/usr/share/datasets")  # where Debian's packages install
_CIFAR_FOLDERS: Final = {10: "cifar-10-batches-py", 100: "cifar-100-python"}
# The second is PaddlePaddle's copy, for which it publishes the same checksums.
_CIFAR_HOSTS: Final = "https://www.cs.toronto.edu/~kriz/", "https://dataset.bj.bcebos.com/cifar/"


def _read_idx(folder: Path, *_: object) -> Splits | None:
    training, test = idx.find_splits(folder)
    if not (training and test and idx.labels_of(training) and idx.labels_of(test)):
        return None
    return idx.read_split(training), idx.read_split(test)


def _read_svhn(folder: Path, *_: object) -> Splits | None:
    training, test = folder / "train_32x32.mat", folder / "test_32x32.mat"
    found = training.exists() and test.exists()
    return (svhn.read_split(training), svhn.read_split(test)) if found else None


def _read_cifar(folder: Path, *_: object, classes: int) -> Splits | None:
    for path in (folder / _CIFAR_FOLDERS[classes], folder / f"cifar-{classes}-python.tar.gz"):
        if path.exists():
            return cifar.read_splits(path, hundred=classes == 100)
    return None


def _read_imagenette(folder: Path, how: Reading) -> Splits | None:
    copies = [folder / f"imagenette2{suffix}" for suffix in ("-160", "-320", "")]
    for path in sorted(copies, key=lambda each: not each.is_dir()):
        if not path.is_dir() and Path(f"{path}.tgz").exists():
            download.unpack(Path(f"{path}.tgz"), path)
        if path.is_dir():
            return folders.read_splits(path, Reading(how.shape or (3, *(how.size or (64, 64)))))
    return None


@dataclass(frozen=True)
class Source:
    read: Reader
    url: str | tuple[str, ...]  # or mirrors, which are tried in turn
    files: Mapping[str, str]  # each file's MD5
    torchvision: str = "."  # its folder under torchvision's root


SOURCES: Final = {
    "mnist": Source(
        _read_idx,
        (
            "https://ossci-datasets.s3.amazonaws.com/mnist/",
            "https://storage.googleapis.com/cvdf-datasets/mnist/",
        ),
        {
            "train-images-idx3-ubyte.gz": "f68b3c2dcbeaaa9fbdd348bbdeb94873",
            "train-labels-idx1-ubyte.gz": "d53e105ee54ea40749a09fcbcd1e9432",
            "t10k-images-idx3-ubyte.gz": "9fb629c4189551a2d022fa330f9573f3",
            "t10k-labels-idx1-ubyte.gz": "ec29112dd5afa0611ce80d1b7f02629c",
        },
        "MNIST/raw",
    ),
    "fashion-mnist": Source(
        _read_idx,
        (
            "https://raw.githubusercontent.com/zalandoresearch/fashion-mnist/master/data/fashion/",
            "http://fashion-mnist.s3-website.eu-central-1.amazonaws.com/",
        ),
        {
            "train-images-idx3-ubyte.gz": "8d4fb7e6c68d591d4c3dfef9ec88bf0d",
            "train-labels-idx1-ubyte.gz": "25c81989df183df01b3e8a0aad5dffbe",
            "t10k-images-idx3-ubyte.gz": "bef4ecab320f06d8554ea6380940ec79",
            "t10k-labels-idx1-ubyte.gz": "bb300cfdad3c16e7a12a480ee83cd310",
        },
        "FashionMNIST/raw",
    ),
    "svhn": Source(
        _read_svhn,
        "http://ufldl.stanford.edu/housenumbers/",
        {
            "train_32x32.mat": "e26dedcc434d2e4c54c9b2d4a06d8373",
            "test_32x32.mat": "eb5a983be6a315427106f1b164d9cef3",
        },
    ),
    "cifar10": Source(
        partial(_read_cifar, classes=10),
        _CIFAR_HOSTS,
        {"cifar-10-python.tar.gz": "c58f30108f718f92721af3b95e74349a"},
    ),
    "cifar100": Source(
        partial(_read_cifar, classes=100),
        _CIFAR_HOSTS,
        {"cifar-100-python.tar.gz": "eb9058c3a382ffc7106e4002c42a8d85"},
    ),
    "imagenette": Source(
        _read_imagenette,
        "https://s3.amazonaws.com/fast-ai-imageclas/",
        {"imagenette2-160.tgz": "e793b78cc4c9e9a4ccc0c1155377a412"},
    ),
}
NAMES: Final = (SAMPLE, *SOURCES)


def canonical(data: object) -> str | None:
    """Returns the known name that ``data`` spells, such as "CIFAR-10" or "fashion_mnist", or None.

    Only the exact name comes before a path that exists.
    """

    def letters(name: str) -> str:
        return name.lower().replace("-", "").replace("_", "")

    if not isinstance(data, str) or (data not in NAMES and Path(data).exists()):
        return None
    return next((name for name in NAMES if letters(name) == letters(data)), None)


def open_named(name: str, root: Path | None, how: Reading) -> Splits:
    places = [Path(__file__).parents[1] / "sample"]
    if name == SAMPLE:
        name = "fashion-mnist"
    else:
        base, target = root or Path("data"), (root or download.cache_folder()) / name
        # Loose IDX files do not say which data set they are, so only a `root` vouches for them.
        places = [base / SOURCES[name].torchvision, base / name, *([root] if root else [])]
        places += [Path(name), SYSTEM_FOLDER / name, target]
    source = SOURCES[name]
    if name == "svhn":
        require("scipy.io", "svhn")  # before the download
    for place in filter(Path.is_dir, places):
        if splits := source.read(place, how):
            for split in splits:
                vouched = _as_published(place, source) or recognition.check_copy(split, name, place)
                recognition.name_classes(split, name if vouched else None)
            return splits
    download.fetch(source.url, source.files, places[-1])
    for split in (splits := source.read(places[-1], how) or ()):
        recognition.name_classes(split, name)
    return splits


def _as_published(place: Path, source: Source) -> bool:
    """Tells whether a folder holds the published IDX files, by their checksums."""
    return source.read is _read_idx and all(
        (place / name).is_file()
        and hashlib.md5((place / name).read_bytes(), usedforsecurity=False).hexdigest() == md5
        for name, md5 in source.files.items()
    )


def open_copy(path: Path) -> Splits | None:
    """Opens CIFAR or SVHN from the path of its own file or folder, or returns None."""
    for classes, unpacked in _CIFAR_FOLDERS.items():
        if path.name in (unpacked, f"cifar-{classes}-python.tar.gz"):
            return cifar.read_splits(path, hundred=classes == 100)
    if path.is_dir():
        return _read_svhn(path) or _read_cifar(path, classes=10) or _read_cifar(path, classes=100)
    return [svhn.read_split(path)] if path.suffix.lower() == ".mat" else None
