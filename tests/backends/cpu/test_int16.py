"""Integer products are as exact as autocast, never overflow, and repeat bit for bit."""

import copy
import os
import platform
import re
import shutil
import subprocess
from dataclasses import replace
from functools import partial

import pytest
import torch
import torch.nn.functional as F

import dfkernels
from dfkernels import backends, ops
from dfkernels.backends.cpu import library
from dfkernels.engines import selfcheck
from dfkernels.engines.selfcheck import relative_error
from dfkernels.method.muon import orthogonalise

from ...cases import Case, engine_for, outcome, same_bits

AUTOCAST = 2.3e-3  # the relative error of a direct convolution in bfloat16

conv3x3 = partial(ops.conv3x3, precision="int16")


def three_convolutions(convolve, x, weight, grad):
    x, weight = x.clone().requires_grad_(), weight.clone().requires_grad_()
    y = convolve(x, weight)
    return y.detach(), *torch.autograd.grad(y, (x, weight), grad)


def errors(x, weight, grad):
    found = three_convolutions(conv3x3, x, weight, grad)
    exact = three_convolutions(
        lambda *both: F.conv2d(*both, padding=1), x.double(), weight.double(), grad.double()
    )
    return [relative_error(*pair) for pair in zip(found, exact, strict=True)]


def draw(rows=3, ins=48, outs=80, height=9, width=14):
    torch.manual_seed(0)
    sizes = (rows, ins, height, width), (outs, ins, 3, 3), (rows, outs, height, width)
    return [torch.randn(size) for size in sizes]


@pytest.mark.parametrize(
    "sizes",
    [
        (3, 48, 80, 9, 14),
        (2, 9, 3, 1, 6),
        (7, 128, 128, 8, 8),
        (29, 17, 150, 7, 7),
        (50, 270, 20, 5, 8),
    ],
    ids=str,
)
def test_the_three_convolutions_are_as_exact_as_bfloat16(each_instruction_set, sizes):
    found = errors(*draw(*sizes))
    assert max(found) < AUTOCAST
    assert min(found) > 5e-6, "these were float products"


def test_heavy_tails_and_images_of_very_different_sizes_cost_no_accuracy(each_instruction_set):
    x, weight, grad = draw()
    sizes = torch.tensor([1e-6, 1, 1e6])[:, None, None, None]
    assert max(errors(x**3, weight**3, grad**5 * (grad > 1))) < AUTOCAST
    y = conv3x3(x * sizes, weight)
    assert relative_error(y / sizes, F.conv2d(x, weight, padding=1)) < AUTOCAST


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("pattern", ["constant", "one channel", "checkers"])
def test_no_sum_overflows_where_all_its_terms_agree(each_instruction_set, pattern, size):
    x, weight, grad = (torch.ones_like(each) for each in draw(2, 512, 16, 8, 8))
    if pattern == "one channel":
        x[:, 1:], weight[:, 1:] = 0, 0
    if pattern == "checkers":
        for each in (x, weight, grad):
            each[..., ::2] *= -1
            each[..., ::2, :] *= -1
    # Equal values round alike, so their errors do not average out. A wrapped sum would be off by 1.
    assert max(errors(size * x, weight, grad / size)) < 0.05


@pytest.mark.parametrize("value", [1e30, torch.inf, torch.nan])
@pytest.mark.parametrize("operand", range(3))
def test_a_value_too_large_to_scale_is_never_a_finite_wrong_result(
    each_instruction_set, operand, value
):
    operands = draw()
    operands[operand][0, 0, 1, 1] = value
    results = three_convolutions(conv3x3, *operands)
    touched = [(0, 2), (0, 1), (1, 2)][operand]
    assert not any(results[index].isfinite().all() for index in touched)


def test_zeros_stay_zeros(each_instruction_set):
    results = three_convolutions(conv3x3, *(0 * each for each in draw()))
    assert not any(each.any() for each in results)


@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_whole_steps_agree_with_the_reference(each_instruction_set, form):
    backend = backends.select("cpu", "int16", cpu := torch.device("cpu"))
    assert (
        selfcheck.why_wrong(backend, selfcheck.measure(backend, cpu, selfcheck.Variant(form)))
        is None
    )


@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_wide_steps_agree_with_the_reference(each_instruction_set, form):
    """Wide layers take several blocks of channels, and their rows several batches of tiles. A
    rounding that flips a ReLU would hide a smaller fault, so no ReLU is near its kink."""
    case = Case((3, 12, 12), layers="48,150,272,130", batch=20, group_size=16, form=form)
    net, images, labels, wrong = case.draw()
    for layer in net.layers:
        layer.bias.data.fill_(4)
    options = case.options
    trainer = dfkernels.Trainer(copy.deepcopy(net), backend="cpu", precision="int16", **options)
    reference = dfkernels.Trainer(net.double(), backend="reference", **options)
    exact = reference.gradients(images.double(), labels, wrong)
    for name, found in trainer.gradients(images, labels, wrong).items():
        assert relative_error(found, exact[name]) < selfcheck.TOLERANCES["int16"], name


