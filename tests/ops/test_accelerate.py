"""An accelerated model is the same model."""

import copy
import pickle

import pytest
import torch
from torch import nn

import dfkernels
from dfkernels import ops
from dfkernels.ops import chains, layers

from ..cases import assert_close
from ..engines.test_fusion import spy_on_launches


@pytest.fixture(autouse=True)
def small_inputs_count(monkeypatch):
    for name in ("TILES", "VALUES", "PRODUCTS", "WORK"):
        monkeypatch.setattr(layers, f"LEAST_{name}", 0)


@pytest.fixture
def make_model(torchvision):
    def make():
        torch.manual_seed(0)
        block = torchvision.models.resnet.BasicBlock
        stem = nn.Conv2d(3, 16, 3, padding=1, bias=False), nn.BatchNorm2d(16), nn.ReLU()
        narrow = nn.Sequential(nn.Conv2d(16, 32, 1, 2, bias=False), nn.BatchNorm2d(32))
        blocks = block(16, 16), block(16, 32, 2, narrow)
        model = nn.Sequential(*stem, *blocks, nn.Flatten(), nn.Linear(288, 4))
        for each in model.modules():
            if isinstance(each, nn.BatchNorm2d):
                nn.init.normal_(each.weight), nn.init.normal_(each.bias)
        return model

    return make


def images(layout=torch.channels_last):
    x = torch.randn(3, 3, 6, 6, generator=torch.Generator().manual_seed(1))
    return x.contiguous(memory_format=layout)


def outcome(model, x, call=None):
    y = (call or model)(x)
    y.square().sum().backward()
    gradients = {
        f"grad {name}": each.grad
        for name, each in model.named_parameters()
        if each.grad is not None
    }
    return {"y": y, **gradients, **model.state_dict()}


def assert_same(model, plain, x):
    assert_close(outcome(model, x), outcome(plain.double(), x.double()))


@pytest.mark.parametrize("training", [True, False])
def test_results_gradients_and_statistics_stay(make_model, fused, training, monkeypatch):
    model, plain = make_model().train(training), make_model().train(training)
    parameters = list(model.parameters())
    assert dfkernels.accelerate(model, backend=fused) is model
    assert all(a is b for a, b in zip(parameters, model.parameters(), strict=True))
    launches = spy_on_launches(fused, monkeypatch)
    assert_same(model, plain, images())
    assert launches["forward"] == launches["update"] == 4


def test_it_keeps_fewer_activations_than_pytorch(make_model):
    def kept(block):
        sizes, x = {}, torch.rand(3, 16, 6, 6).contiguous(memory_format=torch.channels_last)
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.update({t.data_ptr(): t.shape}) or t, lambda t: t
        ):
            block(x)
        return list(sizes.values()).count(x.shape)

    assert (kept(dfkernels.accelerate(make_model()[3])), kept(make_model()[3])) == (4, 5)


def test_the_report_says_what_was_taken_and_why_the_rest_was_left(make_model):
    found = ops.report(dfkernels.accelerate(make_model()))
    assert found["1"] == found["3.bn1"] == "dfkernels, fused with ReLU"
    assert found["3.bn2"] == found["4.bn2"] == "dfkernels, fused with a sum and ReLU"
    assert found["3.conv1"] == found["4.downsample.1"] == "dfkernels"
    assert found["4.conv1"] == found["4.downsample.0"] == "dfkernels"
    others = (
        nn.Conv2d(3, 8, 3),
        nn.Conv2d(32, 32, 2),
        nn.Conv1d(32, 32, 3, 3),
        nn.Conv2d(32, 32, 3, groups=2),
    )
    reasons = ops.report(dfkernels.accelerate(nn.Sequential(*others))).values()
    for reason, word in zip(reasons, ("16 channels", "not odd", "stride", "groups=2"), strict=True):
        assert reason.startswith("PyTorch: ")
        assert word in reason


def test_an_input_that_is_not_channels_last_keeps_its_format(make_model):
    model, x = dfkernels.accelerate(make_model()), images(torch.contiguous_format)
    assert model[:5](x).is_contiguous()
    assert_same(dfkernels.accelerate(make_model()), make_model(), x)


