"""Finds the data sets that are known by name."""

from pathlib import Path
from typing import Final

from .idx import find_splits

SAMPLE: Final = "fashion-mnist-sample"
# Each name's folder in torchvision's layout.
_TORCHVISION: Final = {"fashion-mnist": "FashionMNIST/raw", "mnist": "MNIST/raw"}
NAMES: Final = (SAMPLE, *_TORCHVISION)
SYSTEM_FOLDER = Path("/usr/share/datasets")  # where Debian's packages install


def find(name: str, root: Path | None) -> Path:
    """The folder that holds a named data set."""
    if name == SAMPLE:
        return Path(__file__).with_name("sample")
    base = root or Path("data")
    folders = [
        base / _TORCHVISION[name],
        base / name,
        *([root] if root else []),
        SYSTEM_FOLDER / name,
    ]
    for folder in folders:
        if folder.is_dir() and all(find_splits(folder)):
            return folder
    package = ", or run 'apt-get install dataset-fashion-mnist'" if name == "fashion-mnist" else ""
    raise FileNotFoundError(
        f"{name} was not found. Put train-images-idx3-ubyte.gz, train-labels-idx1-ubyte.gz, "
        f"t10k-images-idx3-ubyte.gz and t10k-labels-idx1-ubyte.gz in {base / name}{package}"
    )
