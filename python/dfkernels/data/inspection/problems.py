"""Finds problems that any split can have, whatever its source."""

import os
import re
import warnings
from collections import Counter, defaultdict

from ...checks import some_of
from ...checks.doubts import refuse
from ...checks.scale import MOST_COLOURS, is_binary
from ..labels import Label, spelling
from ..splits.base import IndexedSplit, Split
from ..splits.streams import StreamSplit
from .flips import mirror_twins

MOST_COPIES = 0.005  # of the held-out images; published sets have a few
_MASK = frozenset(("mask", "masks", "seg", "segmentation", "gt", "trimap", "trimaps"))


def resolve_labels_and_scale(split: Split, spellings: str | None) -> None:
    """Merges the spellings of a class, and finds out whether the pixels are only 0 and 1."""
    if spellings != "keep":
        _join_spellings(split, asked=spellings == "join")
    split.binary = split.integers and is_binary(split.sample()[0]) and split.all_binary()


def _join_spellings(split: Split, asked: bool) -> None:
    """Merges labels that differ only in spelling, under the commonest of them."""
    counts = dict(zip(split.names, split.counts().tolist(), strict=True))
    alike: dict[str, list[Label]] = defaultdict(list)
    for name in split.names:
        alike[spelling(name)].append(name)
    for names in () if asked else alike.values():
        if len({spelling(name, loosely=False) for name in names}) > 1:
            raise ValueError(
                f"the labels {' and '.join(map(repr, names))} could be one class or several: give "
                "spellings='join' or spellings='keep'"
            )
    if len(alike) < len(split.names):
        kept = {max(names, key=counts.__getitem__) for names in alike.values()}
        split.relabel([name for name in split.names if name in kept])
        split.numbered = False


def check_before_training(training: Split, held_out: Split | None) -> None:
    """Refuses data that would train without an error, but teach nothing or the wrong thing."""
    images = training.sample()[0]
    if len(images) > 1 and (images == images[0]).all():
        refuse("blank", "the training images are all identical: see 'dfkernels inspect'")
    if isinstance(training, StreamSplit) and training.in_class_order:
        refuse(
            "order",
            "the training images come in class order, from which a network learns little: "
            "shuffle them, as with DataLoader(..., shuffle=True)",
        )
    counts = training.counts()
    if 2 * (counts >= 5).sum() >= len(counts):
        lone = [name for name, count in zip(training.names, counts, strict=True) if count == 1]
        if lone and isinstance(lone[0], str):
            message = f"{len(lone)} class(es) have only one image, as {lone[0]!r}"
            warnings.warn(message, stacklevel=2)
    _refuse_odd_labels([str(name) for name in training.names])
    _refuse_masks(training)
    digests = training.digests()
    if isinstance(training, IndexedSplit) and training.input_shape[2] > 1:  # features may repeat
        _refuse_repeated_class(training, digests)
    if held_out is not None:
        copies = sum(map(set(digests).__contains__, held_out.digests()))
        if copies > MOST_COPIES * held_out.size() and training.input_shape[2] > 1:
            message = f"{copies} held-out image(s) are copies of training images"
            warnings.warn(f"{message}: accuracy will flatter", stacklevel=2)


def _refuse_odd_labels(names: list[str]) -> None:
    if (marks := {"-1", "-100"} & {*names}) and {*names} != {"-1", "1"}:
        refuse("labels", f"{min(marks)} would be a class. If it marks no label, leave those out")
    for pattern in (r"[^,;|+\[\]'\"]+", r"[\w.-]+"):  # a label may itself have several words
        parts = [[each.strip() for each in re.findall(pattern, n) if each.strip()] for n in names]
        alone, every = {p[0] for p in parts if len(p) == 1}, set[str]().union(*parts)
        for name, some in zip(names, parts, strict=True):
            if len(some) > 1 and (alone >= {*some} or len(every) < len(names)):
                return refuse("labels", f"{name!r} looks like several labels in one class")


def _refuse_masks(split: Split) -> None:
    """Finds files that are named as another one is, but for a word such as "mask"."""
    files = [each for each in getattr(split, "paths", ()) if isinstance(each, str)]
    start = len(os.path.commonpath(files)) if files else 0
    words = {f: re.findall(r"[^\W\d_]+|\d+", os.path.splitext(f)[0][start:].lower()) for f in files}
    ignored = {*_MASK, "image", "images", "img"}
    rest = {f: tuple(w for w in words[f] if w not in ignored) for f in files}
    plain = {rest[f] for f in files if _MASK.isdisjoint(words[f])}
    if masks := [f for f in files if not _MASK.isdisjoint(words[f]) and rest[f] in plain]:
        refuse("masks", f"{len(masks)} file(s) look like masks, as {masks[0]}: move them")


def _refuse_repeated_class(split: IndexedSplit, digests: list[int]) -> None:
    pairs = set(zip(digests, split.labels.tolist(), strict=True))
    classes_of = Counter(digest for digest, _ in pairs)
    if repeats := {k for _, k in pairs} - {k for digest, k in pairs if classes_of[digest] == 1}:
        name = split.names[max(repeats, key=split.counts().tolist().__getitem__)]
        refuse("copies", f"the class {name!r} only repeats others, as if unpacked twice")


def warn_of_untrained_classes(training: Split, held_out: Split) -> None:
    """Names the classes that are held out, and have no training image."""
    lacking = (training.counts() == 0) & (held_out.counts() > 0)
    if untrained := [training.names[index] for index in lacking.nonzero()[:, 0].tolist()]:
        message = f"{len(untrained)} class(es) have no training image"
        warnings.warn(
            f"{message}, and are only in the held-out data: {some_of(untrained)}", stacklevel=2
        )


def check_mirror(training: Split) -> None:
    if training.input_shape[0] <= MOST_COLOURS and (twins := mirror_twins(*training.sample())):
        first, second = (training.names[index] for index in twins)
        refuse(
            "mirror",
            f"a mirror seems to turn the classes {first!r} and {second!r} into each other, so "
            "flips will confuse them: give flip=False and mirror=False",
        )
