"""Writes the manual's table of options from their declarations.

python -m dfkernels.cli.reference > docs/options.md
"""

from ..checks.declarations import SECTIONS, options_of
from ..trainer.step import TrainerKeywords
from ..training.settings import TrainKeywords

_INTRODUCTION = """# Options

These are the keywords of `train`. A flag has the same name with dashes, as in `--batch-size 64`. A [recipe](recipes.md)
replaces some defaults. `Trainer` takes those marked *. `python -m dfkernels.cli.reference` writes this page.
"""  # noqa: E501


def page() -> str:
    lines, of_a_step = [_INTRODUCTION], options_of(TrainerKeywords)
    for section in SECTIONS:
        lines += [f"| {section.title} | default | meaning |", "| --- | --- | --- |"]
        for name, option in options_of(TrainKeywords).items():
            if option.section == section.title:
                default = "" if option.default in (None, ()) else f"`{option.default!r}`"
                text = option._replace(default=None).describe()
                lines.append(f"| `{name}`{'*' * (name in of_a_step)} | {default} | {text} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    print(page(), end="")