def test_accelerate_and_a_local_network_take_integers():
    torch.manual_seed(0)
    conv, x = torch.nn.Conv2d(32, 32, 3, padding=1), torch.rand(16, 32, 16, 16)
    exact = conv(x)
    assert 5e-6 < relative_error(dfkernels.accelerate(conv, precision="int16")(x), exact) < AUTOCAST
    assert relative_error(dfkernels.accelerate(conv)(x), exact) < 5e-6

    net = dfkernels.LocalNetwork([conv], (32, 16, 16), 2, form="anchored")
    torch.nn.init.normal_(net.anchors[0])
    found = {}
    for precision in ("fp32", "int16"):
        trainer = dfkernels.Trainer(net, precision=precision)
        found[precision] = trainer.gradients(x, torch.arange(16) % 2)["blocks.0.weight"]
        assert ("int16" in trainer.backend_detail) == (precision == "int16")
    assert 5e-6 < relative_error(found["int16"], found["fp32"]) < 2 * AUTOCAST


def test_sign_feedback_takes_integers_too(each_instruction_set):
    case = Case(layers="20,40", form="anchored", rule="df-r", more=(("feedback", "sign"),))
    net, images, labels, _ = case.draw()
    for layer in net.layers:
        layer.bias.data.fill_(5)  # no ReLU is near its kink
    found, exact = (
        dfkernels.Trainer(net, precision=each, **case.options).gradients(images, labels)
        for each in ("int16", "fp32")
    )
    assert 0 < relative_error(found["layers.0.weight"], exact["layers.0.weight"]) < 2 * AUTOCAST


@pytest.mark.parametrize("layers", ["1,3", "64,70,150"])
def test_the_muon_kernel_moves_a_weight_along_its_orthogonal_direction(
    each_instruction_set, layers
):
    net, images, labels, _ = Case(layers=layers).draw()
    options = {"optimizer": "muon", "lr": 0.01, "muon_lr_scale": 5.0, "weight_decay": 0.5}
    engine = engine_for(net, "cpu", precision="int16", **options)
    before = [layer.weight.detach().double() for layer in net.layers]
    engine.step(images, labels, 3)
    names = [getattr(call, "name", "") for some in engine.launches.values() for call in some]
    assert names.count("muon") == len(before)
    for index, old in enumerate(before):
        direction = engine.state.direction(f"layers.{index}.weight").double()
        moved = ((1 - 0.05 * 0.5) * old - net.layers[index].weight) / 0.05
        assert direction.any()
        assert relative_error(moved, orthogonalise(direction)) < 1e-4


def test_a_loss_that_is_not_finite_stops_the_muon_kernel():
    net, images, labels, _ = Case().draw()
    trainer = dfkernels.Trainer(net, precision="int16", optimizer="muon", weight_decay=0.5)
    trainer.step(images, labels)
    net.layers[-1].bias.data.fill_(torch.inf)
    before = copy.deepcopy(net.state_dict())
    with pytest.raises(FloatingPointError):
        trainer.step(images, labels)
    assert same_bits(net.state_dict(), before)


@pytest.mark.parametrize(("form", "optimizer"), [("embedded", "muon"), ("anchored", "adam")])
def test_any_number_of_threads_gives_the_same_bits(each_instruction_set, form, optimizer, threads):
    case = Case((3, 14, 10), layers="20,150p,70", batch=9, group_size=9, steps=2, form=form)
    case = replace(case, more=(("optimizer", optimizer),))
    net, *data = case.draw()
    results = []
    for count in (1, 3, 8):
        threads(count)
        results.append(outcome(case, copy.deepcopy(net), *data, "cpu", precision="int16"))
    assert all(same_bits(results[0], each) for each in results[1:])
    assert not same_bits(results[0], outcome(case, net, *data, "cpu"))


@pytest.mark.skipif(
    platform.machine() != "x86_64" or not shutil.which("objdump"), reason="x86 only"
)
@pytest.mark.parametrize("name", ["avx2", "avx512"])
def test_no_sum_follows_an_integer_product_in_its_register_block(name):
    """GCC fuses such a sum in all of a block but its first place, so the bits would depend on the
    blocks' widths. This reads the code, and so checks AVX-512 on a processor that lacks it."""
    if "DFKERNELS_NATIVE_DIR" in os.environ:
        pytest.skip("this is not the optimised build")
    command = "objdump", "-dC", "--no-show-raw-insn", library._path(name)  # noqa: SLF001
    functions = subprocess.check_output(command, text=True).split("\n\n")
    blocks = [
        each
        for each in functions
        if re.search(r"(_pairs|_panel)<.*>:", each) and "vpmaddwd" in each
    ]
    assert len(blocks) >= 4
    assert not [each.partition("\n")[0] for each in blocks if re.search("vfmadd|vaddps", each)]


@pytest.mark.parametrize("gains", [False, True])
def test_auto_takes_integers_where_they_are_faster_and_the_run_says_so(monkeypatch, gains):
    monkeypatch.setattr(library, "gains_from_int16", lambda _: gains)
    trainer = dfkernels.Trainer(
        dfkernels.Network((1, 4, 4), 2, "4,4"), backend="cpu", precision="auto"
    )
    assert trainer.backend_detail.endswith(", int16") == gains


@pytest.mark.parametrize("backend", ["reference", "triton"])
def test_other_back_ends_refuse_integers(backend):
    with pytest.raises(ValueError, match="'int16' needs the 'cpu' back end"):
        dfkernels.Trainer(
            dfkernels.Network((1, 4, 4), 2, "4,4"), backend=backend, precision="int16"
        )
