"""The public operations agree with float64 PyTorch, and obey torch.library's rules."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import dfkernels
from dfkernels import Network, ops

from ..cases import assert_close
from ..engines.test_fusion import Operators, spy_on_launches


def draw(*shapes, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(shape, generator=generator) for shape in shapes]


def outcome(function, tensors, dtype=torch.float32):
    """The results, and each input's gradient under a fixed random loss."""
    tensors = [each.detach().to(dtype).requires_grad_() for each in tensors]
    results = function(*tensors)
    results = results if isinstance(results, tuple) else (results,)
    factors = draw(*(each.shape for each in results), seed=1)
    sum(
        (x * factor.to(x.device)).sum() for x, factor in zip(results, factors, strict=True)
    ).backward()
    return dict(enumerate([*results, *(each.grad for each in tensors)]))


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("size", [(3, 3, 5, 7, 20), (17, 32, 4, 1, 80)], ids=str)
def test_conv3x3(fused, size, layout):
    images, channels, height, width, outputs = size
    x, weight, bias = draw(size[:4], (outputs, channels, 3, 3), (outputs,))
    tensors = x.contiguous(memory_format=layout), weight.contiguous(memory_format=layout), bias
    expected = outcome(lambda *t: F.conv2d(*t, padding=1), tensors, torch.float64)
    assert_close(outcome(lambda *t: ops.conv3x3(*t, backend=fused), tensors), expected)
    assert expected[0].shape == (images, outputs, height, width)


def plain_layer(x, weight, bias, scale=None, shift=None, *, pool, running, group_size):
    parts = x.split(group_size or len(x))
    statistics = [None if each is None else each.double() for each in running]
    x = torch.cat([F.batch_norm(p, *statistics, scale, shift, running[0] is None) for p in parts])
    z = F.conv2d(x, weight, bias, padding=1)
    h = F.relu(F.max_pool2d(z, 2) if pool else z)
    return h, h.square().mean(dim=(1, 2, 3))


@pytest.mark.parametrize(
    ("pool", "fixed", "group_size", "affine"),
    [
        (False, False, None, False),
        (True, False, 2, False),
        (True, True, None, False),
        (False, False, 3, True),
    ],
)
def test_layer(backend, pool, fixed, group_size, affine):
    tensors = draw((5, 3, 5, 7), (18, 3, 3, 3), (18,), *[(3,)] * (2 * affine))
    running = (torch.tensor([0.5, -1, 0]), torch.tensor([2, 0.5, 1])) if fixed else (None, None)

    def ours(x, weight, bias, scale=None, shift=None):
        more = {"running_mean": running[0], "running_var": running[1], "group_size": group_size}
        return ops.layer(x, weight, bias, pool, scale=scale, shift=shift, backend=backend, **more)

    def plain(*tensors):
        return plain_layer(*tensors, pool=pool, running=running, group_size=group_size)

    assert_close(outcome(ours, tensors), outcome(plain, tensors, torch.float64))


@pytest.mark.sweep(2)
@pytest.mark.parametrize("relu", [False, True])
@pytest.mark.parametrize("residual", [False, True])
def test_batch_norm_with_a_mean_that_dwarfs_the_spread(each_kernel_set, relu, residual):
    size = 7, 70, 9, 11
    x, *rest = draw(size, (70,), (70,), *[size] * residual)

    def ours(x, scale, shift, other=None):
        more = {
            "residual": other,
            "activation": "relu" if relu else None,
            "group_size": 5,
            "backend": each_kernel_set,
        }
        return ops.batch_norm(x, scale, shift, **more)

    def plain(x, scale, shift, other=0):
        y = torch.cat([F.batch_norm(p, None, None, scale, shift, True) for p in x.split(5)]) + other
        return y.relu() if relu else y

    tensors = x + 50, *rest
    assert_close(outcome(ours, tensors), outcome(plain, tensors, torch.float64))


@pytest.mark.parametrize("channels", [pytest.param(3, marks=pytest.mark.exhaustive), 16])
def test_opcheck(channels):
    size = 3, channels, 4, 6
    x, weight, bias, other = draw(size, (channels, channels, 3, 3), (channels,), size)
    library = torch.ops.dfkernels
    h, g, indices, statistics = library.layer(x, weight, bias, None, 2, True, "cpu")
    saved = x, weight, h, indices, statistics
    rest = None, None, None, True, False, False, 0, (1, 1), (1, 1), "cpu", "fp32"
    torch.library.opcheck(library.conv2d_backward, (other, x, weight, *rest))
    torch.library.opcheck(library.layer_backward, (h, g, *saved, 2, True, True, True, "cpu"))
    torch.library.opcheck(
        library.batch_norm_backward, (other, x, bias, None, other, statistics, 2, True, True, "cpu")
    )
    for tensor in (x, weight, bias, other):
        tensor.requires_grad_()
    torch.library.opcheck(library.conv3x3, (x, weight, bias, "cpu"))
    rest = bias, None, None, True, 3, (2, 1), (0, 2), "cpu", "fp32"
    torch.library.opcheck(library.conv2d, (x, weight, None, *rest))
    torch.library.opcheck(library.layer, (x, weight, None, None, 2, True, "cpu"))
    torch.library.opcheck(library.batch_norm, (x, bias, None, other, None, 3, True, "cpu"))


