"""Implements ``dfkernels compile``, which builds and inspects a run's kernels with no GPU."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from typing import Any

import triton
from tqdm.auto import tqdm

from ..backends.triton.offline.machine_code import SpecialisedKernel, inspect
from ..backends.triton.runtime.compiler import safe_compiler
from ..backends.triton.runtime.launch import KernelLaunch
from ..backends.triton.runtime.targets import TARGETS, choose_precision
from ..checks import check_choice
from ..data.published.catalogue import SAMPLE
from ..data.splits.base import batch_sizes
from ..engines import dry_run
from ..network import model_of
from ..runner.config import RunConfig, make_network, open_splits
from ..tasks import evaluation
from ..trainer import ramp


def needed(arch: str, data: Any = SAMPLE, **arguments: Any) -> tuple[str, list[KernelLaunch]]:
    """Returns the precision, and a launch of each kernel that ``train`` would compile."""
    check_choice("target", arch, tuple(TARGETS))
    config = RunConfig.of({"data": data, **arguments})
    if config.options.rule == "bp":
        raise ValueError("rule='bp' runs in stock PyTorch: there is nothing to compile")
    training, held_out = open_splits(config)
    config = config.for_data(training, on_gpu=True)
    model = model_of(make_network(config, training))
    precision = choose_precision(config.options.precision, TARGETS[arch])
    recorder = dry_run.Recorder("triton", arch, precision)
    dry_run.self_check(recorder, model, config.options)
    most = config.options.negatives_in(model.architecture)
    levels = {most, *(min(most, each) for each in ramp.LEVELS if config.settings.ramp)}
    for batch in set(batch_sizes(training.size(), config.settings.batch_size)):
        dry_run.train(recorder, model, config.options, batch, levels)
    for batch in set(batch_sizes(held_out.size() if held_out else 0, evaluation.BATCH_SIZE)):
        dry_run.score(recorder, model, batch)
    distinct = {SpecialisedKernel(each).key: each for each in recorder.launches}
    return precision, [*distinct.values()]


def examine(arch: str, progress: bool = True, **arguments: Any) -> dict[str, Any]:
    precision, launches = needed(arch, **arguments)
    kernels = []
    with tqdm(desc="compiling", total=len(launches), disable=not progress) as bar:
        for guarded in (False, True):  # a guard acts on all threads
            some = [each for each in launches if each.from_registers == guarded]
            with safe_compiler(TARGETS[arch], guarded), ThreadPoolExecutor(os.cpu_count()) as pool:
                for kernel in pool.map(_compile, some):
                    kernels.append(kernel)
                    bar.update()
    hazards = [f"{each['kernel']}: {hazard}" for each in kernels for hazard in each["hazards"]]
    return {
        "target": arch,
        "precision": precision,
        "triton": triton.__version__,
        "cache": triton.knobs.cache.dir,
        "kernels": kernels,
        "hazards": hazards,
        "ok": not hazards,
    }


def describe(report: dict[str, Any]) -> str:
    row = "{kernel:<20}{shape:<26}{registers:>10}{spilled:>9}{shared:>8}  {matrix:<13}{loop}".format
    titles = "kernel", "shape", "registers", "spilled", "shared", "matrix"
    lines = [row(**{title: title for title in titles}, loop="of the inner loop")]
    for each in report["kernels"]:
        loop = "{loop_matrix_instructions} in {loop_instructions}".format(**each)
        lines.append(row(**each, loop=loop if each["loop_instructions"] else "").rstrip())
    summary = "{} kernels for {target} in {precision}, by Triton {triton}, are in {cache}"
    lines.append(summary.format(len(report["kernels"]), **report))
    return "\n".join(lines + ([f"HAZARD: {each}" for each in report["hazards"]] or ["no hazards"]))


def _compile(launch: KernelLaunch) -> dict[str, Any]:
    report = inspect(SpecialisedKernel(launch).compile(), launch.target)
    shape = str(launch.op.geometry) if launch.tile else ""
    return {"kernel": launch.name, "shape": shape, **asdict(report)}
