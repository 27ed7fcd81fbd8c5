"""Implements the commands. Each returns its result for ``--json``, and the same as text."""

import contextlib
import itertools
import sys
import warnings
from pathlib import Path
from typing import Any, Final

from .. import backends, callbacks, plots, runner
from ..checks import check_integer
from ..checks.doubts import allowing
from ..data import open_data
from ..data.inspection import problems, summary
from ..data.published.catalogue import SAMPLE
from ..data.table_options import Reading
from ..data.unlabelled import read_unlabelled
from ..engines.backend_choice import choose_backend
from ..files import write_atomically
from ..learner import Learner
from ..method.step_options import Options
from ..network import Network, load, model_of, storage
from ..runner import run_folder
from ..runner.job import join
from ..runner.settings import Settings
from ..tasks import evaluation
from . import doctor as examination
from .spreadsheet import write_csv

Result = tuple[dict[str, Any], str]
_KERNELS: Final = "backend", "precision"

NEXT: Final = """

To try next:
  dfkernels train fashion-mnist --recipe embedded    all 60,000 images, in the paper's form
  dfkernels train --recipe fast                      the anchored form: faster and more accurate
  dfkernels train --rule df-r                        fixed random feedback
  dfkernels predict {folder} IMAGE --top 3"""


def train(resume: str | None = None, **arguments: Any) -> Result:
    run, folder = _resume(resume, **arguments) if resume else _start(**arguments)
    accuracy = "no held-out data" if run.accuracy is None else f"accuracy {run.accuracy:.2%}"
    result = {name: getattr(run, name) for name in ("backend", "accuracy", "history")}
    result["evaluation"] = run.evaluation and vars(run.evaluation)
    text = f"trained on the {run.backend} back end: {accuracy}. The run is in {folder}"
    if not resume and "data" not in arguments and arguments.get("recipe") != "fast":
        text += NEXT.format(folder=folder)
    return {"folder": str(folder), **result}, text


def _start(
    data: str = SAMPLE,
    out: str | None = None,
    patience: int | None = None,
    tensorboard: bool = False,
    **arguments: Any,
) -> tuple[runner.Run, Path]:
    stem = Path(data).absolute().name.partition(".")[0] or "run"
    with contextlib.closing(join(None, arguments.get("backend", Options.backend))) as job:
        ours = not out and job.leads
        folder = Path(job.from_leader(run_folder.new_folder(Path("runs"), stem) if ours else out))
    try:
        hooks: list[callbacks.Callback] = []
        if patience is not None:
            hooks.append(callbacks.EarlyStopping(patience))
        if tensorboard:
            hooks.append(callbacks.TensorBoard(folder.expanduser() / "tensorboard"))
        return runner.train(data, out=folder, callbacks=hooks, **arguments), folder
    finally:
        if ours:
            with contextlib.suppress(OSError):  # it is empty only if the run never began
                folder.rmdir()


def _resume(folder: str, **arguments: Any) -> tuple[runner.Run, Path]:
    if fixed := sorted(arguments.keys() - {"data", "val", "backend", "progress", "parallel"}):
        flag = "--" + fixed[0].replace("_", "-")
        raise ValueError(f"{flag} cannot go with --resume: a run keeps the settings it began with")
    return runner.resume(folder, **arguments), Path(folder)


def _open(model: str, keywords: dict[str, Any]) -> tuple[Network, backends.Backend, dict[str, Any]]:
    """Takes the back end and the precision out of the keywords, and returns them as chosen."""
    net, (name, precision) = load(model), (keywords.pop(k, getattr(Options, k)) for k in _KERNELS)
    net.to(backends.training_device(name, model_of(net).device))
    chosen = choose_backend(model_of(net), name, precision)
    return net, chosen, {"backend": chosen.name, "precision": precision}


def evaluate(model: str, data: str, confusion: Path | None = None, **keywords: Any) -> Result:
    _check_new(confusion)
    net, chosen, how = _open(model, keywords)
    found = evaluation.evaluate(net, data, **how, **keywords)
    lines = [f"accuracy {found.accuracy:.2%} on {chosen}"]
    for row in zip(net.architecture.tops, found.layer_accuracy, found.separation, strict=False):
        lines.append("layer {}: accuracy {:.2%}, separation {:.4f}".format(*row))
    lines.append(evaluation.describe_classes(found, net.class_names))
    if confusion:
        plots.plot_confusion(found.confusion, net.class_names, confusion)
    return {"backend": chosen.name, "class_names": net.class_names, **vars(found)}, "\n".join(lines)


