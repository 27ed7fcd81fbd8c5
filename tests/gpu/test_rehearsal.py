"""The product's launches pass Triton's binder, compiler and launcher for an H100, and are right.

`.ci/run` runs this file under the oldest and the newest Triton.
"""

import copy
from dataclasses import replace
from functools import partial

import pytest
import torch
from triton.runtime.errors import OutOfResources

import dfkernels
from dfkernels import ops
from dfkernels.backends.triton.offline import machine_code
from dfkernels.backends.triton.runtime import launch, tiles
from dfkernels.backends.triton.runtime.targets import TARGETS
from dfkernels.cli import compilation, main
from dfkernels.engines import selfcheck

from ..cases import Case, assert_close
from ..ops.test_operations import draw
from ..ops.test_operations import outcome as results_of

BF16 = selfcheck.TOLERANCES["bf16"]


@pytest.fixture
def unchecked(gpu, monkeypatch):
    """The recipes' test has the self-check."""
    monkeypatch.setattr(selfcheck, "check_on_first_use", lambda *_: None)
    return gpu


def assert_no_hazard(gpu):
    for compiled in gpu.compiled.values():
        if "wgmma" in compiled.asm["ptx"] or "16x2" in compiled.asm["ptx"]:
            assert not machine_code.inspect(compiled, TARGETS["sm_90"]).hazards, compiled.name


@pytest.mark.filterwarnings("ignore:.*ever predicted")
@pytest.mark.parametrize("recipe", ["embedded", "fast"])
def test_a_recipe_trains_on_the_sample_from_start_to_end(gpu, recipe, monkeypatch, capsys):
    """The self-check is computed. The run is not, which would take the interpreter a day."""
    measure = selfcheck.measure

    def measure_and_stop_computing(*given):
        errors, gpu.computes = measure(*given), False
        return errors

    monkeypatch.setattr(selfcheck, "measure", measure_and_stop_computing)
    assert main(["train", "--recipe", recipe, "--quiet"]) == 0
    assert "trained on the triton back end" in capsys.readouterr().out
    assert sum(graph.replays for graph in gpu.graphs) > 250
    assert any("cp.async.bulk.tensor" in each.asm["ptx"] for each in gpu.compiled.values())
    assert_no_hazard(gpu)
    # `dfkernels compile` builds these kernels, into the cache where a run finds them.
    built = set()
    for each in compilation.needed("sm_90", recipe=recipe)[1]:
        with (kernel := machine_code.SpecialisedKernel(each)).guard():
            built.add(kernel.compile().hash)
    assert built >= gpu.compiled.keys()
    assert len(built) <= len(gpu.compiled) + 4  # the short last batch may miss a level of the ramp


def smooth(case):
    """No ReLU is near its kink, so that bfloat16 flips few choices."""
    net, *data = case.draw()
    for layer in net.layers:
        layer.bias.data += 4
    return net, *data


@pytest.mark.parametrize("rule", ["df-o", "df-r"])
@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_steps_and_prediction(unchecked, form, rule):
    case = Case(
        (3, 6, 6), 3, "64,64", 17, form=form, rule=rule, group_size=16, negatives=1, margin=99
    )
    net, images, labels, wrong = smooth(case)
    options, found = case.options | ({"reg": 1.0} if form == "embedded" else {}), []
    for backend, precision in (("triton", "auto"), ("reference", "fp32")):
        trainer = dfkernels.Trainer(
            copy.deepcopy(net), backend=backend, precision=precision, **options
        )
        results = trainer.gradients(images, labels, wrong)
        results["loss"] = trainer.step(images, labels).loss
        found.append(
            results | {"g": trainer.net.goodness(images, backend=backend, precision=precision)}
        )
    assert_close(*found, BF16)
    assert {"fold", "forward", "dgrad", "wgrad", "step"} <= set(unchecked.launches)
    assert_no_hazard(unchecked)


def test_strides_a_cascade_and_signs(unchecked):
    more = ("cascade", (1, 1)), ("feedback", "sign"), ("reg", 1.0)
    case = Case((1, 6, 5), 3, "16k5s2,16dw,16k1", 3, rule="df-r", margin=99, more=more)
    net, *data = smooth(case)
    data[2][:, 1] = data[2][:, 0]  # rounding would otherwise choose between the negatives
    expected = dfkernels.Trainer(net, backend="reference", **case.options).gradients(*data)
    found = dfkernels.Trainer(net, precision="auto", **case.options).gradients(*data)
    assert_close(found, expected, BF16)
    assert "select" in unchecked.launches
    assert_no_hazard(unchecked)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_operations(gpu, dtype):
    """Float32 takes TF32, as cuDNN would."""

    def block(backend, x, weight, scale):
        x = x if backend == "reference" else x.to(dtype)
        y = ops.conv2d(x, weight, scale, padding=1, backend=backend)
        y = ops.batch_norm(y, scale, residual=x, group_size=2, backend=backend)
        return ops.layer(y, weight / 24, scale + 8, backend=backend)

    tensors = draw((3, 64, 4, 5), (64, 64, 3, 3), (64,))
    expected = results_of(partial(block, "reference"), tensors, torch.float64)
    found = results_of(partial(block, "auto"), [each.cuda() for each in tensors])
    assert_close(found, expected, BF16 if dtype == torch.bfloat16 else 1e-3)
    assert {"forward", "dgrad", "wgrad", "normalise"} <= set(gpu.launches)
    assert_no_hazard(gpu)


@pytest.mark.parametrize(("form", "rule"), [("embedded", "df-r"), ("anchored", "df-o")])
def test_a_learner(unchecked, form, rule):
    net, images, labels, _ = Case((1, 4, 4), 3, "4p,5", 4, form=form).draw()
    found = []
    for each in (copy.deepcopy(net).cuda(), net):
        learner = dfkernels.Learner(each, rule=rule, accumulate=2, replay=2, rehearse=1)
        for sample, label in zip(images, labels, strict=True):
            learner.learn(sample, label)
        learner.save("state")
        guesses = torch.tensor([learner.predict(sample) + 1 for sample in images[:2]])
        found.append(dfkernels.load("state").state_dict() | {"guesses": guesses})
    assert_close(*found, 1e-3)
    assert "step" in unchecked.launches


def stray(arguments):
    return arguments | {"stray": 1}


def missing(arguments):
    return {name: each for name, each in arguments.items() if name != "rows"}


def one_step(**options):
    net, images, labels, _ = Case((1, 8, 8), 3, "128,128", 16, form="anchored").draw()
    dfkernels.Trainer(net, backend="triton", **options).step(images, labels)


@pytest.mark.parametrize(("fault", "message"), [(stray, "stray"), (missing, "rows")])
@pytest.mark.parametrize("place", ["launcher", "interpreter"])
def test_a_planted_keyword_is_caught(place, fault, message, monkeypatch, request):
    run = launch.KernelLaunch.__call__
    monkeypatch.setattr(
        launch.KernelLaunch, "__call__", lambda it: run(replace(it, arguments=fault(it.arguments)))
    )
    if place == "launcher":
        request.getfixturevalue("unchecked").computes = False
    with pytest.raises((KeyError, TypeError), match=message):
        one_step()


def test_a_planted_tile_that_overflows_shared_memory_is_caught(unchecked, monkeypatch):
    monkeypatch.setattr(tiles, "shape_for", lambda *_: tiles.Shape(128, 128, 64, 4, 9))
    unchecked.computes = False
    with pytest.raises(OutOfResources, match="shared memory"):
        one_step(precision="bf16")
