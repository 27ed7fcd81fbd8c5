"""Finds problems that any split can have, whatever its source."""

import os
import re
import warnings
from collections import Counter, defaultdict

from ...checks.scale import MOST_COLOURS, is_binary, warn_of_scale
from ..labels import Label, spelling
from ..splits.base import IndexedSplit, Split
from ..splits.streams import StreamSplit
from .flips import mirror_twins

MOST_BANDS = 15  # more channels make a feature map, in which some are always dead
MOST_COPIES = 0.005  # of the held-out images; published sets have a few
_MASK = frozenset(("mask", "masks", "seg", "segmentation", "gt", "trimap", "trimaps"))
LEAST_SPREAD = 3e-4  # a tenth of the root of batch norm's epsilon


def resolve_labels_and_scale(split: Split) -> None:
    """Merges the spellings of a class, and finds out whether the pixels are only 0 and 1."""
    _join_spellings(split)
    images = split.sample()[0]
    may_be = split.integers and is_binary(images) and bool(images.any())
    split.binary = may_be and split.all_binary()


def _join_spellings(split: Split) -> None:
    """Merges labels that differ only in spelling, under the commonest of them."""
    counts = dict(zip(split.names, split.counts().tolist(), strict=True))
    alike: dict[str, list[Label]] = defaultdict(list)
    for name in split.names:
        alike[spelling(name)].append(name)
    if joined := [names for names in alike.values() if len(names) > 1]:
        warnings.warn(
            f"taking {' and '.join(map(repr, joined[0]))} for one class"
            + f", and likewise {len(joined) - 1} more" * (len(joined) > 1)
            + ". To keep classes apart, give them names that differ by more than their spelling",
            stacklevel=2,
        )
        kept = {max(names, key=counts.__getitem__) for names in alike.values()}
        split.relabel([name for name in split.names if name in kept])
        split.numbered = False


def warn_before_training(training: Split, held_out: Split | None) -> None:
    """Warns of data that would train without an error, but teach nothing or the wrong thing."""
    images = training.sample()[0]
    if len(images) > 1 and (images == images[0]).all():
        _warn("the training images are all identical, perhaps blank: see 'dfkernels inspect'")
    elif (spread := training.scale().spread) < LEAST_SPREAD:
        _warn(f"the values vary by only {spread:.0e}, which batch norm takes for 0: scale them up")
    elif len(images) > 1 and images.shape[1] <= MOST_BANDS:
        constant = images.amin(dim=(0, 2, 3)) == images.amax(dim=(0, 2, 3))
        if constant.any():
            _warn(
                f"channel {int(constant.nonzero()[0])} is constant in the training images, so "
                "batch norm will magnify any noise in it later: leave it out"
            )
    if isinstance(training, StreamSplit) and training.in_class_order:
        _warn(
            "the training images come in class order, from which a network learns little: "
            "shuffle them, as with DataLoader(..., shuffle=True)"
        )
    counts = training.counts()
    if 2 * (counts >= 5).sum() >= len(counts):
        lone = [name for name, count in zip(training.names, counts, strict=True) if count == 1]
        if lone and isinstance(lone[0], str):
            _warn(f"{len(lone)} class(es) have only one image, as {lone[0]!r}: is that a slip?")
    _warn_of_odd_labels([str(name) for name in training.names])
    _warn_of_masks(training)
    digests = training.digests()
    if isinstance(training, IndexedSplit):
        _warn_of_repeated_class(training, digests)
    if held_out is not None:
        warn_of_scale(training.scale(), held_out.scale(), stacklevel=5)
        copies = sum(map(set(digests).__contains__, held_out.digests()))
        if copies > MOST_COPIES * held_out.size():
            _warn(
                f"{copies} held-out image(s) are copies of training images: accuracy will flatter"
            )


def _warn_of_odd_labels(names: list[str]) -> None:
    if (marks := {"-1", "-100"} & {*names}) and {*names} != {"-1", "1"}:
        _warn(f"taking {min(marks)} for a class. If it marks unlabelled images, leave those out")
    for pattern in (r"[^,;|+\[\]'\"]+", r"[\w.-]+"):  # a label may itself have several words
        parts = [[each.strip() for each in re.findall(pattern, n) if each.strip()] for n in names]
        alone, every = {p[0] for p in parts if len(p) == 1}, set[str]().union(*parts)
        for name, some in zip(names, parts, strict=True):
            if len(some) > 1 and (alone >= {*some} or len(every) < len(names)):
                _warn(f"{name!r} looks like several labels in one, but is taken for one class")
                return


def _warn_of_masks(split: Split) -> None:
    """Finds files that are named as another one is, but for a word such as "mask"."""
    files = [each for each in getattr(split, "paths", ()) if isinstance(each, str)]
    start = len(os.path.commonpath(files)) if files else 0
    words = {f: re.findall(r"[^\W\d_]+|\d+", os.path.splitext(f)[0][start:].lower()) for f in files}
    rest = {
        f: tuple(w for w in words[f] if w not in (*_MASK, "image", "images", "img")) for f in files
    }
    plain = {rest[f] for f in files if _MASK.isdisjoint(words[f])}
    if masks := [f for f in files if not _MASK.isdisjoint(words[f]) and rest[f] in plain]:
        _warn(f"training on {len(masks)} file(s) that look like masks, as {masks[0]}: move them")


def _warn_of_repeated_class(split: IndexedSplit, digests: list[int]) -> None:
    pairs = set(zip(digests, split.labels.tolist(), strict=True))
    classes_of = Counter(digest for digest, _ in pairs)
    if repeats := {k for _, k in pairs} - {k for digest, k in pairs if classes_of[digest] == 1}:
        name = split.names[max(repeats, key=split.counts().tolist().__getitem__)]
        _warn(
            f"the class {name!r} only repeats images of others, as an archive unpacked twice does"
        )


def warn_of_untrained_classes(training: Split, held_out: Split | None) -> None:
    """Names the classes that are held out, and have no training image."""
    if held_out is None:
        return
    untrained = ((training.counts() == 0) & (held_out.counts() > 0)).nonzero()[:, 0].tolist()
    if untrained:
        names = ", ".join(repr(training.names[index]) for index in untrained[:10])
        _warn(
            f"{len(untrained)} class(es) have no training image, and are only in the held-out "
            f"data: {names}"
        )


def warn_if_mirror_changes_class(training: Split) -> None:
    if training.input_shape[0] <= MOST_COLOURS and (twins := mirror_twins(*training.sample())):
        first, second = (training.names[index] for index in twins)
        _warn(
            f"a mirror seems to turn the classes {first!r} and {second!r} into each other, so "
            "flips will confuse them: give flip=False and mirror=False"
        )


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=6)
