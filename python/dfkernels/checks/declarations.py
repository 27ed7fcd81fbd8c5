"""Declares an option once, as a dataclass field with its type, default, check and help.

Keyword arguments, docstrings, flags, settings files and ``docs/options.md`` all come from there.
"""

import difflib
import inspect
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import field, fields
from functools import cache, partial
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast, get_args

from .values import check_choice, check_flag, check_integer, check_number

T = TypeVar("T")
Keywords = ParamSpec("Keywords")


Check = Callable[[str, Any], Any]  # takes the name and the value, and returns the plain value


class Option(NamedTuple):
    name: str
    kind: Any  # the first type in its annotation
    optional: bool  # the annotation allows None, which is not checked
    default: Any
    section: str
    help: str
    least: int = 0  # of an integer
    choices: Collection[str] | None = None
    form: str | None = None  # the only form in which it means something
    check: Check | None = None  # in place of that of its kind
    parse: Callable[[str], Any] | None = None  # reads a flag's text, in place of its kind
    has_flag: bool = True
    takes_function: bool = False  # in place of one of its choices

    def clean(self, value: Any) -> Any:
        if value is None and self.optional:
            return None
        if self.takes_function and callable(value):
            return value
        if self.choices:
            return check_choice(self.name, value, self.choices)
        checks = {
            int: partial(check_integer, least=self.least),
            float: check_number,
            bool: check_flag,
        }
        check: Any = self.check or checks.get(self.kind)
        return check(self.name, value) if check else value  # else the code that uses it checks it

    def describe(self) -> str:
        """Returns the help, with what the declaration adds to it."""
        notes = [f"{self.form.capitalize()} form only."] if self.form else []
        if self.default not in (None, ()):
            notes.append(f"The default is {self.default!r}.")
        return " ".join([self.help, *notes])


class Section(NamedTuple):
    """Declares the options that the help shows under one title."""

    title: str

    def __call__(self, default: T, help: str, **more: Any) -> T:
        """``more`` has any later fields of ``Option``."""
        return field(default=default, metadata={"section": self.title, "help": help, **more})


DATA, TABLES, RUN, METHOD, OPTIMISER, KERNELS, KEEPING = SECTIONS = tuple(
    map(Section, ("data", "tables", "run", "method", "optimiser", "kernels", "keeping a run"))
)


def truth(name: str, value: object) -> bool:
    return bool(value)


def integers(text: str) -> tuple[int, ...]:
    return tuple(int(part) for part in text.lower().replace("x", ",").split(","))


@cache  # a scheduler has the options checked again at every step
def options_of(declared: type) -> Mapping[str, Option]:
    kinds = ((each, get_args(each.type) or [each.type]) for each in fields(declared))
    return {
        each.name: Option(each.name, kind[0], type(None) in kind, each.default, **each.metadata)
        for each, kind in kinds
        if each.metadata
    }


class Checked:
    """Checks a dataclass's options, and turns NumPy's scalars and the like into plain values."""

    def __post_init__(self) -> None:
        declared: type = type(self)
        for name, option in options_of(declared).items():
            object.__setattr__(self, name, option.clean(getattr(self, name)))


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
