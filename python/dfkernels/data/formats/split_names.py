"""Tells from its name whether a folder, a file or a row is for training or is held out."""

import re
from collections.abc import Iterable
from typing import Final, TypeVar

T = TypeVar("T")

TRAINING: Final = 0
# The held-out split is the first of these kinds that there is.
_WORDS: Final = (
    {"train", "training", "trainset", "trainval", "trn"},
    {"val", "valid", "validation", "validate", "valset", "dev", "eval", "evaluation", "publictest"},
    {"test", "testing", "testset", "tst", "t10k", "holdout", "heldout", "privatetest"},
    {"pred", "predict", "unlabeled", "unlabelled"},
)
UNLABELLED: Final = 3


def split_kind(name: str) -> int | None:
    """Returns the kind of split that a name such as ``seg_test`` or ``val2017`` means, or None."""
    parts = re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    words = {"".join(parts).lower(), *map(str.lower, parts)}
    whole = [kind for kind, known in enumerate(_WORDS) if "".join(parts).lower() in known]
    return next(iter(whole + [kind for kind, known in enumerate(_WORDS) if known & words]), None)


def by_split(
    named: Iterable[tuple[str, T]], only: str | None = None
) -> tuple[list[T], list[list[T]]]:
    """Returns the items that are named for training, and a list for each kind of held-out split,
    or for ``only`` the one of that name."""
    kinds: list[list[T]] = [[] for _ in _WORDS]
    for name, item in named:
        if (kind := split_kind(name)) is not None:
            kinds[kind].append(item)
    wanted = range(1, UNLABELLED) if only is None else [split_kind(only)]
    return kinds[TRAINING], [each for kind, each in enumerate(kinds) if each and kind in wanted]
