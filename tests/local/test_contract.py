"""Precision, optimisers, ignored targets, records and files, under a user's own rule."""

import copy
import math
from collections import UserDict
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.rnn import pack_sequence, unpack_sequence

import dfkernels
from dfkernels.engines.local import batches

from ..cases import assert_close, same_bits
from .test_use import Halt

X = torch.randn(64, 8, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] > 0).long()
QUIET = {"loss": F.cross_entropy, "batch_size": 16, "progress": False}
SGD = partial(torch.optim.SGD, lr=0.1)


def parts(depth=2):
    torch.manual_seed(0)
    blocks = [nn.Sequential(nn.Linear(8, 8), nn.GELU()) for _ in range(depth)]
    return {"blocks": blocks, "heads": [nn.Linear(8, 2) for _ in blocks]}


def network(depth=2):
    return dfkernels.LocalNetwork(**parts(depth))


@pytest.mark.parametrize("opened_by", ["user", "precision"])
def test_autocast_wraps_the_forward_passes_alone_and_sees_fresh_weights(opened_by):
    class Watched(torch.optim.SGD):
        def step(self):
            assert not torch.is_autocast_enabled("cpu")
            super().step()

    plain, net, users = network(), network(), opened_by == "user"
    optimiser = SGD(plain.parameters())
    given = {"rule": "bp", "precision": "fp32" if users else "bf16"}
    trainer = dfkernels.Trainer(
        net, loss=F.cross_entropy, optimizer=partial(Watched, lr=0.1), **given
    )
    for _ in range(3):
        with torch.autocast("cpu", torch.bfloat16):
            loss = F.cross_entropy(plain(X), Y)
        loss.backward(), optimiser.step(), optimiser.zero_grad()
    with torch.autocast("cpu", torch.bfloat16, enabled=users):
        for _ in range(3):
            trainer.step(X, Y), net(X)
        last = net(X)
    assert same_bits(net.state_dict(), plain.state_dict())
    with torch.autocast("cpu", torch.bfloat16, enabled=users):
        assert last.equal(plain(X))


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_a_network_ignores_autocast(backend):
    given = {
        "layers": "16",
        "recipe": "embedded",
        "epochs": 2,
        "backend": backend,
        "progress": False,
    }
    data = X.view(8, 1, 8, 8).sigmoid(), torch.arange(8) % 2
    expected = dfkernels.train(data, **given).model.state_dict()
    with torch.autocast("cpu", torch.bfloat16):
        assert same_bits(dfkernels.train(data, **given).model.state_dict(), expected)


def test_autocast_to_float16_is_refused():
    with torch.autocast("cpu", torch.float16), pytest.raises(ValueError, match="take bfloat16"):
        dfkernels.Trainer(network(), loss=F.cross_entropy).step(X, Y)


