"""Every kind of layer agrees with the reference: filters, strides, depthwise, signals, dense."""

import random

import pytest
import torch
import torch.nn.functional as F

from dfkernels import Conv, Dense, ops
from dfkernels.method.layers import spell

from ..cases import Case, assert_agrees, assert_close

CASES = {
    "stem and depthwise": Case((3, 9, 8), layers="6k5s2,6dw,7k1p"),
    "oblong filters": Case((2, 6, 7), layers="5k1x3p,6k7x1s2,6k3x5s2dw", window=3),
    "dense": Case((2, 4, 5), layers="5,6fc,7fc", group_size=None),
    "dense first": Case((2, 4, 5), layers="6fc,7fc", group_size=None, norm="all"),
    "signal": Case((3, 21), layers="6k5p,6k7s2dwp,7k1,5fc", group_size=None),
    "many planes": Case((9, 5, 4), layers="5k3s2,6k1"),
    "projections": Case((2, 9, 7), layers="5,6s2,6dwp,5fc", rule="df-r", window=4, group_size=None),
    "signal projections": Case((2, 19), layers="5,6s2,6p", rule="df-r", window=3),
    "signs": Case(layers="5k1,5dw,6k5s2", rule="df-r", more=(("feedback", "sign"),)),
    "muon": Case(layers="5k5,5dw,6fc", group_size=None, more=(("optimizer", "muon"),)),
    "cascade": Case(layers="5k1,6s2,6dw", negatives=3, more=(("cascade", (1, 2)),)),
    "anchored": Case((3, 9, 8), layers="3dw,20k5s2,7k1p,6fc", form="anchored", group_size=None),
    "long signal": Case((2, 131), layers="5,6k5p,7k7,6k3p", window=3),
    "long signal, by signs": Case(
        (2, 70), layers="5,6k5", rule="df-r", more=(("feedback", "sign"),)
    ),
    "anchored signal": Case((17, 13), layers="6k5p,7s2,5k1", form="anchored", block_size=2),
}


@pytest.mark.sweep(3)
@pytest.mark.parametrize("name", CASES)
def test_each_kind_of_layer(each_kernel_set, name):
    assert_agrees(Case(**vars(CASES[name]) | {"steps": 2}), each_kernel_set)


@pytest.mark.exhaustive
def test_wide_layers(each_instruction_set, threads):
    """They have several blocks of channels, and of a filter's weights, for several threads."""
    threads(3)
    layers = [
        Conv(70, 5, stride=2),
        Conv(280, 1),
        Conv(280, depthwise=True),
        Conv(40, 1),
        Dense(270),
    ]
    case = Case((1, 13, 12), layers=spell(layers), batch=8, group_size=4, steps=1, lr=1e-4)
    assert_agrees(case, "cpu")


