"""The data sets that are known by name: a local copy if there is one, or else a download."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Final

from . import cifar, download, folders, idx, svhn
from .splits import Indexed, Shape

Splits = tuple[Indexed, Indexed | None]
# Given a folder, a shape that the images must have, and a size for those that can be resized, a
# reader returns None if the data is not there.
Reader = Callable[[Path, Shape | None, tuple[int, int] | None], Splits | None]

SAMPLE: Final = "fashion-mnist-sample"
SYSTEM_FOLDER = Path("/usr/share/datasets")  # where Debian's packages install
_CLOTHES: Final = (
    *("T-shirt/top", "Trouser", "Pullover", "Dress", "Coat"),
    *("Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot"),
)
_IMAGENETTE: Final = {
    "n01440764": "tench",
    "n02102040": "English springer",
    "n02979186": "cassette player",
    "n03000684": "chain saw",
    "n03028079": "church",
    "n03394916": "French horn",
    "n03417042": "garbage truck",
    "n03425413": "gas pump",
    "n03445777": "golf ball",
    "n03888257": "parachute",
}


def _read_idx(folder: Path, *_: object, classes: tuple[str, ...] = ()) -> Splits | None:
    training, test = idx.find_splits(folder)
    if not (training and test and idx.labels_of(training) and idx.labels_of(test)):
        return None
    splits = idx.read_split(training), idx.read_split(test)
    for split in splits if classes else ():
        split.relabel(classes, f"the labels in {folder}")
    return splits


def _read_svhn(folder: Path, *_: object) -> Splits | None:
    training, test = folder / "train_32x32.mat", folder / "test_32x32.mat"
    found = training.exists() and test.exists()
    return (svhn.read_split(training), svhn.read_split(test)) if found else None


def _read_cifar(folder: Path, *_: object, classes: int) -> Splits | None:
    unpacked = "cifar-10-batches-py" if classes == 10 else "cifar-100-python"
    for path in (folder / unpacked, folder / f"cifar-{classes}-python.tar.gz"):
        if path.exists():
            return cifar.read_splits(path, hundred=classes == 100)
    return None


def _read_imagenette(
    folder: Path, shape: Shape | None, size: tuple[int, int] | None
) -> Splits | None:
    copies = [folder / f"imagenette2{suffix}" for suffix in ("-160", "-320", "")]
    path, archive = next(filter(Path.is_dir, copies), copies[0]), folder / "imagenette2-160.tgz"
    if not path.is_dir():
        if not archive.exists():
            return None
        download.unpack(archive, path)
    training, test = (
        folders.Folder(path / name, shape or (3, *(size or (64, 64)))) for name in ("train", "val")
    )
    for split in (training, test):
        split.names = [_IMAGENETTE.get(str(name), name) for name in split.names]
    return training, test


@dataclass(frozen=True)
class Source:
    read: Reader
    url: str
    files: Mapping[str, str]  # each file's MD5
    torchvision: str = "."  # its folder under torchvision's root


SOURCES: Final = {
    "mnist": Source(
        _read_idx,
        "https://ossci-datasets.s3.amazonaws.com/mnist/",
        {
            "train-images-idx3-ubyte.gz": "f68b3c2dcbeaaa9fbdd348bbdeb94873",
            "train-labels-idx1-ubyte.gz": "d53e105ee54ea40749a09fcbcd1e9432",
            "t10k-images-idx3-ubyte.gz": "9fb629c4189551a2d022fa330f9573f3",
            "t10k-labels-idx1-ubyte.gz": "ec29112dd5afa0611ce80d1b7f02629c",
        },
        "MNIST/raw",
    ),
    "fashion-mnist": Source(
        partial(_read_idx, classes=_CLOTHES),
        "https://raw.githubusercontent.com/zalandoresearch/fashion-mnist/master/data/fashion/",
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
        "https://www.cs.toronto.edu/~kriz/",
        {"cifar-10-python.tar.gz": "c58f30108f718f92721af3b95e74349a"},
    ),
    "cifar100": Source(
        partial(_read_cifar, classes=100),
        "https://www.cs.toronto.edu/~kriz/",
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
    """The name that ``data`` spells, if any: "CIFAR-10" and "fashion_mnist" will do.

    Only the exact name comes before a path that exists.
    """

    def letters(name: str) -> str:
        return name.lower().replace("-", "").replace("_", "")

    if not isinstance(data, str) or (data not in NAMES and Path(data).exists()):
        return None
    return next((name for name in NAMES if letters(name) == letters(data)), None)


def open_named(
    name: str, root: Path | None, shape: Shape | None, size: tuple[int, int] | None
) -> Splits:
    source = SOURCES["fashion-mnist" if name == SAMPLE else name]

    def read(*places: Path) -> Splits | None:
        found = (source.read(place, shape, size) for place in places if place.is_dir())
        return next(filter(None, found), None)

    if name == SAMPLE:
        target = Path(__file__).with_name("sample")
    else:
        base = root or Path("data")
        # Loose IDX files do not say which data set they are, so only a `root` vouches for them.
        local = base / source.torchvision, base / name, *([root] if root else []), Path(name)
        if splits := read(*local, SYSTEM_FOLDER / name):
            return splits
        target = (root or download.cache_folder()) / name
        if splits := read(target):
            return splits
        download.fetch(source.url, source.files, target)
    splits = read(target)
    assert splits is not None
    return splits
