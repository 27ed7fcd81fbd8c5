"""The C++ kernels: what they refuse, what they touch, and what threads may not change."""

import dataclasses

import pytest
import torch

import dfkernels
from dfkernels.backends.cpu import library
from dfkernels.backends.cpu.call import PRODUCTS, Context, NativeCall

from ...cases import Case, assert_agrees, engine_for, outcome, same_bits
from ..guards import Guards, poison


def rebuilt(call, op, context=None):
    native = library.load(library.instruction_set())
    return NativeCall(native, context or Context(), call.precision, call.name, op)


@pytest.mark.parametrize(
    "case",
    [
        Case((3, 7, 9), layers="17,70p,5"),
        Case((1, 9, 6), layers="5p,6,7", window=3, norm="all"),
        Case((1, 9, 11), layers="3,4p,5p", rule="df-r", window=3),
        Case((3, 7, 9), 5, "17,7p,5", form="anchored", cells=3, block_size=(2, 1)),
        Case((2, 5, 4), layers="7,70,5", more=(("optimizer", "muon"),)),
        Case((1, 5, 6), 6, "5,6p,7", negatives=5, window=3, more=(("cascade", (2, 2)),)),
    ],
    ids=["df-o", "dense", "df-r", "anchored", "muon", "cascade"],
)
def test_no_stray_write_and_no_stale_scratch(each_instruction_set, case, monkeypatch, threads):
    threads(2)
    run = NativeCall.__call__

    def guarded(call):
        context, guards = Context(threads=2, product=PRODUCTS[call.precision]), Guards()
        private = rebuilt(call, guards.wrap(call.op), context=context)
        if size := private.function(*private.arguments):  # asks for scratch, and does nothing
            memory = guards.wrap(poison(torch.empty(-(-size // 4))))
            context.scratch, context.scratch_bytes = memory.data_ptr(), size
            run(private)
        guards.finish()

    integers = outcome(case, *case.draw(), "cpu", precision="int16")
    monkeypatch.setattr(NativeCall, "__call__", guarded)
    assert_agrees(case, "cpu")
    assert same_bits(outcome(case, *case.draw(), "cpu", precision="int16"), integers)


@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_results_do_not_depend_on_the_number_of_threads(each_instruction_set, form, threads):
    case = Case((2, 12, 10), layers="20,130p,70,9", batch=7, steps=2, form=form)
    results = []
    for count in (1, 2, 7):
        threads(count)
        results.append(outcome(case, *case.draw(), "cpu"))
    assert same_bits(results[0], results[1])
    assert same_bits(results[0], results[2])


@pytest.fixture(
    params=[
        ("embedded", "df-o", {}),
        ("embedded", "df-r", {}),
        ("embedded", "df-r", {"cascade": (1, 2), "window": 3}),
        ("anchored", "df-o", {}),
        ("anchored", "df-o", {"optimizer": "muon", "precision": "int16"}),
    ]
)
def calls(request):
    """The native calls of a real step, which has left valid contents in their buffers."""
    form, rule, more = request.param
    net, images, labels, _ = Case(form=form).draw()
    engine = engine_for(net, "cpu", rule=rule, **more)
    engine.step(images, labels, 3 * (form == "embedded"))
    launches = [each for some in engine.launches.values() for each in some]
    return [call for call in launches if isinstance(call, NativeCall)]


def changed(value, change):
    """Copies of nested operands, each with `change` made to one field."""
    if dataclasses.is_dataclass(value):
        for name, item in vars(value).items():
            for path, other in changed(item, change):
                yield f"{name}.{path}", dataclasses.replace(value, **{name: other})
    elif (other := change(value)) is not None:
        yield "", other


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.flatten()[:-1],
        lambda t: t.to(torch.float64 if t.dtype != torch.float64 else torch.int32),
    ],
    ids=["short", "wrong type"],
)
def test_every_tensor_is_checked(calls, change):
    tried = 0
    for call in calls:
        each = changed(call.op, lambda v: change(v.detach()) if torch.is_tensor(v) else None)
        for path, op in each:
            if "settings" in path:  # only Python reads it
                continue
            with pytest.raises(ValueError, match=r"expected|wrong type"):
                rebuilt(call, op)()
            tried += 1
    assert tried > 100


@pytest.mark.parametrize("value", [-1, 2**31, 2**62])
def test_every_size_is_checked(calls, value):
    sizes = (
        "in_channels",
        "out_channels",
        "height",
        "width",
        "images",
        "rows",
        "upper_losses",
        "group_size",
        "kernel",
        "count",
        "down",
        "across",
    )
    for call in calls:
        for path, op in changed(call.op, lambda v: value if type(v) is int else None):
            if path.rstrip(".").rpartition(".")[2] in sizes:
                with pytest.raises(ValueError, match="expected"):
                    rebuilt(call, op)()


@pytest.mark.parametrize("value", [-1, 4, 2**31 - 1])
def test_every_index_is_checked(calls, value):
    for call in calls:
        op = call.op
        indices = []
        if call.name in ("prepare", "forward", "update") and op.geometry.index == 0:
            indices.append(op.input.labels[-1, :1])
        if call.name in ("forward", "update") and op.geometry.cells:
            indices.append((op.epilogue if call.name == "forward" else op).anchors.labels[-1])
        if call.name in ("feedback", "update") and not op.geometry.cells:
            indices.append(op.grad_output.hardest[-1, -1:])
        if call.name in ("forward", "feedback", "update") and op.input.selection:
            indices.append(op.input.selection.kept[-1, -1:])
        for index in indices:
            valid = index.clone()
            index.fill_(value)
            with pytest.raises(ValueError, match=f"is {value}, expected"):
                call()
            index.copy_(valid)


def test_the_calls_of_the_public_operations_are_checked_too(monkeypatch):
    calls, run = [], NativeCall.__call__
    with monkeypatch.context() as patch:
        patch.setattr(NativeCall, "__call__", lambda call: (calls.append(call), run(call)))
        x, weight = (
            torch.rand(3, 5, 4, 6, requires_grad=True),
            torch.rand(5, 5, 3, 3, requires_grad=True),
        )
        dfkernels.ops.batch_norm(
            dfkernels.ops.conv3x3(x, weight), residual=x, activation="relu"
        ).sum().backward()
    assert len({call.name for call in calls}) == 5
    for call in calls:
        each = changed(call.op, lambda v: v.detach().flatten()[:-1] if torch.is_tensor(v) else None)
        for _, op in each:
            with pytest.raises(ValueError, match="expected"):
                rebuilt(call, op)()
        for path, op in changed(call.op, lambda v: 2**40 if type(v) is int else None):
            if path.rstrip(".").rpartition(".")[2] in ("pixels", "channels", "images"):
                with pytest.raises(ValueError, match="expected"):
                    rebuilt(call, op)()


def test_strides_and_stale_builds_are_refused(calls):
    forward = next(call for call in calls if call.name == "forward")
    with pytest.raises(TypeError, match="contiguous"):
        rebuilt(forward, dataclasses.replace(forward.op, weight=forward.op.weight.mT))
    with pytest.raises(ValueError, match="reinstall"):
        rebuilt(forward, forward.op.input)()


def test_denormals_are_flushed_inside_the_kernels_only(threads):
    threads(2)
    net, images, *_ = Case(layers="5").draw()
    net.layers[0].weight.data.zero_()
    net.layers[0].bias.data.fill_(1e-20)  # its square is denormal
    assert net.goodness(images, backend="reference").all()
    if "avx2" in library.supported():
        assert not net.goodness(images, backend="cpu").any()
    assert (torch.full((1 << 18,), 1e-20) * 1e-20).all()  # large enough to use every thread


def test_an_instruction_set_that_cannot_run_is_named(monkeypatch):
    monkeypatch.setenv("DFKERNELS_ISA", "sve9")
    with pytest.raises(ValueError, match=r"DFKERNELS_ISA='sve9'.*portable"):
        dfkernels.Trainer(Case().draw()[0], backend="cpu")
