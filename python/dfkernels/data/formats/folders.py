"""Works out how a folder of images is arranged: which folders are splits, and which classes."""

import filecmp
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Final

from ..labels import normalise
from ..splits.base import Shape
from ..splits.image_files import FileSplit
from ..table_options import Reading
from . import label_table, split_names
from .directories import image_files, is_image, loose_files, subfolders
from .label_table import Labelled

_PART: Final = re.compile(
    r"(.*[-_ .])?(part|batch|chunk|shard|fold|images|imgs|vol|disk)[-_ .]?\d+", re.I
)


def read_splits(
    folder: Path, shape: Shape | None, size: tuple[int, int] | None, reading: Reading
) -> tuple[FileSplit, FileSplit | None]:
    return as_splits(*_arrange(folder, reading), shape, size)


def as_splits(
    training: Labelled, held_out: Labelled | None, shape: Shape | None, size: tuple[int, int] | None
) -> tuple[FileSplit, FileSplit | None]:
    main = FileSplit(*training, shape, size)
    return main, FileSplit(*held_out, main.input_shape, None) if held_out else None


def _arrange(folder: Path, reading: Reading) -> tuple[Labelled, Labelled | None]:
    inside = subfolders(folder)
    if _are_splits(inside):
        return _by_split(folder, inside, reading)
    if len(inside) < 2 and (listed := label_table.search(folder, folder, reading)):
        return listed
    if len(inside) == 1 and len(subfolders(_innermost(inside[0]))) > 1:
        return _arrange(inside[0], reading)  # an archive unpacked into a folder of its own name
    deeper = [subfolders(each) for each in inside]
    if len(inside) > 1 and all(map(_are_splits, deeper)):  # cat/train, cat/test, dog/train, ...
        training, others = split_names.by_split(
            ((p.name, p) for some in deeper for p in some), reading.split
        )
        main, *rest = (
            _labelled([(p.parent.name, p) for p in some]) for some in (training, *others[:1])
        )
        return main, next(iter(rest), None)
    if len(inside) > 1 and (listed := _overruling_table(folder, folder, inside, reading)):
        return listed
    _warn_if_alike(folder, inside, deeper)
    found = _labelled([(each.name, each) for each in inside])
    if not found[0]:
        raise ValueError(
            f"there are no images in class folders of {folder}: expected a folder for each "
            f"class, as in {folder / 'cat' / '1.png'}, or a table of file names and labels"
        )
    return found, None


def _overruling_table(
    images: Path, place: Path, classes: Sequence[Path], reading: Reading
) -> tuple[Labelled, Labelled | None] | None:
    """Returns a table's labels, if they and not the folders are the classes. They are if the
    folders are named as parts, or ``label_column`` is given. Otherwise a table that differs is only
    named."""
    if not (tables := label_table.candidates(images, place)):
        return None
    if reading.label_column is not None or all(_PART.fullmatch(each.name) for each in classes):
        return label_table.search(images, place, reading)
    listed, known = None, set(classes)
    with warnings.catch_warnings(), suppress(ValueError):  # it may be a table of anything
        warnings.simplefilter("ignore")
        listed = label_table.search(images, place, reading)
    if listed:
        files, labels = listed[0]
        homes = [next((c for c in Path(file).parents if c in known), None) for file in files]
        if not len(set(zip(homes, labels, strict=True))) == len(set(homes)) == len(set(labels)):
            warnings.warn(
                f"taking the folders for classes, though {' or '.join(map(str, tables))} gives the "
                "images other labels. To take those, give label_column or the table's path",
                stacklevel=2,
            )
    return None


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
    folder: Path, inside: list[Path], reading: Reading
) -> tuple[Labelled, Labelled | None]:
    def read(parts: list[Path]) -> tuple[Labelled, Labelled | None] | None:
        classes = [each for part in parts for each in subfolders(_innermost(part))]
        for part, place in ((each, place) for each in parts for place in (each, folder)):
            search = (
                partial(_overruling_table, classes=classes)
                if len(classes) > 1
                else label_table.search
            )
            if found := search(part, place, reading=reading):
                return found
        labelled = _labelled([(each.name, each) for each in classes if each.name != "images"])
        return (labelled, None) if labelled[0] else None

    training, others = split_names.by_split(((each.name, each) for each in inside), reading.split)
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
    _warn_if_repeated([path for _, path in classes], found)
    names = [
        normalise(name) for (name, _), files in zip(classes, found, strict=True) for _ in files
    ]
    return [file for files in found for file in files], names


def _warn_if_repeated(folders: Sequence[Path], found: Sequence[list[str]]) -> None:
    """Names a class folder whose files are copies of other classes', going by a few of them."""
    by_name = defaultdict(list)
    for index, files in enumerate(found):
        for file in files:
            by_name[os.path.basename(file)].append((index, file))

    def is_copy(index: int, file: str) -> bool:
        twins = (twin for other, twin in by_name[os.path.basename(file)] if other != index)
        return any(filecmp.cmp(file, twin, shallow=False) for twin in twins)

    # The largest comes first, since the classes that it repeats are copies of it too.
    for index, files in sorted(enumerate(found), key=lambda each: -len(each[1])):
        if files and all(is_copy(index, file) for file in files[:: -(-len(files) // 8)]):
            warnings.warn(
                f"{folders[index]} is taken for a class, but only repeats images of the other "
                "classes, as an archive unpacked twice does: remove it",
                stacklevel=2,
            )
            return


def _warn_if_alike(folder: Path, inside: list[Path], deeper: list[list[Path]]) -> None:
    names = [{path.name for path in some} for some in deeper]
    if len(names) > 1 and len(shared := sorted(set.intersection(*names))) > 1:
        warnings.warn(
            f"taking the folders in {folder} for classes, though each holds {shared[0]} and "
            f"{shared[1]}. If they are splits, train on {inside[0]} and give another as val",
            stacklevel=2,
        )
