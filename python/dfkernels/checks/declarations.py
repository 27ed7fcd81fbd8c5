"""Declares an option once, as a dataclass field with its type, default, check and help.

Keyword arguments, docstrings, flags, settings files and ``docs/options.md`` all come from there.
"""

import difflib
import inspect
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Final, NamedTuple, ParamSpec, TypeVar, cast, get_args

from .values import check_choice, check_flag, check_integer, check_number, check_share

T = TypeVar("T")
Keywords = ParamSpec("Keywords")


class Check(NamedTuple):
    clean: Callable[[str, Any], Any]  # takes the name and the value, and returns the plain value
    parse: Callable[[str], Any] | None = str  # reads a flag's text; without it there is no flag
    choices: Collection[str] | None = None


def integer(least: int) -> Check:
    return Check(lambda name, value: check_integer(name, value, least), int)


def choice(*choices: str) -> Check:
    return Check(lambda name, value: check_choice(name, value, choices), choices=choices)


def integers(text: str) -> tuple[int, ...]:
    return tuple(int(part) for part in text.lower().replace("x", ",").split(","))


def one_or_more(text: str) -> int | tuple[int, ...]:
    return int(text) if text.isdecimal() else integers(text)


NUMBER: Final = Check(check_number, float)
SHARE: Final = Check(check_share, float)
FLAG: Final = Check(check_flag, bool)
TEXT: Final = Check(lambda name, value: value)  # the code that uses these two checks them
OBJECT: Final = TEXT._replace(parse=None)


class Option(NamedTuple):
    name: str
    default: Any
    optional: bool  # its type allows None, which is not checked
    section: str
    check: Check
    help: str
    form: str | None  # the only form in which it means something

    def describe(self) -> str:
        """Returns the help, with what the declaration adds to it."""
        notes = [f"{self.form.capitalize()} form only."] if self.form else []
        if self.default not in (None, ()):
            notes.append(f"The default is {self.default!r}.")
        return " ".join([self.help, *notes])


@dataclass(frozen=True)
class Section:
    """Declares the options that the help shows under one title."""

    title: str

    def __call__(self, default: T, check: Check, help: str, form: str | None = None) -> T:
        return field(default=default, metadata={"option": (self.title, check, help, form)})


DATA, TABLES, RUN, METHOD, OPTIMISER, KERNELS, KEEPING = SECTIONS = tuple(
    map(Section, ("data", "tables", "run", "method", "optimiser", "kernels", "keeping a run"))
)


def options_of(declared: Any) -> dict[str, Option]:
    return {
        each.name: Option(
            each.name, each.default, type(None) in get_args(each.type), *each.metadata["option"]
        )
        for each in fields(declared)
        if "option" in each.metadata
    }


class Checked:
    """Checks a dataclass's options, and turns NumPy's scalars and the like into plain values."""

    def __post_init__(self) -> None:
        for name, option in options_of(self).items():
            if (value := getattr(self, name)) is not None or not option.optional:
                object.__setattr__(self, name, option.check.clean(name, value))


def pick(declared: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """Returns those of the keywords that are fields of ``declared``."""
    return {each.name: given[each.name] for each in fields(declared) if each.name in given}


def check_names(declared: Any, given: Iterable[str]) -> None:
    known = list(options_of(declared))
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"
            raise TypeError(f"unknown option {name!r}: {hint}")


def takes(declared: Callable[Keywords, Any]) -> Callable[[Callable[..., T]], Callable[Keywords, T]]:
    """Gives a function of ``**keywords`` the signature of a dataclass, for ``help``, editors and
    type checkers, and adds the options to its docstring."""

    def decorate(function: Callable[..., T]) -> Callable[Keywords, T]:
        result = inspect.signature(function).return_annotation
        signature = inspect.signature(declared).replace(return_annotation=result)
        lines = [inspect.getdoc(function) or "", "", "Keyword Args:"]
        for name, option in options_of(declared).items():
            text = f"    {name}: {option.describe()}"
            lines += textwrap.wrap(text, 96, subsequent_indent=8 * " ")
        vars(function)["__signature__"], function.__doc__ = signature, "\n".join(lines)
        return cast(Callable[Keywords, T], function)

    return decorate