def predict(
    model: str,
    paths: list[Path],
    csv: Path | None = None,
    cascade: tuple[int, int] | None = None,
    top: int | None = None,
    **reading: Any,
) -> Result:
    _check_new(csv)
    if top is not None and check_integer("--top", top, 1) and cascade:
        raise ValueError("--top needs every label's score, so it cannot go with --cascade")
    net, chosen, how = _open(model, reading)
    print(f"predicting on {chosen}", file=sys.stderr)
    if top and net.temperature is None:
        warnings.warn("with no held-out images, the probabilities are not calibrated", stacklevel=1)
    rows: list[tuple[Any, ...]] = []
    options = Reading(net.architecture.input_shape, **reading | net.reading)
    with allowing(net.allow), allowing(options.allow):
        for names, images in (each for path in paths for each in read_unlabelled(path, options)):
            if top:
                best = net.predict_proba(images, **how).topk(min(top, net.num_classes))
                for name, *row in zip(names, *(each.tolist() for each in best), strict=True):
                    pairs = zip(*row, strict=True)
                    rows += [(name, net.class_names[index], round(p, 6)) for p, index in pairs]
            else:
                found = net.predict(images, cascade=cascade, **how).tolist()
                rows += zip(names, (net.class_names[index] for index in found), strict=True)
    header = ("file", "class", "probability")[: 3 if top else 2]
    lines = ["\t".join(map(str, row)) for row in rows]
    if csv:
        write_csv(csv, [header, *rows])
        lines = [f"wrote {len(rows)} rows to {csv}"]
    predictions = [dict(zip(header, row, strict=True)) for row in rows]
    return {"backend": chosen.name, "predictions": predictions}, "\n".join(lines)


def _check_new(path: Path | None) -> None:
    if path and path.exists():
        raise FileExistsError(f"{path} exists: remove it, or choose another name")


def export(model: str, path: Path, learner: bool = False, **options: Any) -> Result:
    _check_new(path)
    if options and not learner:
        raise ValueError(f"--{min(options).replace('_', '-')} needs --learner")
    net, file, name = load(model), Path(model).expanduser(), options.pop("name", None)
    if not learner:
        net.export(path)
    elif file.is_file() and storage.read(file).learner and not options:
        Learner.load(file, backend="cpu").export(path, name)
    else:
        Learner(net, backend="cpu", **options).export(path, name)
    shapes = {"input_shape": net.input_shape, "class_names": net.class_names}
    return {"path": str(path), **shapes}, f"wrote {path}"


def inspect(data: str, root: Any = None, sheet: Path | None = None, **reading: Any) -> Result:
    if sheet is None:
        names = (Path(f"contact-sheet{f'-{n}' if n > 1 else ''}.png") for n in itertools.count(1))
        sheet = next(name for name in names if not name.exists())
    _check_new(sheet)
    with warnings.catch_warnings(record=True) as caught, allowing("all"):
        warnings.simplefilter("always", UserWarning)
        settings = Settings(**reading)
        training, held_out = open_data(data, root, size=settings.image_size, **settings.reading)
        if held_out is not None:
            try:
                held_out.relabel(training.names, "held-out labels")
            except ValueError as error:  # it stops a run, but is just what this command is to show
                warnings.warn(str(error), stacklevel=1)
        problems.check_before_training(training, held_out)
    notes = list(dict.fromkeys(str(each.message) for each in caught))
    splits = {"training": training, "held out": held_out}
    found = {name: summary.describe(split) for name, split in splits.items() if split}
    write_atomically(sheet, summary.contact_sheet(training))
    lines = summary.headlines(training, held_out)
    for name, split in found.items():
        lines += ["", f"{name}: {split['images']:,} images; {split['pixels']}"]
        if sizes := split.get("file_sizes"):
            listed = ", ".join(f"{size} ({count:,})" for size, count in sizes.items())
            lines.append(f"  the commonest sizes: {listed}")
        lines += [f"  {count:>9,}  {label!r}" for label, count in split["classes"].items()]
    lines += ["", *(f"note: {note}" for note in notes), f"a contact sheet is in {sheet}"]
    return {"splits": found, "notes": notes, "sheet": str(sheet)}, "\n".join(lines)


def doctor() -> Result:
    report = examination.examine()
    return report, examination.describe(report)


def compile(target: str, **arguments: Any) -> Result:
    if reason := backends.why_no_triton():
        raise backends.BackendUnavailableError(reason)
    from . import compilation

    report = compilation.examine(target, **arguments)
    return report, compilation.describe(report)
