"""Works out how a folder of images is arranged: which folders are splits, and which classes."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...checks.doubts import refuse
from ..labels import normalise
from ..splits.base import Splits
from ..splits.image_files import FileSplit
from ..table_options import Reading, warn_of_columns
from . import label_table
from .directories import image_files, is_image, loose_files, subfolders
from .label_table import Labelled, Listing
from .split_names import TRAINING, by_split, split_kind

_PART = re.compile(r"(?i)(.*[-_ .])?(part|batch|chunk|shard|fold|images|imgs|vol|disk)[-_ .]?\d+")


def read_splits(folder: Path, reading: Reading) -> Splits:
    return as_splits(_arrange(folder, reading), reading)


def as_splits(listing: Listing, how: Reading) -> Splits:
    for each in listing:
        how.used.update(each.files, [str(each.table)])
        warn_of_columns(each.table, each.unused)
    main = FileSplit(*listing[0][:2], how)
    return [main, *(FileSplit(*x[:2], replace(how, shape=main.input_shape)) for x in listing[1:])]


def _arrange(folder: Path, reading: Reading) -> Listing:
    inside = subfolders(folder)
    if _are_splits(inside):
        return _by_split(folder, inside, reading)
    if _tables_win(inside, reading) and (listed := label_table.search(folder, folder, reading)):
        return listed
    if len(inside) == 1 and len(subfolders(_innermost(inside[0]))) > 1:
        return _arrange(inside[0], reading)  # an archive unpacked into a folder of its own name
    deeper = [subfolders(each) for each in inside]
    if len(inside) > 1 and all(map(_are_splits, deeper)):  # cat/train, cat/test, dog/train, ...
        first, others = by_split(((p.name, p) for some in deeper for p in some), reading.split)
        return [_labelled([(p.parent.name, p) for p in ps]) for ps in (first, *others[:1])]
    names = [{path.name for path in some} for some in deeper]
    if len(names) > 1 and len(shared := sorted(set.intersection(*names))) > 1:
        refuse(
            "folders",
            f"the folders in {folder} would be the classes, though each holds {shared[0]} and "
            f"{shared[1]}. If they are splits, train on {inside[0]} and give another as val",
        )
    found = _labelled([(each.name, each) for each in inside])
    if not found.files:
        raise ValueError(
            f"there are no images in class folders of {folder}: expected a folder for each "
            f"class, as in {folder / 'cat' / '1.png'}, or a table of file names and labels"
        )
    return [found]


def _tables_win(classes: Sequence[Path], reading: Reading) -> bool:
    """Tells whether a table has the labels, if there is one, and not the names of these folders."""
    asked = reading.label_column is not None or reading.split_column is not None
    return asked or len(classes) < 2 or all(_PART.fullmatch(each.name) for each in classes)


def _are_splits(folders: Sequence[Path]) -> bool:
    """Tells whether folders are splits. A class may be called "train", but then it holds no class
    folders, and its neighbours are not called "test"."""
    kinds = [split_kind(each.name) for each in folders]
    if TRAINING not in kinds:
        return False
    held_out = any(kind not in (None, TRAINING) for kind in kinds)
    classes = subfolders(_innermost(folders[kinds.index(TRAINING)]))
    return None not in kinds or (held_out and kinds.count(None) < 2) or len(classes) > 1


def _by_split(folder: Path, inside: list[Path], reading: Reading) -> Listing:
    def read(parts: list[Path]) -> Listing:
        classes = [each for part in parts for each in subfolders(_innermost(part))]
        for part in parts if _tables_win(classes, reading) else ():
            for place in part, folder:
                if found := label_table.search(part, place, reading):
                    return found
        labelled = _labelled([(each.name, each) for each in classes if each.name != "images"])
        return [labelled] if labelled.files else []

    training, others = by_split(((each.name, each) for each in inside), reading.split)
    if not (main := read(training)):
        raise ValueError(
            f"{training[0]} is a split, but has no labels: expected class folders in it, or a "
            ".csv table of its file names and labels beside it"
        )
    for parts in others if len(main) == 1 else ():
        if held_out := read(parts):
            return [main[0], held_out[0]]
        warnings.warn(f"not measuring on {parts[0]}: it has no class folders", stacklevel=2)
    return main


def _innermost(folder: Path) -> Path:
    """Descends through folders that hold only one folder of folders, as in seg_train/seg_train."""
    inside = subfolders(folder)
    wraps = len(inside) == 1 and not any(map(is_image, loose_files(inside[0])))
    return _innermost(inside[0]) if wraps and len(subfolders(inside[0])) > 1 else folder


def _labelled(classes: Sequence[tuple[str, Path]]) -> Labelled:
    found = [(file, normalise(name)) for name, path in classes for file in image_files(path)]
    return Labelled([file for file, _ in found], [name for _, name in found])
