"""Writes the two files that follow from declarations in Python. A test finds them if stale.

python -m tools.generate
"""

import re
from dataclasses import fields, is_dataclass
from enum import IntEnum
from pathlib import Path
from typing import Final

from dfkernels.backends import operands
from dfkernels.backends.cpu.layout import layout_of
from dfkernels.checks.declarations import SECTIONS, options_of
from dfkernels.trainer.step import TrainerKeywords
from dfkernels.training.settings import TrainKeywords

ROOT: Final = Path(__file__).parents[1]


def with_structs(header: str) -> str:
    """Returns ``header`` with the operands' fields. Methods, which follow a blank line, stay."""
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


def with_options(page: str) -> str:
    """Returns ``page`` with the tables of options after its introduction."""
    lines, of_a_step = [page.partition("\n|")[0]], options_of(TrainerKeywords)
    for section in SECTIONS:
        lines += [f"| {section.title} | default | meaning |", "| --- | --- | --- |"]
        for name, option in options_of(TrainKeywords).items():
            if option.section == section.title:
                default = "" if option.default in (None, ()) else f"`{option.default!r}`"
                text = option._replace(default=None).describe()
                lines.append(f"| `{name}`{'†' * (name in of_a_step)} | {default} | {text} |")
        lines.append("")
    return "\n".join(lines)


GENERATED: Final = {
    ROOT / "dfkernels" / "operands.h": with_structs,
    ROOT / "docs" / "options.md": with_options,
}

if __name__ == "__main__":
    for path, regenerate in GENERATED.items():
        path.write_text(regenerate(path.read_text(encoding="utf-8")), encoding="utf-8")