@pytest.mark.parametrize(
    "change",
    [
        lambda model: setattr(model[3], "downsample", nn.Tanh()),
        lambda model: setattr(model[3], "relu", nn.Tanh()),
        lambda model: setattr(model[3].bn1, "eps", 0.1),
        lambda model: setattr(model[3].conv1, "padding_mode", "reflect"),
        lambda model: model[3].bn1.register_forward_hook(lambda _, inputs, y: 2 * y),
        lambda model: model[3].conv1.register_forward_pre_hook(lambda _, inputs: inputs[0] + 1),
        lambda model: model.insert(2, nn.Tanh()),
        lambda model: model[3].bn2.eval(),
    ],
)
def test_a_later_change_takes_effect(make_model, change):
    model, plain = dfkernels.accelerate(make_model()), make_model()
    change(model), change(plain)
    assert_same(model, plain, images())


@pytest.mark.parametrize(
    ("library", "block"),
    [(a, b) for a in ("torchvision", "timm") for b in ("BasicBlock", "Bottleneck")],
)
def test_each_known_class_is_fused_and_computes_the_same(library, block, torchvision):
    resnet = pytest.importorskip(f"{library}.models.resnet")
    torch.manual_seed(0)
    more = {"drop_path_rate": 0.3, "zero_init_last": False} if library == "timm" else {}
    plain = resnet.ResNet(getattr(resnet, block), [1, 1, 1, 1], num_classes=3, **more).eval()
    model = dfkernels.accelerate(copy.deepcopy(plain))
    found, last = ops.report(model), "bn2" if block == "BasicBlock" else "bn3"
    assert found[f"layer1.0.{last}"] == "dfkernels, fused with a sum and ReLU"
    assert found["bn1"] == "dfkernels" + ", fused with ReLU" * (library == "torchvision")
    assert_same(
        model, plain, images().repeat(1, 1, 3, 3).contiguous(memory_format=torch.channels_last)
    )


def test_a_known_class_with_other_code_is_not_fused(make_model, monkeypatch):
    model, plain = dfkernels.accelerate(make_model()), make_model()
    kind = type(model[3])
    other = lambda self, x: self.relu(self.bn1(self.conv1(x)))  # noqa: E731
    other.__module__ = kind.__module__
    monkeypatch.setattr(kind, "forward", other)
    assert_same(model[:5], plain[:5], images())


def test_an_unknown_version_is_not_fused(make_model, torchvision, monkeypatch):
    block = dfkernels.accelerate(make_model())[3]
    assert chains.links_of(block)
    monkeypatch.setattr(torchvision, "__version__", "1.0.0")
    assert chains.links_of(block) is None


def test_it_is_copied_pickled_and_undone(make_model):
    model = dfkernels.accelerate(make_model())
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert ops.report(twin) == ops.report(model)
        assert_same(twin, make_model(), images())
    assert all(each.grad is None for each in model.parameters())
    dfkernels.accelerate(model, backend="reference")
    names = [[vars(each).keys() for each in m.modules()] for m in (model, make_model())]
    assert names[0] == names[1]


def test_torch_compile_takes_it_whole(make_model, monkeypatch):
    model = dfkernels.accelerate(make_model())
    launches = spy_on_launches("cpu", monkeypatch)
    found = outcome(model, images(), torch.compile(model, fullgraph=True, backend="aot_eager"))
    assert_close(found, outcome(make_model().double(), images().double()))
    assert (launches["forward"], launches["batch_norm_backward"]) == (4, 6)


@pytest.mark.parametrize(
    ("channels", "stride", "precision", "expected"),
    [
        (16, 1, "fp32", "dfkernels"),
        (20, 1, "fp32", "PyTorch"),
        (16, 2, "fp32", "PyTorch"),
        (20, 2, "int16", "dfkernels"),
    ],
)
def test_signals_gain_from_winograd_or_from_integers(channels, stride, precision, expected):
    torch.manual_seed(0)
    plain = nn.Sequential(nn.Conv1d(channels, 32, 5, stride, 1), nn.Dropout(0.0))
    x = torch.randn(3, channels, 401)
    model = dfkernels.accelerate(copy.deepcopy(plain), precision=precision)
    assert ops.report(model, x)["0"].startswith(expected)
    assert model(x).is_contiguous()
    assert_close(outcome(model, x), outcome(plain.double(), x.double()), 2**-9)


def test_what_would_be_slower_or_narrower_stays_in_pytorch(monkeypatch):
    monkeypatch.setattr(layers, "LEAST_TILES", 1)
    model = dfkernels.accelerate(nn.Conv2d(16, 16, 3, padding=1))
    launches = spy_on_launches("cpu", monkeypatch)
    model(torch.zeros(4, 16, 2, 2))
    with torch.autocast("cpu", torch.bfloat16):
        assert model(torch.zeros(4, 16, 8, 8)).dtype == torch.bfloat16
    assert not launches
