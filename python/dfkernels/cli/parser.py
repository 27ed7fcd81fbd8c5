"""Declares the commands and their flags. A flag that is not given is left to the API's default."""

import argparse
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, Final

from .. import __version__
from ..checks.declarations import KEEPING, SECTIONS, Option, integers, options_of
from ..data.opening import SPLITS
from ..data.published.catalogue import NAMES, SAMPLE
from ..data.table_options import TableOptions
from ..learner.options import LearnerOptions
from ..method.step_options import Options
from ..runner.settings import TrainKeywords
from . import commands

_OPTIONS: Final = options_of(TrainKeywords)
_DATA: Final = (
    f"a folder of images, a .csv, .parquet, .npz, .npy, .h5 or IDX file, or: {', '.join(NAMES)}"
)
_EXAMPLES: Final = """examples:
  dfkernels train                                  the shipped sample of Fashion-MNIST
  dfkernels inspect photos                         what would be read, and a contact sheet
  dfkernels train photos --val 0.1 --out runs/a    your own folder of class folders
  dfkernels train --resume runs/a                  after Ctrl-C or a crash
  dfkernels evaluate runs/a more-photos
  dfkernels predict runs/a new/*.jpg --csv answers.csv

a list is written as 3,5 and a size as 48x64. Without --out, a run goes in runs/<data>-<number>.
exit codes: 0 done, 1 a run or a check failed, 2 bad input, 130 interrupted"""


def _add_flag(group: Any, option: Option) -> None:
    parse = option.parse or (option.kind if option.kind in (bool, int, float) else str)
    more: dict[str, Any] = {}

    def parse_or_none(text: str) -> Any:
        return None if text.lower() == "none" else parse(text)

    if parse is bool:
        more["action"] = argparse.BooleanOptionalAction
    elif option.choices:
        more["choices"] = option.choices
    else:
        parse_or_none.__name__ = parse.__name__  # argparse's errors name it
        more["type"] = parse_or_none if option.optional and option.default else parse
        more["metavar"] = "N" if parse in (int, float) else None
    group.add_argument("--" + option.name.replace("_", "-"), help=option.describe(), **more)


def _add_flags(parser: Any, names: Collection[str], declared: Any = None) -> dict[str, Any]:
    """Adds the flags of these options, and returns the groups that they are in, by title."""
    groups = {section.title: parser.add_argument_group(section.title) for section in SECTIONS}
    for option in (declared or _OPTIONS).values():
        if option.name in names and option.has_flag:
            _add_flag(groups[option.section], option)
    return groups


def _add_training_flags(parser: argparse.ArgumentParser, names: Collection[str]) -> dict[str, Any]:
    groups = _add_flags(parser, names)
    add = groups["data"].add_argument
    add("data", help=f"{_DATA} ({SAMPLE})", nargs="?")
    alternate = {"action": "store_const", "const": "alternate", "dest": "flip"}
    add("--alternate-flips", help="The halves of --flip take turns.", **alternate)
    add = groups["run"].add_argument
    add("--quiet", help="No progress bar is shown.", dest="progress", action="store_false")
    return groups


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dfkernels",
        description="Distance-Forward learning on fused kernels.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"dfkernels {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="command")

    def command(function: Callable[..., Any], text: str) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(
            function.__name__,
            help=text,
            description=text,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        sub.set_defaults(command=function, json=False)
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        return sub

    train = command(commands.train, "train a network, or resume a run")
    train.usage = "%(prog)s [data] [options]"
    add = _add_training_flags(train, _OPTIONS)[KEEPING.title].add_argument
    add("--resume", help="The folder of a run to continue.", metavar="FOLDER")
    add("--patience", help="Epochs without a gain after which the run stops.", type=int)
    add("--tensorboard", help="The run's folder gets TensorBoard events.", action="store_true")
    build = command(commands.compile, "build the Triton kernels of a first run, with no GPU")
    build.usage = "%(prog)s --target ARCH [data] [options of train]"
    build.add_argument("--target", required=True, metavar="ARCH", help="as in sm_90 or gfx942")
    _add_training_flags(build, [k for k, each in _OPTIONS.items() if each.section != KEEPING.title])
    evaluate = command(commands.evaluate, "measure a network's accuracy")
    predict = command(commands.predict, "name the classes of images")
    export = command(commands.export, "write a network as ONNX, or as a learner in C")
    for sub in (evaluate, predict, export):
        sub.add_argument("model", help="a saved network, a checkpoint, or a run's folder")
    export.add_argument("path", type=Path, help="a new .onnx file or, with --learner, a new folder")
    group = export.add_argument_group("learning on a device")
    group.add_argument("--learner", action="store_true", help="write C that goes on learning")
    group.add_argument("--name", help="a name to replace 'learner' and 'df' in files and symbols")
    for name, option in options_of(LearnerOptions).items():
        if name != "backend" and option.has_flag:
            _add_flag(group, option)
    add = evaluate.add_argument
    add("data", help=f"{_DATA}. Its held-out split is used, if it has one")
    add("--split", choices=SPLITS, help="score this split instead")
    add("--confusion", type=Path, metavar="FILE", help="plot the confusion matrix in this new file")
    add = predict.add_argument
    add("paths", nargs="+", type=Path, help="images, folders of them, or .csv, .npz or IDX files")
    add("--csv", type=Path, metavar="FILE", help="write the answers to this new file")
    add("--top", type=int, metavar="K", help="give the K likeliest classes, with probabilities")
    add("--cascade", type=integers, metavar="DEPTH,KEEP", help="drop unlikely labels early")
    inspect = command(commands.inspect, "show what is understood of some data, before training")
    add = inspect.add_argument
    add("data", help=_DATA)
    add("--sheet", type=Path, metavar="FILE", help="a new PNG file (contact-sheet.png)")
    tables = options_of(TableOptions)
    scoring = {**_OPTIONS, **options_of(Options)}  # only training takes precision="auto" unasked
    _add_flags(evaluate, ["root", "backend", "precision", *tables], scoring)
    _add_flags(predict, ["backend", "precision", *tables], scoring)
    _add_flags(inspect, ["root", "image_size", "signal", "features", *tables])
    command(commands.doctor, "show versions and devices, and check each back end")
    return parser
