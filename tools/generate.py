"""Writes the parts of files that follow from declarations in Python. A test finds them if stale.

python -m tools.generate
"""

import re
from dataclasses import fields, is_dataclass
from enum import IntEnum
from pathlib import Path
from typing import Final

from dfkernels.backends import operands
from dfkernels.backends.cpu.layout import layout_of
from dfkernels.checks.declarations import SECTIONS, Option, options_of
from dfkernels.learner.options import LearnerOptions
from dfkernels.runner.settings import TrainKeywords
from dfkernels.trainer.step import TrainerKeywords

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


def _row(name: str, option: Option, mark: str = "") -> str:
    default = "" if option.default in (None, ()) else f"`{option.default!r}`"
    return f"| `{name}`{mark} | {default} | {option._replace(default=None).describe()} |"


def with_options(page: str) -> str:
    """Returns ``page`` with the tables of options after its introduction."""
    lines, of_a_step = [page.partition("\n|")[0]], options_of(TrainerKeywords)
    for section in SECTIONS:
        lines += [f"| {section.title} | default | meaning |", "| --- | --- | --- |"]
        for name, option in options_of(TrainKeywords).items():
            if option.section == section.title:
                lines.append(_row(name, option, "†" * (name in of_a_step)))
        lines.append("")
    return "\n".join(lines)


def with_learner_options(page: str) -> str:
    """Returns ``page`` with the rows of its table of a learner's options."""
    rows = "".join(_row(name, each) + "\n" for name, each in options_of(LearnerOptions).items())
    return re.sub(r"(\| option \| default .*\n.*\n)(\|.*\n)*", lambda head: head[1] + rows, page)


GENERATED: Final = {
    ROOT / "dfkernels" / "operands.h": with_structs,
    ROOT / "docs" / "options.md": with_options,
    ROOT / "docs" / "device.md": with_learner_options,
}

if __name__ == "__main__":
    for path, regenerate in GENERATED.items():
        path.write_text(regenerate(path.read_text(encoding="utf-8")), encoding="utf-8")