def test_they_run_the_trainer_s_kernels_and_only_those_that_are_asked_for(fused, monkeypatch):
    x, weight = (each.requires_grad_() for each in draw((2, 3, 4, 4), (5, 3, 3, 3)))
    launches = spy_on_launches(fused, monkeypatch)
    with Operators() as operators:
        _, goodness = ops.layer(x, weight, backend=fused)
    torch.autograd.grad(goodness.sum(), x, retain_graph=True)
    assert (launches["forward"], launches["feedback"], launches["update"]) == (1, 1, 0)
    torch.autograd.grad(goodness.sum(), weight)
    assert (launches["feedback"], launches["update"]) == (1, 1)
    assert "convolution" not in operators.names


def test_autocast_and_overflow():
    pytest.importorskip("triton")
    x, weight = draw((2, 3, 4, 4), (5, 3, 3, 3))
    expected = F.conv2d(x, weight, padding=1)
    with torch.autocast("cpu", torch.bfloat16):
        wide, narrow = (ops.conv3x3(x, weight, backend=name) for name in ("cpu", "triton"))
        assert ops.conv3x3(x.bfloat16(), weight).dtype == wide.dtype == torch.float32
    assert narrow.dtype == torch.bfloat16
    assert_close({0: narrow}, {0: expected}, 1e-2)
    half = x.half().requires_grad_()
    ops.conv3x3(half, weight, backend="triton").backward(torch.full(expected.shape, 6e4).half())
    assert half.grad.isinf().any()  # a GradScaler must see it


def test_the_paper_s_method_in_a_few_lines_is_the_trainer_s():
    net = dfkernels.Network((1, 6, 6), 3, "4p,5", seed=0)
    (images,), rows = draw((4, 1, 6, 6)), torch.tensor([[0, 1, 2], [1, 2, 0], [2, 0, 1], [0, 2, 1]])
    x = torch.cat([images.repeat_interleave(3, 0), net.embedding[rows.flatten()]], dim=1)
    for layer in net.layers:
        h, g = ops.layer(x, layer.weight, layer.bias, layer.pool)
        torch.testing.assert_close(g, ops.goodness(h))
        ops.margin_loss(g.view(4, 3), margin=0.5, reg=0.1).backward()
        x = h.detach()
    options = {"window": 1, "norm": "all", "group_size": None, "margin": 0.5, "reg": 0.1}
    expected = dfkernels.Trainer(net, **options).gradients(images, rows[:, 0], rows[:, 1:])
    assert_close({name: each.grad for name, each in net.named_parameters()}, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, w: ops.conv3x3(x[0], w), r"x must be a \(B, C, H, W\)"),
        (lambda x, w: ops.conv3x3(x, w[:, :2]), r"weight is \(5, 2, 3, 3\).*needs \(5, 3, 3, 3\)"),
        (lambda x, w: ops.conv3x3(x, w, torch.zeros(4)), "bias is"),
        (lambda x, w: ops.conv3x3(x.double(), w), "float64"),
        (lambda x, w: ops.layer(x[..., :1], w, pool=True), "at least 2x2"),
        (lambda x, w: ops.layer(x, w, running_mean=torch.zeros(3)), "both or neither"),
        (lambda x, w: ops.batch_norm(x, residual=x[:1]), "residual is"),
        (lambda x, w: ops.margin_loss(torch.zeros(3, 1)), "at least one negative"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(*draw((2, 3, 4, 4), (5, 3, 3, 3)))


def test_strides_and_paddings_are_read_as_pytorch_reads_them():
    x, weight = torch.randn(1, 4, 8, 8), torch.randn(4, 4, 3, 3)
    found = ops.conv2d(x, weight, stride=np.int64(2), padding=(1,))
    torch.testing.assert_close(found, F.conv2d(x, weight, None, 2, 1), atol=1e-4, rtol=1e-4)
    with pytest.raises(ValueError, match="one integer or two"):
        ops.conv2d(x, weight, padding=(1, 1, 0, 0))


def test_a_filter_past_the_limit_is_refused():
    with pytest.raises(ValueError, match="over 4,096 taps"):
        ops.conv2d(torch.zeros(1, 1, 65, 65), torch.zeros(1, 1, 65, 65))
    with pytest.raises(ValueError, match="over 4096 taps"):
        Network((1, 8, 8), 2, "4k65")
