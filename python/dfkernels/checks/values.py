"""Checks the type and the range of an option's value."""

import math
import numbers
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

from torch.utils._pytree import tree_map


def check_integer(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, found {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, found {value}")
    return int(value)


def check_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, found {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, found {value}")
    return float(value)


def check_share(name: str, value: object) -> float:
    if (share := check_number(name, value)) > 1:
        raise ValueError(f"{name} is a share of the run, from 0 to 1, found {value}")
    return share


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}: choose from {', '.join(choices)}")
    return value


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, found {value!r}")
    return value


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Says in which file, or on which line, bad input was found."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"{place}: {error}") from None


def describe(value: object) -> str:
    """Returns the shapes of the tensors in a value, for an error's message."""
    shapes = tree_map(
        lambda each: tuple(each.shape) if hasattr(each, "shape") else type(each).__name__, value
    )
    return str(shapes)[:200]


def some_of(names: Sequence[object]) -> str:
    return ", ".join(map(repr, names[:10])) + ", ..." * (len(names) > 10)


def check_seed(name: str, value: object) -> int:
    return check_integer(name, value, 0) % 2**63
