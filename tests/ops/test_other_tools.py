"""What PyTorch's tools do with a plain model, they do with an accelerated one."""

import copy
import io
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.ao import quantization
from torch.autograd import forward_ad
from torch.nn.utils import parametrizations, prune
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import dfkernels
from dfkernels import ops

from ..cases import assert_close
from .test_accelerate import small_inputs_count  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore")
X = torch.randn(4, 16, 6, 6, generator=torch.Generator().manual_seed(0))
X = X.contiguous(memory_format=torch.channels_last)


def make_model():
    torch.manual_seed(0)
    first, last = nn.Conv2d(16, 16, 3, padding=1), nn.Conv2d(16, 24, 3, padding=1)
    return nn.Sequential(first, nn.BatchNorm2d(16), nn.ReLU(), last, nn.ReLU(True)).eval()


def scripted(model):
    torch.jit.save(torch.jit.script(model), file := io.BytesIO())
    return torch.jit.load(io.BytesIO(file.getvalue()))(X)


def exported(model):
    shapes = {"input": {0: torch.export.Dim("batch")}}
    program = torch.export.export(model, (X,), dynamic_shapes=shapes)
    assert "dfkernels" not in str(program.graph)
    return program.module()(X[:3])


def with_fake_quantisation(model):
    model.qconfig = quantization.get_default_qat_qconfig("x86")
    return quantization.prepare_qat(model.train())(X)


def with_dual_numbers(model):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(model(forward_ad.make_dual(X, X.cos()))).tangent


def flops(function):
    with FlopCounterMode(display=False) as counter:
        function(X.clone().requires_grad_()).sum().backward()
    return torch.tensor(float(counter.get_total_flops()))


def with_a_copy_in_another_mode(model):
    return copy.copy(model[1]).train()(X)


def with_a_replica(model):
    replica = model[0]._replicate_for_data_parallel()  # noqa: SLF001
    replica.weight, replica.bias = 2 * model[0].weight, model[0].bias
    return replica(X)


def with_computed_weights(model):
    prune.l1_unstructured(model[0], "weight", 0.5)
    parametrizations.weight_norm(model[3])
    return model(X)


def with_another_forward(model):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(nn.ReLU, "forward", lambda _, x: x.abs())
        model[0].forward = torch.tanh
        return model(X)


def called_twice(model):
    y = model.train()(X.contiguous()) + model(X)  # the first call's batch norm is PyTorch's
    return torch.autograd.grad(y.square().sum(), model[0].weight)[0]


def with_the_input_changed(model):
    model[1].requires_grad_(False)
    x = X.clone()
    x += nn.Sequential(*dfkernels.accelerate(model[1:4]))(x)[:, :16]
    return torch.autograd.grad(x.square().sum(), model[3].weight)[0]


class Doubled(torch.Tensor):
    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        result = super().__torch_function__(function, types, args, kwargs)
        return 2 * result if function is F.conv2d else result


TOOLS = [
    scripted,
    exported,
    with_fake_quantisation,
    with_dual_numbers,
    flops,
    with_a_copy_in_another_mode,
    with_a_replica,
    with_computed_weights,
    with_another_forward,
    called_twice,
    with_the_input_changed,
    lambda model: pickle.loads(pickle.dumps(model))(X),
    lambda model: torch.fx.symbolic_trace(model)(X),
    lambda model: pickle.loads(pickle.dumps(torch.fx.symbolic_trace(model)))(X),
    lambda model: torch.jit.trace(model, X)(X[:2]),
    lambda model: quantization.fuse_modules(model, [["0", "1", "2"]])(X),
    lambda model: torch.func.jvp(model, (X,), (X.cos(),))[1],
    lambda model: torch.func.grad(lambda x: model(x).square().sum())(X),
    lambda model: torch.func.vmap(model)(X[:, None]),
    lambda model: torch.autograd.functional.jacobian(
        lambda x: model(x).sum(dim=(1, 2, 3)), X, vectorize=True
    ),
    lambda model: torch.autograd.grad(
        checkpoint(model, X, use_reentrant=False).sum(), model[0].weight
    )[0],
    lambda model: model(input=X),
    lambda model: model(X.as_subclass(Doubled)).as_subclass(torch.Tensor),
    lambda model: model(X.transpose(2, 3)).view(4, -1),
    lambda model: model(X[:1, :, :1, :1].repeat(1, 1, 1, 70_000)),
    lambda model: model.double()(X.double()),
    lambda model: model(X.masked_fill(X.max() == X, torch.nan)).isnan().any(dim=(1, 2, 3)).float(),
]


@pytest.mark.parametrize("tool", TOOLS)
def test_a_tool_gives_what_it_gives_for_the_plain_model(tool):
    assert_close({0: tool(dfkernels.accelerate(make_model()))}, {0: tool(make_model())})


def test_a_second_derivative_says_how_to_undo():
    model, x = dfkernels.accelerate(make_model()), X.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
    with pytest.raises(RuntimeError, match=r"second derivative.*backend='reference'"):
        gradient.square().sum().backward()


@pytest.mark.parametrize("operation", [ops.conv3x3, lambda *a, **k: ops.layer(*a, **k)[0]])
def test_the_operations_count_their_flops_and_refuse_forward_mode(operation):
    weight = make_model()[3].weight
    expected = flops(lambda x: operation(x, weight, backend="reference"))
    assert flops(lambda x: operation(x, weight)) == expected == 3 * 2 * 4 * 36 * weight.numel()
    with pytest.raises(RuntimeError, match="forward-mode"):
        with_dual_numbers(lambda x: operation(x, weight))
