"""The code that Triton compiles for an A100 agrees with the reference, with no undefined access."""

import functools
import re
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import pytest
import torch

pytest.importorskip("triton")
import triton
import triton.language as tl

import dfkernels
from bench.host import standing_in
from dfkernels import backends, ops
from dfkernels.backends.triton import TritonKernels
from dfkernels.backends.triton.runtime.launch import KernelLaunch
from dfkernels.backends.triton.runtime.targets import TARGETS
from dfkernels.engines import selfcheck

from ..backends.test_geometries import CASES
from ..cases import Case, assert_close, errors, outcome, well_posed
from ..ops.test_operations import draw
from ..ops.test_operations import outcome as results_of
from .executor import KernelError, execute

# The layers and the images of a default run.
DEFAULT = Case((1, 28, 28), 3, "default", batch=3, group_size=2, steps=1, margin=10.0, lr=1e-6)
SMALL = replace(DEFAULT, shape=(1, 10, 10), layers="32p,128")


@dataclass(frozen=True)
class Compiled(backends.Backend):
    """Runs every launch from its PTX, and notes which kernels those were."""

    keys: set = field(default_factory=set, compare=False)
    launches: list = field(default_factory=list, compare=False)

    def bind(self, device):
        def run(launch):
            self.keys.add(execute(launch))
            self.launches.append(launch)

        return TritonKernels(device, self.precision, TARGETS["sm_80"], run)


@contextmanager
def running_on(backend):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.cuda, "is_available", lambda: False)
        patch.setattr(backends, "select", lambda *_: backend)
        yield


def assert_only_rounding_differs(found, interpreted, expected):
    """Rounding to 8 bits flips some ReLUs and pools. The interpreter flips nearly the same ones, so
    each result must be twice as near to the interpreter's as that is to the exact one."""
    gaps, rounding = errors(found, interpreted), errors(interpreted, expected)
    assert not {name: gap for name, gap in gaps.items() if gap > rounding[name] / 2 + 1e-3}
    assert_close(found, expected, 0.2)


def assert_compiled_agrees(case, precision):
    seed, expected = well_posed(case)
    backend = Compiled("triton", "sm_80", precision)
    with running_on(backend):
        found = outcome(case, *case.draw(seed), "triton")
    if precision == "fp32":
        assert_close(found, expected)
    else:
        interpreted = outcome(case, *case.draw(seed), "triton", precision=precision)
        assert_only_rounding_differs(found, interpreted, expected)
    return backend


@functools.cache
def small_run(form):
    more = (("reg", 1.0),) if form == "embedded" else ()
    return assert_compiled_agrees(replace(SMALL, form=form, more=more), "bf16")


@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_a_small_run_in_bf16(form):
    assert {each.name for each in small_run(form).launches} >= {"forward", "dgrad", "wgrad", "step"}


@pytest.mark.parametrize(("form", "batch"), [("embedded", 64), ("anchored", 128)])
def test_folded_weights_and_tiles_of_one_pixel(form, batch):
    more = (("reg", 1.0),) if form == "embedded" else ()
    case = replace(DEFAULT, shape=(1, 4, 4), layers="64,128p,64", form=form, negatives=1, more=more)
    net, *data = replace(case, batch=batch).draw()
    for layer in net.layers:  # far from the ReLU's kink
        layer.bias.data += 4
    options, backend = case.options | {"group_size": None}, Compiled("triton", "sm_80", "bf16")
    expected = dfkernels.Trainer(net, backend="reference", **options).gradients(*data)
    with running_on(backend):
        found = dfkernels.Trainer(net, **options).gradients(*data)
    interpreter = dfkernels.Trainer(net, backend="triton", precision="bf16", **options)
    assert_only_rounding_differs(found, interpreter.gradients(*data), expected)
    tiles = {(x.name, x.tile.down * x.tile.across) for x in backend.launches if x.tile}
    assert tiles >= {("forward", 1), ("forward", 4), ("dgrad", 1), ("wgrad", 1)}
    assert any(x.name == "wgrad" and x.arguments["splits"] > 1 for x in backend.launches)
    assert "fold" in {each.name for each in backend.launches}


