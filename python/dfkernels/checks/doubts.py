"""Refuses what would most likely give a wrong result, unless the user has allowed it by name."""

import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Final

from .values import check_choice

# ``docs/data.md`` explains each. "all" makes a warning of every one that is not named beside it.
KINDS: Final = (
    *("bands", "blank", "copies", "crop", "folders", "forgetting", "frames", "groups", "labels"),
    *("masks", "mirror", "order", "scale", "steps", "all"),
)
_allowed = ContextVar[Collection[str]]("allowed", default=())


def check_allowed(name: str, kinds: Any) -> tuple[str, ...]:
    listed = kinds.split(",") if isinstance(kinds, str) else kinds
    if not isinstance(listed, Iterable):
        raise TypeError(f"{name} must be a name or a list of names, found {kinds!r}")
    return tuple(check_choice(name, kind, KINDS) for kind in listed)


@contextmanager
def allowing(kinds: Any) -> Iterator[None]:
    token = _allowed.set((*_allowed.get(), *check_allowed("allow", kinds)))
    try:
        yield
    finally:
        _allowed.reset(token)


def refuse(kind: str, message: str, net: Any = None) -> None:
    if kind in (allowed := (*_allowed.get(), *check_allowed("allow", getattr(net, "allow", ())))):
        return
    if "all" not in allowed:
        raise ValueError(
            f"{message}. If that is meant, give allow={kind!r} to train or evaluate, or set "
            f"net.allow = {kind!r}"
        )
    warnings.warn(message, stacklevel=2)
