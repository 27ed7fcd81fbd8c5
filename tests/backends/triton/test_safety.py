"""What a GPU would expose and the interpreter hides: program order, stray access, stale scratch."""

import dataclasses
import random

import pytest
import torch
import torch.nn.functional as F

pytest.importorskip("triton")
from triton.runtime.interpreter import interpreter_builder

import dfkernels
from dfkernels import ops
from dfkernels.backends.triton.blocks.signature import Written
from dfkernels.backends.triton.offline import interpreter
from dfkernels.backends.triton.runtime import tiles
from dfkernels.backends.triton.runtime.launch import KernelLaunch
from dfkernels.ops import binding

from ...cases import Case, assert_close, outcome, same_bits, well_posed
from ...engines.test_fusion import spy_on_launches
from ..guards import Guards, poison
from ..test_geometries import draw_convolution, results_of

# These read what they write, or write only a part of it. All else is written whole.
IN_PLACE = {"tick", "labels", "step", "running_statistics"}


def use_tiles(monkeypatch, m, n, k, tma=False):
    """Cuts even a tiny layer into several tiles and splits, as a GPU cuts a real one."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(tiles, "INTERPRETED", tiles.Shape(m, n, k, 4, 1))
    monkeypatch.setattr(tiles, "_has_tma", lambda *_: tma)
    monkeypatch.setattr(tiles, "LEAST_STEPS", 1)
    monkeypatch.setattr(tiles, "_resident", lambda _: 80)


@pytest.fixture
def small_tiles(monkeypatch):
    use_tiles(monkeypatch, 64, 16, 32)


def hostile(monkeypatch, seed):
    """Shuffles every grid, poisons every output, and guards every buffer. A pointer that is
    declared as read must not be written, since the streams' waits rest on that."""
    shuffle, order, seen = random.Random(seed).shuffle, [], []
    place = interpreter_builder.set_grid_idx
    monkeypatch.setattr(interpreter_builder, "set_grid_idx", lambda x, y, z: place(order[x], y, z))

    def run(self):
        order[:] = range(self.programs)
        shuffle(order)
        whole = [] if self.name in IN_PLACE else self.tensors(Written)
        whole = [poison(each) for each in whole if each is not self.arguments.get("fault_ptr")]
        guards = Guards()
        interpreter.run(dataclasses.replace(self, arguments=guards.wrap(self.arguments)))
        assert {*map(id, guards.finish())} <= {*map(id, self.tensors(Written))}, self.name
        assert self.name == "energy" or not any(each.isnan().any() for each in whole), self.name
        seen.append(self)

    monkeypatch.setattr(KernelLaunch, "__call__", run)
    return seen


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize(
    "case",
    [
        Case((1, 5, 4), 3, "17,18p", batch=3, group_size=2, steps=1),
        pytest.param(
            Case((1, 5, 4), 3, "3,4p,5", batch=3, group_size=2, steps=1, window=3, norm="all"),
            marks=pytest.mark.exhaustive,
        ),
        pytest.param(
            Case((1, 5, 4), 3, "17,5p", batch=3, group_size=2, steps=1, rule="df-r"),
            marks=pytest.mark.exhaustive,
        ),
        pytest.param(
            Case(
                (1, 5, 7), 17, "3,17p,4", 3, 1, group_size=2, form="anchored", cells=2, block_size=2
            ),
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=["df-o", "dense", "df-r", "anchored"],
)
def test_results_do_not_depend_on_order_or_on_memory_around(case, monkeypatch):
    seed, expected = well_posed(case)
    in_order = outcome(case, *case.draw(seed), "triton")
    assert_close(in_order, expected)
    seen = hostile(monkeypatch, seed)
    assert same_bits(outcome(case, *case.draw(seed), "triton"), in_order)
    for name in ("forward", "dgrad"):
        assert any(each.name == name and each.programs > 2 for each in seen), name
    assert any(each.name == "wgrad" and each.arguments["splits"] > 1 for each in seen)


def test_the_guards_catch_a_stray_write():
    guards = Guards()
    inner = guards.wrap(torch.zeros(4))
    inner.as_strided((5,), (1,))[4] = 1.0
    with pytest.raises(AssertionError, match="past a buffer"):
        guards.finish()


@pytest.mark.sweep(1)
@pytest.mark.parametrize("backend", ["triton"])
@pytest.mark.parametrize("rule", ["df-o", "df-r"])
@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_real_widths_in_a_gpu_s_tiles_and_splits(form, rule, backend, monkeypatch):
    use_tiles(monkeypatch, 128, 128, 32, tma=True)
    net, *data = Case((8, 4, 5), 3, "64p,160", batch=3, form=form).draw()
    found = dfkernels.Trainer(net, backend=backend, rule=rule).gradients(*data)
    exact = dfkernels.Trainer(net.double(), backend="reference", rule=rule)
    assert_close(found, exact.gradients(*data))


@pytest.mark.sweep(8)
@pytest.mark.parametrize("backend", ["triton"])
@pytest.mark.parametrize("tma", [False, True], ids=["pointers", "descriptors"])
@pytest.mark.parametrize("seed", range(30))
def test_random_geometries_in_tiles_of_one_pixel(seed, tma, backend, monkeypatch):
    """The interpreter's own tiles hold whole maps, and so skip no tap."""
    use_tiles(monkeypatch, 16, 32, 16, tma)
    monkeypatch.setattr(tiles, "BOX_COST", 1e3)
    monkeypatch.setattr(tiles, "_resident", lambda _: 2)
    monkeypatch.setattr(binding, "_local", type(binding._local)())  # noqa: SLF001
    tensors, sizes = draw_convolution(seed, 20, 5)
    expected = results_of(F.conv2d, [each.double() for each in tensors], **sizes)
    assert_close(results_of(ops.conv2d, tensors, **sizes, backend=backend), expected)


@pytest.mark.parametrize("layers", ["4,5k5,6s2", "4,5k5x3s2,6k1x7p"])
@pytest.mark.parametrize("one_pixel", [False, True])
def test_folded_weights_at_every_kind_of_border(layers, one_pixel, monkeypatch):
    if one_pixel:
        use_tiles(monkeypatch, 64, 16, 32)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    net, images, *_ = Case((1, 7, 4), 2, layers, batch=32).draw()
    for layer in net.layers:
        layer.running_mean.uniform_(1, 2), layer.running_var.uniform_(1, 2), layer.bias.data.add_(2)
    launches = spy_on_launches("triton", monkeypatch)
    found = net.goodness(images, backend="triton")
    assert_close({0: found}, {0: net.goodness(images, backend="reference")})
    assert launches["fold"] == 2
