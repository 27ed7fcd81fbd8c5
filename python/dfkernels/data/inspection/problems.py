"""Finds problems that any split can have, whatever its source."""

import warnings
from collections import defaultdict

from ...checks.scale import MOST_COLOURS, is_binary, warn_of_scale
from ..labels import Label, spelling
from ..splits.base import Split
from ..splits.streams import StreamSplit
from .flips import mirror_twins

MOST_BANDS = 15  # more channels make a feature map, in which some are always dead
LEAST_SPREAD = 3e-4  # a tenth of the root of batch norm's epsilon


def resolve_labels_and_scale(split: Split) -> None:
    """Merges the spellings of a class, and finds out whether the pixels are only 0 and 1."""
    _join_spellings(split)
    images = split.sample()[0]
    split.binary = (
        split.integers and is_binary(images) and bool(images.any()) and split.all_binary()
    )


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
                f"channel {int(constant.nonzero()[0])} is constant in the training "
                "images, so batch "
                "norm will magnify any noise in it later: leave it out"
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
    if held_out is not None:
        warn_of_scale(training.scale(), held_out.scale(), stacklevel=5)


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
            f"a mirror seems to turn the classes {first!r} and {second!r} into each "
            "other, so flips "
            "will confuse them: give flip=False and mirror=False"
        )


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=6)
