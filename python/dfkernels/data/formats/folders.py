"""Works out how a folder of images is arranged: which folders are splits, and which classes."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from ..labels import normalise
from ..splits.base import Shape
from ..splits.image_files import FileSplit
from ..table_options import TableOptions
from . import label_table, split_names
from .directories import image_files, is_image, loose_files, subfolders
from .label_table import Labelled


def read_splits(
    folder: Path, shape: Shape | None, size: tuple[int, int] | None, reading: TableOptions
) -> tuple[FileSplit, FileSplit | None]:
    return as_splits(*_arrange(folder, reading), shape, size)


def as_splits(
    training: Labelled, held_out: Labelled | None, shape: Shape | None, size: tuple[int, int] | None
) -> tuple[FileSplit, FileSplit | None]:
    main = FileSplit(*training, shape, size)
    return main, FileSplit(*held_out, main.input_shape, None) if held_out else None


def _arrange(folder: Path, reading: TableOptions) -> tuple[Labelled, Labelled | None]:
    inside = subfolders(folder)
    if _are_splits(inside):
        return _by_split(folder, inside, reading)
    if len(inside) < 2 and (listed := label_table.search(folder, folder, reading)):
        return listed
    if len(inside) == 1 and len(subfolders(_innermost(inside[0]))) > 1:
        return _arrange(inside[0], reading)  # an archive unpacked into a folder of its own name
    deeper = [subfolders(each) for each in inside]
    if len(inside) > 1 and all(map(_are_splits, deeper)):  # cat/train, cat/test, dog/train, ...
        training, others = split_names.by_split((p.name, p) for some in deeper for p in some)
        main, *rest = (
            _labelled([(p.parent.name, p) for p in some]) for some in (training, *others[:1])
        )
        return main, next(iter(rest), None)
    _warn_if_alike(folder, inside, deeper)
    found = _labelled([(each.name, each) for each in inside])
    if not found[0]:
        raise ValueError(
            f"there are no images in class folders of {folder}: expected a folder for each "
            f"class, as in {folder / 'cat' / '1.png'}, or a table of file names and labels"
        )
    return found, None


def _are_splits(folders: Sequence[Path]) -> bool:
    """Tells whether folders are splits. A class may be called "train", but then it holds no class
    folders, and its neighbours are not called "test"."""
    kinds = [split_names.split_kind(each.name) for each in folders]
    training = [
        each for each, kind in zip(folders, kinds, strict=True) if kind == split_names.TRAINING
    ]
    if not training:
        return False
    held_out = any(kind not in (None, split_names.TRAINING) for kind in kinds)
    return (
        None not in kinds
        or (held_out and kinds.count(None) < 2)
        or len(subfolders(_innermost(training[0]))) > 1
    )


def _by_split(
    folder: Path, inside: list[Path], reading: TableOptions
) -> tuple[Labelled, Labelled | None]:
    def read(parts: list[Path]) -> tuple[Labelled, Labelled | None] | None:
        classes = [each for part in parts for each in subfolders(_innermost(part))]
        if len(classes) < 2:
            listed = (label_table.search(p, place, reading) for p in parts for place in (p, folder))
            if found := next(filter(None, listed), None):
                return found
        labelled = _labelled([(each.name, each) for each in classes if each.name != "images"])
        return (labelled, None) if labelled[0] else None

    training, others = split_names.by_split((each.name, each) for each in inside)
    if (main := read(training)) is None:
        raise ValueError(
            f"{training[0]} is a split, but has no labels: expected class folders in it, or a "
            ".csv table of its file names and labels beside it"
        )
    for parts in others if main[1] is None else ():
        if held_out := read(parts):
            return main[0], held_out[0]
        warnings.warn(f"not measuring on {parts[0]}: it has no class folders", stacklevel=2)
    return main


def _innermost(folder: Path) -> Path:
    """Descends through folders that hold only one folder of folders, as in seg_train/seg_train."""
    inside = subfolders(folder)
    wraps = len(inside) == 1 and not any(map(is_image, loose_files(inside[0])))
    return _innermost(inside[0]) if wraps and len(subfolders(inside[0])) > 1 else folder


def _labelled(classes: Sequence[tuple[str, Path]]) -> Labelled:
    found = image_files([path for _, path in classes])
    names = [
        normalise(name) for (name, _), files in zip(classes, found, strict=True) for _ in files
    ]
    return [file for files in found for file in files], names


def _warn_if_alike(folder: Path, inside: list[Path], deeper: list[list[Path]]) -> None:
    names = [{path.name for path in some} for some in deeper]
    if len(names) > 1 and len(shared := sorted(set.intersection(*names))) > 1:
        warnings.warn(
            f"taking the folders in {folder} for classes, though each holds {shared[0]} and "
            f"{shared[1]}. If they are splits, train on {inside[0]} and give another as val",
            stacklevel=2,
        )
