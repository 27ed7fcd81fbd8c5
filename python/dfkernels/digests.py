"""Hashes data, models and functions by value, so that any change to one of them shows."""

import dis
import os
import pickle
import sys
import sysconfig
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, Final

import torch
from joblib.hashing import NumpyHasher

_LIBRARIES: Final = *map(sysconfig.get_path, ("stdlib", "purelib")), os.path.dirname(__file__)


def digest(value: Any) -> str:
    """Raises whatever pickling would, for a value such as a generator or an open file."""
    return str(_Hasher().hash(value))


def _globals_of(code: CodeType) -> Iterator[str]:
    for each in dis.get_instructions(code):
        if each.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield each.argval
        elif isinstance(each.argval, CodeType):
            yield from _globals_of(each.argval)


def _contents(code: Any) -> Any:
    """Describes a function, a class or a module. A library's goes by its name and version."""
    home = code.__name__ if isinstance(code, ModuleType) else code.__module__ or ""
    version = str(getattr(sys.modules.get(home.partition(".")[0]), "__version__", ""))
    name = home, getattr(code, "__qualname__", ""), version
    if isinstance(code, FunctionType):
        cells, found = [each.cell_contents for each in code.__closure__ or ()], code.__globals__
        if code.__code__.co_filename.startswith(_LIBRARIES):
            return name, cells
        named = [found.get(each) for each in _globals_of(code.__code__)]
        return code.__code__, code.__defaults__, code.__kwdefaults__, vars(code), cells, named
    file = getattr(sys.modules.get(home), "__file__", None)
    if file.startswith(_LIBRARIES) if file else home in sys.modules and home != "__main__":
        return name
    members = vars(code).items()
    own = {k: v for k, v in members if not k.startswith(("__", "_abc")) or type(v) is FunctionType}
    return getattr(code, "__bases__", ()), own


class _Hasher(NumpyHasher):
    """Extends joblib's hash, which knows code only by name, and a tensor by its address."""

    # The order of a dict counts, as that of a Sequential's modules does.
    _batch_setitems = pickle._Pickler._batch_setitems  # type: ignore[attr-defined]  # noqa: SLF001

    def __init__(self) -> None:
        super().__init__("sha1")
        self.seen: dict[int, tuple[int, Any]] = {}

    def save(self, value: Any) -> None:
        seen = self.seen
        if isinstance(value, torch.Tensor | FunctionType | type | ModuleType):
            if id(value) in seen:
                return self.save(("seen", seen[id(value)][0]))
            seen[id(value)] = len(seen), value
        if torch.nn.parameter.is_lazy(value):
            value = "lazy"
        elif isinstance(value, torch.Tensor):
            flat = value.detach().to_dense().cpu().flatten().contiguous().view(torch.uint8)
            value = str(value.dtype), tuple(value.shape), value.requires_grad, flat.numpy()
        elif isinstance(value, FunctionType | type | ModuleType):
            value = _contents(value)
        elif isinstance(value, CodeType):
            value = value.co_code, value.co_consts, value.co_names, value.co_varnames
        elif isinstance(value, property | staticmethod | classmethod):
            value = [getattr(value, each, None) for each in ("fget", "fset", "__func__")]
        elif isinstance(value, frozenset):
            value = set(value)
        elif isinstance(value, str) and "." in value and os.path.isfile(value):
            value = os.fsencode(value), os.path.getsize(value), os.path.getmtime(value)
        elif isinstance(value, os.PathLike):
            return self.save(os.fspath(value))
        return super().save(value)
