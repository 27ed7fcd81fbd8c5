"""Declares the commands and their flags. A flag that is not given is left to the API's default."""

import argparse
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any, Final

from .. import __version__
from ..data.augment import PADDINGS
from ..data.opening import SPLITS
from ..data.published.catalogue import NAMES, SAMPLE
from ..data.table_options import CHANNEL_ORDERS
from ..method.architecture import CELLS, FORMS, PRESETS
from ..method.step_options import (
    BACKENDS,
    FEEDBACKS,
    LOSSES,
    MININGS,
    NORMS,
    OPTIMIZERS,
    PRECISIONS,
    RULES,
    SCHEDULES,
    Options,
)
from ..training.job import PARALLEL
from ..training.recipes import NAMES as RECIPES
from ..training.settings import Settings
from . import commands

_DEFAULTS: Final = asdict(Options()) | asdict(Settings())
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

exit codes: 0 done, 1 a run or a check failed, 2 bad input, 130 interrupted"""


def group_size(text: str) -> int | None:
    return None if text.lower() == "none" else int(text)


def share_or_data(text: str) -> float | str:
    try:
        return text if Path(text).exists() else float(text)
    except ValueError:
        return text


def pair(text: str) -> tuple[int, ...]:
    return tuple(int(part) for part in text.lower().replace("x", ",").split(","))


def one_or_more(text: str) -> int | tuple[int, ...]:
    return int(text) if text.isdecimal() else pair(text)


def weights(text: str) -> str | tuple[float, ...]:
    return text if text == "balanced" else tuple(map(float, text.split(",")))


def layer_list(text: str) -> str | tuple[int, ...]:
    return text if text == "validation" else pair(text)


def _adder(parser: argparse.ArgumentParser, title: str) -> Callable[..., None]:
    group = parser.add_argument_group(title)

    def add(flag: str, text: str, **more: Any) -> None:
        default = _DEFAULTS.get(flag.lstrip("-").replace("-", "_"))
        if default is not None and not isinstance(default, bool):
            text, more = f"{text} ({default})", {"type": type(default), **more}
        if flag[0] == "-" and not {"choices", "action"} & more.keys():
            more.setdefault("metavar", "N" if more.get("type") in (int, float) else None)
        group.add_argument(flag, help=text, **more)

    return add


def _add_device_flags(parser: argparse.ArgumentParser) -> None:
    add = _adder(parser, "kernels")
    add("--backend", "which kernels run", choices=BACKENDS)
    add("--precision", "of the convolutions' products; auto is the fastest", choices=PRECISIONS)


def column(text: str) -> str | int:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _add_table_flags(parser: argparse.ArgumentParser) -> None:
    add = _adder(parser, "tables, where they are unclear")
    add("--label-column", "its name, or its number from 0; -1 is the last", type=column)
    add("--encoding", "a legacy code page, as in cp1251")
    add("--channel-order", "of colour pixels", choices=CHANNEL_ORDERS)


def _add_run_flags(parser: argparse.ArgumentParser) -> None:
    add = _adder(parser, "watching and keeping")
    add("--val", "data to measure on, or a share to hold out, such as 0.1", type=share_or_data)
    add("--out", "a new folder for the run (runs/<data>-<number>)", metavar="FOLDER")
    add("--resume", "continue the run in this folder, with its own settings", metavar="FOLDER")
    add("--parallel", "what each process of torchrun takes a part of (data)", choices=PARALLEL)
    add("--patience", "stop after this many epochs without improvement", type=int)
    add("--tensorboard", "write TensorBoard events in the run's folder", action="store_true")
    add("--checkpoint-seconds", "time between checkpoints within an epoch")


def _add_training_flags(parser: argparse.ArgumentParser) -> None:
    add = _adder(parser, "data")
    add("data", f"{_DATA} ({SAMPLE})", nargs="?")
    add("--root", "where to look for a named data set, and to download it")
    add("--image-size", "resize image files, as in 64 or 48x64", type=one_or_more, metavar="HxW")
    add("--num-classes", "take labels for indices below this", type=int)
    add("--crop", "pad by this many pixels and crop at random")
    add("--crop-padding", "what those pixels hold", choices=PADDINGS)
    add("--flip", "mirror half of the images", action=argparse.BooleanOptionalAction)

    add(
        "--alternate-flips",
        "mirror the other half in each epoch",
        dest="flip",
        action="store_const",
        const="alternate",
    )
    add(
        "--mirror",
        "score images together with their mirror images",
        action=argparse.BooleanOptionalAction,
    )

    add = _adder(parser, "run")
    add("--init", "go on from this network, checkpoint or run's folder", metavar="MODEL")
    add("--freeze", "keep so many of its first layers as they are")
    add("--recipe", "fast suits any data; the others are for one form or data set", choices=RECIPES)
    add("--epochs", "passes over the data")
    add("--batch-size", "images a step")
    add("--seed", "fixes weights, data order, augmentation and wrong labels")
    add("--cuda-graph", "replay steps from a graph", action=argparse.BooleanOptionalAction)
    add("--quiet", "show no progress bar", dest="progress", action="store_false")

    add = _adder(parser, "method")
    add("--layers", f"widths, with p for a pool, as in 32p,64,64p; or {', '.join(PRESETS)}")
    add(
        "--form",
        "the label is an input, as in the paper, or an anchor, which is faster",
        choices=FORMS,
    )
    add("--cells", f"of the anchored form's energy, along each side ({CELLS})", type=int)
    add("--block-size", "layers that share one loss, as in 4 or 3,5", type=one_or_more)
    add("--decode-layers", "as in 3,4,5, or validation (the upper half)", type=layer_list)
    add("--rule", "exact or random feedback in a window, or backpropagation", choices=RULES)
    add("--feedback", "DF-R's path: random projections, or the weights' signs", choices=FEEDBACKS)
    add("--shortcuts", "start the weights near the identity", action=argparse.BooleanOptionalAction)
    add("--whiten", "set the first layer from the data", action=argparse.BooleanOptionalAction)
    add("--window", "layers that each loss reaches; 1 is greedy (a block and one more)", type=int)
    add("--loss", "each block's loss; softmax is the anchored form's default", choices=LOSSES)
    add("--smoothing", "of the anchored form's softmax loss")
    add("--class-weights", "balanced, or one for each class, as in 1,1,20", type=weights)
    add("--negatives", "wrong labels an image")
    add("--ramp", "the share of the run that has fewer, so that hard data does not collapse")
    add("--mining", "how the negatives' goodness is reduced", choices=MININGS)
    add("--margin", "of the margin loss")
    add("--threshold", "of the threshold loss")
    add("--alpha", "the steepness of SymBa's loss")
    add("--reg", "the penalty on the negatives' goodness")
    add("--norm", "the rows that give batch norm's statistics", choices=NORMS)
    add("--group-size", "images normalised together, or none for all", type=group_size)

    add = _adder(parser, "optimiser")
    add("--optimizer", "of the convolutions' weights", choices=OPTIMIZERS)
    add("--lr", "Adam's peak learning rate")
    add("--muon-lr-scale", "Muon's rate, as a multiple of Adam's")
    add("--momentum", "Muon's")
    add("--warmup-steps", "steps over which the rate rises")
    add("--warmup", "the same, as a share of the run")
    add("--schedule", "how the rate falls to zero", choices=SCHEDULES)
    add("--total-steps", "over which it falls (the whole run)", type=int)
    add("--weight-decay", "decoupled, on the weights")
    add("--embedding-lr-scale", "the embedding's rate, as a multiple of the others'")
    add("--anchor-lr-scale", "the anchors' rate, likewise")
    add("--gradient-noise", "device mismatch: relative Gaussian noise on gradients")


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
    _add_training_flags(train)
    _add_run_flags(train)
    build = command(commands.compile, "build the Triton kernels of a first run, with no GPU")
    build.usage = "%(prog)s --target ARCH [data] [options of train]"
    build.add_argument("--target", required=True, metavar="ARCH", help="as in sm_90 or gfx942")
    build.add_argument("--precision", choices=PRECISIONS, help="of the run (fp32)")
    _add_training_flags(build)
    evaluate = command(commands.evaluate, "measure a network's accuracy")
    predict = command(commands.predict, "name the classes of images")
    export = command(commands.export, "write a network as ONNX")
    for sub in (evaluate, predict, export):
        sub.add_argument("model", help="a saved network, a checkpoint, or a run's folder")
    export.add_argument("path", type=Path, help="a new .onnx file")
    evaluate.add_argument("data", help=f"{_DATA}. Its held-out split is used, if it has one")
    evaluate.add_argument("--split", choices=SPLITS, help="score this split instead")
    evaluate.add_argument(
        "--confusion", type=Path, metavar="FILE", help="plot the confusion matrix in this new file"
    )
    evaluate.add_argument("--root", help="where to look for a named data set")
    add = predict.add_argument
    add("paths", nargs="+", type=Path, help="images, folders of them, or .csv, .npz or IDX files")
    add("--csv", type=Path, metavar="FILE", help="write the answers to this new file")
    add(
        "--top",
        type=int,
        metavar="K",
        help="give the K likeliest classes, with their probabilities",
    )
    add("--cascade", type=pair, metavar="DEPTH,KEEP", help="drop hopeless labels early; inexact")
    for sub in (train, evaluate, predict):
        _add_device_flags(sub)
    inspect = command(commands.inspect, "show what is understood of some data, before training")
    add = inspect.add_argument
    add("data", help=_DATA)
    add("--root", help="where to look for a named data set")
    add("--image-size", type=one_or_more, metavar="HxW", help="resize image files")
    add("--sheet", type=Path, metavar="FILE", help="a new PNG file (contact-sheet.png)")
    for sub in (train, build, evaluate, predict, inspect):
        _add_table_flags(sub)
    command(commands.doctor, "show versions and devices, and check each back end")
    return parser