@pytest.mark.parametrize("optimizer", ["adam", "muon"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_small_steps_add_up_in_weights_of_16_bits_also_through_a_copy(dtype, optimizer):
    narrow, start = network().to(dtype), network().to(dtype).float()
    wide, given = (
        copy.deepcopy(start),
        {"loss": F.cross_entropy, "lr": 2e-5, "optimizer": optimizer},
    )
    exact, trainer = dfkernels.Trainer(wide, **given), dfkernels.Trainer(narrow, **given)
    for step in range(60):
        exact.step(X, Y), trainer.step(X.to(dtype), Y)
        trainer = copy.deepcopy(trainer) if step == 30 else trainer
    name = "heads.1.weight"
    moved = (
        each - start.get_parameter(name)
        for each in (trainer.state_dict()[f"master.{name}"], wide.get_parameter(name))
    )
    assert_close(*({0: each} for each in moved), 0.05)
    trainer.net.get_parameter(name).data.fill_(1)  # which the copy must follow
    trainer.step(X.to(dtype), Y)
    assert trainer.net.get_parameter(name).min() > 0.99


def test_an_optimiser_that_writes_nan_is_taken_back():
    net = network().half()
    net.blocks[0][0].weight.register_hook(torch.zeros_like)
    before = copy.deepcopy(net.state_dict())
    trainer = dfkernels.Trainer(net, loss=F.cross_entropy, optimizer=torch.optim.AdamW)
    with pytest.raises(FloatingPointError, match=r"blocks\.0\.0\.weight \(torch\.float16\)"):
        trainer.step(X.half(), Y)
    assert same_bits(net.state_dict(), before)


def test_an_optimiser_with_a_closure():
    plain, net, make = network(), network(), partial(torch.optim.LBFGS, max_iter=3)
    optimiser = make([*plain.blocks.parameters(), *plain.heads[-1].parameters()])

    def closure():
        optimiser.zero_grad(), (loss := F.cross_entropy(plain(X), Y)).backward()
        return loss

    trainer = dfkernels.Trainer(net, loss=F.cross_entropy, optimizer=make, rule="bp")
    for _ in range(2):
        optimiser.step(closure), trainer.step(X, Y)
    assert same_bits(net.state_dict(), plain.state_dict())
    with pytest.raises(ValueError, match="closure"):
        dfkernels.Trainer(net, loss=F.cross_entropy, optimizer=make)


@pytest.mark.parametrize("way", ["in its step", "by a factor", "to a value"])
def test_a_rate_that_the_optimiser_sets_is_kept_and_saved(way, tmp_path):
    class Halving(torch.optim.Optimizer):
        def step(self):
            self.param_groups[0]["lr"] /= 1 + (way == "in its step")

    def make(parameters):
        made.append(each := Halving(parameters, {"lr": np.float64(0.1), "limit": math.inf}))
        schedulers = torch.optim.lr_scheduler
        if way != "in its step":
            halving = schedulers.ExponentialLR(each, 0.5) if "factor" in way else None
            scheduler = halving or schedulers.LambdaLR(each, lambda step: 0.5**step)
            each.register_step_post_hook(lambda *_: scheduler.step())
        return each

    made = []
    dfkernels.train((X, Y), model=network(), optimizer=make, epochs=2, out=tmp_path, **QUIET)
    assert [each.param_groups[0]["lr"] for each in made] == pytest.approx([0.1 / 2**8] * 2)


def test_a_loss_that_begins_to_use_a_stepped_weight_is_refused():
    net, penalties = network(3), []

    def loss(output, targets):
        return F.cross_entropy(output, targets) + sum(each.sum() for each in penalties)

    trainer = dfkernels.Trainer(net, loss=loss, optimizer=SGD, window=1)
    trainer.step(X, Y), penalties.append(net.blocks[0][0].bias)
    with pytest.raises(ValueError, match=r"depends on blocks\.0\.0\.bias"):
        trainer.step(X, Y)


def test_a_network_s_loss_reaches_its_own_leaves_and_may_not_use_the_weights(backend):
    net, scale = (
        dfkernels.Network((1, 2, 4), 2, "4", form="anchored"),
        torch.ones(()).requires_grad_(),
    )
    data = X[:4].view(4, 1, 2, 4), Y[:4]
    trainer = dfkernels.Trainer(
        net, backend=backend, loss=lambda g, y: scale * F.cross_entropy(g, y)
    )
    assert trainer.step(*data).loss[0] == pytest.approx(float(scale.grad))
    weight = net.layers[0].weight
    with pytest.raises(ValueError, match=r"parameter layers\.0\.weight"):
        dfkernels.Trainer(net, backend=backend, loss=lambda g, _: g.sum() + weight.sum()).step(
            *data
        )


def test_compiled_blocks_are_right_after_any_other_use():
    """Changes of the batch's size compile a backward pass before it is first run."""
    net, compiled = network(3), parts(3)
    torch.compiler.reset()
    compiled["blocks"] = [torch.compile(each, backend="aot_eager") for each in compiled["blocks"]]
    compiled = dfkernels.LocalNetwork(**compiled)
    for rows, options in (
        (8, {"rule": "bp"}),
        (8, {"window": 2}),
        (7, {"window": 1}),
        (6, {"window": 3}),
    ):
        found, expected = (
            dfkernels.Trainer(each, loss=F.cross_entropy, **options).gradients(X[:rows], Y[:rows])
            for each in (compiled, net)
        )
        assert_close(dict(enumerate(found.values())), dict(enumerate(expected.values())))
    assert torch._functorch.config.donated_buffer  # noqa: SLF001


def masked(output, targets):
    losses, mask = F.cross_entropy(output, targets.clamp(min=0), reduction="none"), targets >= 0
    return (losses * mask).sum() / mask.sum()


def selected(output, targets):
    return (output[targets >= 0, 0] - targets[targets >= 0]).square().mean()


@pytest.mark.parametrize("optimizer", ["adam", partial(SGD, momentum=0.9)])
@pytest.mark.parametrize("loss", [F.cross_entropy, masked, selected])
def test_a_batch_of_ignored_targets_counts_for_nothing(loss, optimizer):
    def run(data):
        net = network()
        net.blocks[0].append(nn.BatchNorm1d(8))
        given = {"loss": loss, "optimizer": optimizer, "schedule": "constant", "val": data}
        given["metric"] = lambda output, targets: output.mean()
        run = dfkernels.train(data, model=net, **QUIET | given)
        return net.state_dict(), run.history[-1] | {"images_per_second": 0}

    data = list(zip(X.split(16), Y.split(16), strict=True))
    ignored = X[:5], torch.full((5,), -100)
    (expected, record), (found, same) = run(data), run([ignored, *data[:2], ignored, *data[2:]])
    assert same_bits(found, expected)
    assert same == record


def test_any_other_nan_is_an_error():
    trainer = dfkernels.Trainer(network(), loss=lambda output, _: (-output.square().sum()).sqrt())
    with pytest.raises(FloatingPointError, match="block 0"):
        trainer.step(X, Y)


def test_each_head_has_its_loss_terms_and_metrics_in_the_record(tmp_path):
    def first(output, targets):
        return {"fit": F.cross_entropy(output, targets), "size": output.square().mean()}

    def metric(output, targets):
        right = (output.argmax(1) == targets).float()
        return {"epoch": 7, **{f"recall {k}": right[targets == k].mean() for k in (0, 1)}}

    net, val = network(), [(X[Y == k], Y[Y == k]) for k in (0, 1)]  # noqa: SIM300
    given = {"loss": [first, F.cross_entropy], "metric": metric, "val": val, "lr": 0, "epochs": 1}
    hooks = [dfkernels.callbacks.TensorBoard(tmp_path / "board")]
    run = dfkernels.train((X, Y), model=net, out=tmp_path / "run", callbacks=hooks, **QUIET | given)
    (record,), low, high = run.history, net.heads[0](net.blocks[0](X)).detach(), net(X).detach()
    terms = {name: float(each) for name, each in first(low, Y).items()}
    losses = [sum(terms.values()), float(F.cross_entropy(high, Y))]
    for key in "layer_loss", "layer_val_loss":
        assert record[key] == pytest.approx(losses, rel=1e-5)
    assert record["layer_loss.size"] == pytest.approx([terms["size"], 0])
    assert record["layer_val_loss.fit"] == [pytest.approx(terms["fit"]), None]
    recalls = [float(metric(each, Y)["recall 1"]) for each in (low, high)]
    assert record["layer_recall 1"] == pytest.approx(recalls)
    assert (record["recall 1"], record["epoch"], record["metric.epoch"]) == (recalls[1], 1, 7)
    with pytest.raises(ValueError, match="an entry for each block"):
        dfkernels.Trainer(net, loss=[first])
    with pytest.raises(ValueError, match="loss has parameters"):
        dfkernels.train((X, Y), model=net, loss=nn.Bilinear(2, 2, 1))


def test_the_loss_of_a_record_is_the_mean_of_those_that_there_are():
    net = dfkernels.LocalNetwork([nn.Flatten(), *parts()["blocks"]], (1, 2, 4), 2, form="anchored")
    record = dfkernels.train(
        (X.view(64, 1, 2, 4), Y), model=net, rule="bp", progress=False
    ).history[0]
    assert record["loss"] == record["layer_loss"][-1]


@pytest.mark.parametrize("data", [X, (UserDict(x=X), Y), torch.utils.data.TensorDataset(X)])
def test_tensors_are_cut_into_batches_and_a_share_is_held_out(data):
    net, seen = network(1), {True: [], False: []}
    net.blocks[0].register_forward_pre_hook(lambda _, x: batches.tensors_in(x)[0])
    net.blocks[0].register_forward_hook(lambda block, x, _: seen[block.training].append(x[0]))
    dfkernels.train(data, model=net, val=0.25, epochs=1, **QUIET | {"loss": lambda y, _: y.sum()})
    assert [[len(each) for each in some] for some in seen.values()] == [[16] * 3, [16]]
    assert torch.cat(seen[True] + seen[False]).sort(0).values.equal(X.sort(0).values)


def test_any_batch_is_counted_cut_and_moved():
    batch = UserDict(packed=pack_sequence([X[:3], X[:2], X[:1]]), texts=list("abc"), ids=Y[:3])
    assert batches.count_rows(batch) == 3
    rest = batches.take_rows(batch, slice(1, 3), 3)
    assert (type(rest), rest["texts"], len(batch["texts"])) == (UserDict, ["b", "c"], 3)
    assert unpack_sequence(rest["packed"])[0].equal(X[:2])
    moved = batches.to_device(batch, torch.device("meta"))
    assert (moved["ids"].is_meta, moved["packed"].data.is_meta) == (True, True)


def test_a_run_with_lazy_modules_accumulation_and_terms_resumes_on_its_own_data_only(tmp_path):
    def lazy():
        return {
            "blocks": [nn.Sequential(nn.LazyLinear(8), nn.Dropout())],
            "heads": [nn.LazyLinear(2)],
        }

    def loss(output, targets):
        return {"fit": F.cross_entropy(output, targets)}

    given = QUIET | {"loss": loss, "accumulate": 3, "checkpoint_seconds": 0}
    whole = dfkernels.train((X, Y), model=dfkernels.LocalNetwork(**lazy()), **given)
    net = dfkernels.LocalNetwork(**lazy())
    with pytest.raises(KeyboardInterrupt):
        dfkernels.train((X, Y), model=net, out=tmp_path, callbacks=[Halt(8)], **given)
    with pytest.raises(ValueError, match="began on other data"):
        dfkernels.resume(tmp_path, (X.index_fill(0, torch.tensor(5), 0), Y), **lazy(), loss=loss)
    run = dfkernels.resume(tmp_path, (X, Y), **lazy(), loss=loss, progress=False)
    assert same_bits(run.model.state_dict(), whole.model.state_dict())
    assert run.history[1]["layer_loss.fit"] == whole.history[1]["layer_loss.fit"]


def test_a_file_has_a_shared_tensor_once_and_no_two_tensors_go_into_one(tmp_path):
    def heads(count):
        return {
            "blocks": parts()["blocks"],
            "heads": [nn.Linear(8, 999) for _ in range(count)] * (3 - count),
        }

    (tied := dfkernels.LocalNetwork(**heads(1))).save(tmp_path / "tied")
    assert (tmp_path / "tied").stat().st_size < 1.1 * sum(p.nbytes for p in tied.parameters())
    (untied := dfkernels.load(tmp_path / "tied", **heads(2))).heads[0].bias.data += 1
    assert untied(X).equal(tied(X))
    untied.save(tmp_path / "untied")
    with pytest.raises(ValueError, match=r"share heads\.0\.bias and heads\.1\.bias"):
        dfkernels.load(tmp_path / "untied", **heads(1))


def test_from_pretrained_takes_a_subfolder_and_any_class_name(tmp_path):
    dfkernels.Network((1, 4, 4), 3, "4").save_pretrained(tmp_path)
    dfkernels.Network((1, 4, 4), 2, "4", class_names=["caf\udce9", "b"]).save_pretrained(
        tmp_path / "a"
    )
    assert dfkernels.Network.from_pretrained(tmp_path, subfolder="a").class_names[0] == "caf\udce9"
    with pytest.raises(ValueError, match="holds a Network"):
        dfkernels.LocalNetwork.from_pretrained(tmp_path)


def test_a_constant_schedule_on_the_kernels(backend):
    data, found = (X[:4].view(4, 1, 2, 4), Y[:4]), []
    for options in {"schedule": "constant", "total_steps": 2}, {}:
        net = dfkernels.Network((1, 2, 4), 2, "4", seed=0)
        trainer = dfkernels.Trainer(net, backend=backend, **options)
        for _ in range(3):
            trainer.step(*data)
        found.append(net.state_dict())
    assert same_bits(*found)