@pytest.mark.parametrize("precision", ["bf16", pytest.param("fp32", marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("rule", ["df-o", pytest.param("df-r", marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize(
    "form", ["embedded", pytest.param("anchored", marks=pytest.mark.exhaustive)]
)
def test_the_default_network(form, rule, precision):
    # Without `reg`, the positive's and the negative's terms cancel, and leave mostly rounding.
    more = (("reg", 1.0),) if form == "embedded" else ()
    backend = assert_compiled_agrees(replace(DEFAULT, form=form, rule=rule, more=more), precision)
    if rule == "df-o":
        with running_on(backend):
            found = selfcheck.measure(backend, torch.device("cpu"), selfcheck.Variant(form))
        assert selfcheck.why_wrong(backend, found) is None


@pytest.mark.exhaustive
@pytest.mark.parametrize("rule", ["df-o", "df-r"])
def test_a_cascade(rule):
    case = replace(SMALL, layers="16p,16,16", classes=7, negatives=6, rule=rule, window=3)
    case = replace(case, more=(("cascade", (2, 3)),))
    assert "select" in {each.name for each in assert_compiled_agrees(case, "fp32").launches}


@pytest.mark.exhaustive
@pytest.mark.parametrize("precision", ["tf32", "fp16"])
@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_the_self_check_with_muon(form, precision):
    backend = Compiled("triton", "sm_80", precision)
    found = selfcheck.measure(backend, torch.device("cpu"), selfcheck.Variant(form, "muon"))
    assert selfcheck.why_wrong(backend, found) is None


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", CASES)
def test_each_kind_of_layer(name):
    assert_compiled_agrees(replace(CASES[name], steps=1), "fp32")


@pytest.mark.exhaustive
def test_the_public_operations(monkeypatch):
    def block(backend, x, weight, scale):
        y = ops.conv3x3(x, weight, backend=backend)
        y = ops.batch_norm(y, scale, residual=x, activation="relu", group_size=2, backend=backend)
        y = ops.conv2d(y, weight[:, :1], None, 1, 1, 20, backend=backend)
        y = ops.batch_norm(y, scale, activation="silu", backend=backend)
        y = ops.conv2d(y, weight[:, :, :1], None, 2, (0, 2), backend=backend)
        return ops.layer(y, weight, scale, pool=True, backend=backend)

    tensors = draw((3, 20, 9, 11), (20, 20, 3, 3), (20,))
    expected = results_of(partial(block, "reference"), tensors, torch.float64)
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
    with standing_in(execute, "sm_80"):
        assert_close(results_of(partial(block, "triton"), tensors), expected)


def without_masks(ptx):
    return re.sub(r"@%p\d+ (st\.global)", r"\1", ptx)


def without_barriers(ptx):
    return re.sub(r"bar\.sync\s+0;", "", ptx)


def without_waits(ptx):
    return re.sub(r"cp\.async\.wait_group\s+\d+;", "", ptx)


def in_one_program(ptx):
    return ptx.replace("%ctaid.x", "0")


@pytest.mark.parametrize(
    ("kernel", "fault", "message"),
    [
        ("patches", without_masks, "out of bounds in global"),
        ("dgrad", without_barriers, "race .* shared|race with a cp.async"),
        ("dgrad", without_waits, "race with a cp.async"),
        ("step", in_one_program, "race between two programs"),
    ],
)
def test_a_planted_fault_is_caught(kernel, fault, message):
    launches = [each for each in small_run("anchored").launches if each.name == kernel]
    launch = max(reversed(launches), key=lambda each: each.programs)
    execute(launch)
    with pytest.raises(KernelError, match=message):
        execute(launch, edit=fault)


def test_a_false_alignment_hint_is_caught():
    @triton.jit(do_not_specialize=["start"])
    def copy_kernel(source, target, start):
        offset = tl.multiple_of(start + 0 * tl.program_id(0) + tl.arange(0, 512), 16)
        tl.store(target + tl.arange(0, 512), tl.load(source + offset))

    def copy(start):
        arguments = {"source": torch.arange(600.0), "target": torch.zeros(512), "start": start}
        execute(KernelLaunch(copy_kernel, 1, arguments, None, TARGETS["sm_80"], None))
        return arguments["target"]

    assert copy(16).tolist() == list(range(16, 528))
    with pytest.raises(KernelError, match="misaligned access of 16 bytes"):
        copy(1)
