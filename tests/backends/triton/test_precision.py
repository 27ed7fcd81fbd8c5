"""The Triton kernels' narrower types."""

import pytest
import torch

pytest.importorskip("triton")
import dfkernels
from bench.harness.recording import record
from bench.harness.workloads import Workload
from dfkernels.backends import Backend, select, training_device
from dfkernels.backends.cpu import library
from dfkernels.backends.triton.runtime.targets import INTERPRETER, TARGETS, choose_precision
from dfkernels.engines import selfcheck

from ...cases import Case, assert_close, errors


def gradients(net, *data, **options):
    return dfkernels.Trainer(net, margin=10.0, **options).gradients(*data)


def smooth_problem(case):
    """No pool, one negative and no ReLU near zero, so that rounding cannot flip a choice."""
    net, *data = case.draw()
    for layer in net.layers:
        layer.bias.data += 4
    net.embedding.data *= 10
    return net, *data


@pytest.mark.parametrize("rule", ["df-o", "df-r"])
def test_fp16_is_as_close_as_its_eleven_bits_allow(rule):
    net, *data = smooth_problem(Case(layers="5,6,7", negatives=1))
    options = {"rule": rule, "window": 3, "reg": 0.5}
    expected = gradients(net, *data, backend="reference", **options)
    found = gradients(net, *data, backend="triton", precision="fp16", **options)
    assert_close(found, expected, 1e-2)
    assert max(errors(found, expected).values()) > 1e-5  # it really was float16
    assert all(value.dtype == torch.float32 for value in (*found.values(), *net.parameters()))


def test_fp16_gradients_do_not_underflow_in_a_huge_batch(monkeypatch):
    """In a batch of 2^30 images, each gradient would be far below float16's least value."""
    from dfkernels.engines.fused.binding import OperandBinder

    net, *data = smooth_problem(Case(layers="5,6", negatives=1))
    expected = gradients(net, *data, backend="reference", reg=0.5)
    begin = OperandBinder.__init__
    monkeypatch.setattr(OperandBinder, "__init__", lambda *a: begin(*a[:4], 2**30, *a[5:]))
    found = gradients(net, *data, backend="triton", precision="fp16", reg=0.5)
    assert_close({name: value * 2**30 / 5 for name, value in found.items()}, expected, 1e-2)


def test_fp16_prediction():
    net, images, *_ = Case().draw()
    found = net.goodness(images, backend="triton", precision="fp16")
    assert_close({"g": found}, {"g": net.goodness(images, backend="reference")}, 2e-3)


@pytest.mark.parametrize("options", [{"window": 3}, {"rule": "df-r", "feedback": "sign"}])
def test_bf16_is_as_close_as_its_eight_bits_allow(options):
    net, *data = smooth_problem(Case(layers="5,6,7", negatives=1))
    expected = gradients(net, *data, backend="reference", reg=0.5, **options)
    found = gradients(net, *data, backend="triton", precision="bf16", reg=0.5, **options)
    assert_close(found, expected, 8e-2)  # eight times float16's
    assert max(errors(found, expected).values()) > 1e-3


@pytest.mark.parametrize(
    ("form", "precision", "optimizer"),
    [
        ("embedded", "bf16", "adam"),
        ("anchored", "fp16", "muon"),
        pytest.param("anchored", "bf16", "adam", marks=pytest.mark.exhaustive),
        pytest.param("embedded", "fp16", "muon", marks=pytest.mark.exhaustive),
    ],
)
def test_16_bits_pass_the_self_check_with_room_to_spare(form, precision, optimizer):
    backend = Backend("triton", "", precision)
    device = training_device("triton", torch.device("cpu"))
    found = selfcheck.measure(backend, device, selfcheck.Variant(form, optimizer, True))
    assert max(found.values()) < selfcheck.TOLERANCES[precision] / 2


def test_auto_takes_bf16_where_it_has_matrix_units(monkeypatch):
    monkeypatch.setattr(library, "gains_from_int16", lambda _: False)
    chosen = {arch: choose_precision("auto", target) for arch, target in TARGETS.items()}
    assert chosen == dict.fromkeys(TARGETS, "bf16") | {"sm_75": "fp32"}
    assert choose_precision("auto", INTERPRETER) == "fp32"
    assert select("cpu", "auto", torch.device("cpu")).precision == "fp32"


@pytest.mark.parametrize("precision", ["bf16", "tf32"])
def test_turing_refuses_what_it_lacks(precision):
    with pytest.raises(ValueError, match=r"sm_75.*choose from fp32, fp16"):
        choose_precision(precision, TARGETS["sm_75"])


@pytest.mark.parametrize(("precision", "dot"), [("fp32", "ieee"), ("tf32", "tf32")])
def test_fp32_means_it(precision, dot):
    launches = record(Workload((1, 8, 8), "8,8", 4), TARGETS["sm_80"], precision)
    assert {
        each.tile.precision for each in launches if each.name in ("forward", "dgrad", "wgrad")
    } == {dot}
