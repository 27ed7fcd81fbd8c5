"""Writes the fields of the C++ structs from ``operands.py``, and keeps each struct's methods.

python -m dfkernels.backends.cpu.header dfkernels/operands.h
"""

import re
import sys
from dataclasses import fields, is_dataclass
from enum import IntEnum
from pathlib import Path

from .. import operands
from .layout import layout_of


def regenerate(header: str) -> str:
    """Returns ``header`` with its namespace written anew. Methods follow a struct's blank line."""
    bodies = dict(re.findall(r"^struct (\w+) \{\n(.*?)^\};", header, re.DOTALL | re.MULTILINE))
    parts = [header.partition("namespace df {")[0] + "namespace df {"]
    for name, kind in vars(operands).items():
        if is_dataclass(kind):
            members = "".join(f"  {layout_of(f.type).name} {f.name};\n" for f in fields(kind))
            methods = bodies.get(name, "").partition("\n\n")[2]
            parts.append(f"struct {name} {{\n{members}" + (methods and "\n" + methods) + "};")
        elif kind in IntEnum.__subclasses__():
            values = ", ".join(f"k{each.name.title()}" for each in kind)
            parts.append(f"enum class {name} : Index {{ {values} }};")
    return "\n\n".join([*parts, "}  // namespace df\n"])


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(regenerate(path.read_text(encoding="utf-8")), encoding="utf-8")