def draw_convolution(seed, widest, longest):
    draw, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    kernel = [draw.choice([1, 1, 3, 3, 5, 7]) for _ in range(2)]
    stride, padding = [draw.randint(1, 2) for _ in kernel], [draw.randrange(k) for k in kernel]
    sides = [draw.randint(max(1, k - 2 * p), longest) for k, p in zip(kernel, padding, strict=True)]
    inputs, outputs = (draw.choice([3, draw.randint(1, widest)]) for _ in range(2))
    groups = draw.choice([1, 1, inputs])
    outputs = inputs if groups > 1 else outputs
    shapes = (draw.randint(1, 18), inputs, *sides), (outputs, inputs // groups, *kernel), (outputs,)
    tensors = [torch.randn(shape, generator=generator) for shape in shapes]
    return tensors, {"stride": stride, "padding": padding, "groups": groups}


def results_of(function, tensors, **options):
    tensors = [each.detach().requires_grad_() for each in tensors]
    y = function(*tensors, **options)
    gradients = torch.autograd.grad(y, tensors, torch.arange(y.numel()).view(y.shape).sin().to(y))
    return dict(zip(("y", "x", "weight", "bias"), (y, *gradients), strict=True))


@pytest.mark.sweep(6)
@pytest.mark.parametrize("seed", range(40))
def test_random_geometries_match_pytorch(each_kernel_set, seed):
    small = each_kernel_set == "triton"
    tensors, sizes = draw_convolution(seed, *((20, 8) if small else (300, 12)))
    expected = results_of(F.conv2d, [each.double() for each in tensors], **sizes)
    device = "cuda" if small and torch.cuda.is_available() else "cpu"
    given = [each.to(device) for each in tensors]
    assert_close(results_of(ops.conv2d, given, **sizes, backend=each_kernel_set), expected)


@pytest.mark.parametrize("seed", range(12))
def test_integers_are_closer_than_bfloat16_and_threads_change_no_bit(
    each_instruction_set, seed, threads
):
    tensors, sizes = draw_convolution(seed, 300, 12)
    expected, outcomes = results_of(F.conv2d, [each.double() for each in tensors], **sizes), []
    for count in 1, 3:
        threads(count)
        outcomes.append(results_of(ops.conv2d, tensors, **sizes, precision="int16"))
    assert all(each.equal(outcomes[1][name]) for name, each in outcomes[0].items())
    assert_close(outcomes[0], expected, 2**-9)


@pytest.mark.parametrize("seed", range(18))
def test_filters_along_long_lines_match_pytorch(each_instruction_set, seed, threads):
    """These take Winograd's method on one axis, with ragged tiles and every padding."""
    draw, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    taps, (inputs, outputs) = 3 + seed % 3 * 2, (draw.randint(8, 280) for _ in range(2))
    maps = draw.randint(16, 20), inputs, draw.randint(1, 2), draw.randint(22, 60)
    shapes, padding = (maps, (outputs, inputs, 1, taps), (outputs,)), (0, draw.randrange(taps))
    tensors = [torch.randn(shape, generator=generator) for shape in shapes]
    expected = results_of(F.conv2d, [each.double() for each in tensors], padding=padding)
    assert_close(results_of(ops.conv2d, tensors, padding=padding), expected)
    outcomes = []
    for count in 1, 3:
        threads(count)
        outcomes.append(results_of(ops.conv2d, tensors, padding=padding, precision="int16"))
    assert all(each.equal(outcomes[1][name]) for name, each in outcomes[0].items())
    assert_close(outcomes[0], expected, 2**-9)


@pytest.mark.parametrize(
    ("weight", "sizes", "message"),
    [
        ((4, 4, 2, 2), {}, "kernel of 2x2 is not odd"),
        ((4, 4, 3, 3), {"stride": 3}, "stride of"),
        ((4, 4, 3, 3), {"padding": 3}, "padding of"),
        ((4, 2, 3, 3), {"groups": 2}, "groups=2"),
        ((8, 1, 3, 3), {"groups": 4}, "groups=4"),
        ((4, 3, 3, 3), {}, "weight is"),
        ((4, 4, 7, 7), {}, "smaller than the kernel"),
    ],
)
def test_what_no_kernel_covers_is_refused_by_name(weight, sizes, message):
    with pytest.raises(ValueError, match=message):
        ops.conv2d(torch.zeros(1, 4, 5, 5), torch.zeros(weight), **sizes)


@pytest.mark.parametrize("name", ["relu6", "silu", "hardswish"])
def test_batch_norm_s_activations(each_kernel_set, name):
    device = "cuda" if each_kernel_set == "triton" and torch.cuda.is_available() else "cpu"
    generator = torch.Generator().manual_seed(0)
    tensors = [40 * torch.randn(size, generator=generator) / 10 for size in ((3, 20, 4, 5), 20, 20)]
    tensors[1][0] = 200  # where an exponential would overflow
    found, expected = (
        results_of(
            ops.batch_norm, [each.to(to) for each in tensors], activation=name, backend=backend
        )
        for to, backend in ((device, each_kernel_set), (torch.float64, "reference"))
    )
    assert_close(found, expected)
