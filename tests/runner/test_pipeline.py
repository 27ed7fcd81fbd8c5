"""Layers in parallel, on ranks that are joined by gloo on this machine."""

import os
import shutil
import socket
import subprocess
import sys

import pytest
import torch

import dfkernels
from dfkernels.engines.fused.engine import FusedEngine
from dfkernels.engines.pipeline import partition
from dfkernels.engines.pipeline.engine import PipelineEngine
from dfkernels.method.architecture import make_architecture
from dfkernels.method.plan import Plan
from dfkernels.method.step_options import Options

from ..cases import assert_close, same_bits
from . import pipeline_script


def launch(folder, count, mode):
    """As torchrun does, but nobody ends the others when one dies: they must do that themselves."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    shared = os.environ | {
        **{"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": str(count)},
        **{
            "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
            "OMP_NUM_THREADS": "1",
        },
        "CUDA_VISIBLE_DEVICES": "",
    }
    command = [sys.executable, pipeline_script.__file__, mode]
    ranks = [
        subprocess.Popen(
            command, cwd=folder, env=shared | {"RANK": str(rank)}, stderr=subprocess.PIPE, text=True
        )
        for rank in range(count)
    ]
    try:
        return [rank.communicate(timeout=200)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()


def assert_cannot_deadlock(posted):
    """Under the strictest rule: a rank's exchanges run in order, each only with its partner's."""
    while any(posted):
        heads = [each[0] if each else None for each in posted]
        upper, receiver, _ = next(h for h in heads if h and heads[h[0]] == heads[h[1]])
        del posted[upper][0], posted[receiver][0]


def test_two_and_three_ranks_equal_one_process_and_survive_a_death(tmp_path, monkeypatch):
    alone = pipeline_script.compare(monkeypatch.setattr)

    monkeypatch.setattr(FusedEngine, "_groups_at_once", PipelineEngine._groups_at_once)  # noqa: SLF001
    same_sums = pipeline_script.compare(monkeypatch.setattr)

    def check(count, errors):
        assert all((tmp_path / f"rank{rank}.pt").exists() for rank in range(count)), errors
        ranks = [torch.load(tmp_path / f"rank{rank}.pt") for rank in range(count)]
        for rank, (results, _, fault) in enumerate(ranks):
            for name, found in results.items():  # only the first rank calls callbacks
                assert_close(
                    found, {k: alone[name][k] for k in (found if rank else alone[name])}, 1e-5
                )
                weights = {k: each for k, each in found.items() if k.startswith("layers.")}
                assert same_bits(weights, {k: same_sums[name][k] for k in weights})
            assert "the loss of layer 4" in fault
        posted, held = zip(*(each[1] for each in ranks), strict=True)
        assert all(posted)
        assert_cannot_deadlock(posted)
        assert [layer for layers in held for layer in sorted(layers)] == list(range(5))

    errors = launch(tmp_path, 2, "die")
    check(2, errors)
    assert "rank 0 has lost another rank" in errors[0]
    assert not (tmp_path / "run/model.safetensors").exists()
    shutil.copytree(tmp_path / "run", tmp_path / "copy")
    check(3, launch(tmp_path, 3, "resume"))

    unbroken = pipeline_script.train("anchored", batch_size=4).model.state_dict()
    assert_close(torch.load(tmp_path / "resumed.pt"), unbroken, 1e-5)
    by_one = dfkernels.resume(tmp_path / "copy", pipeline_script.DATA, progress=False)
    assert_close(by_one.model.state_dict(), unbroken, 1e-5)


def test_an_order_that_would_deadlock_is_noticed():
    with pytest.raises(StopIteration):
        assert_cannot_deadlock([[(0, 1, 4), (1, 0, 4)], [(1, 0, 4), (0, 1, 4)]])


def plan(layers, block_size=1, **options):
    architecture = make_architecture((3, 32, 32), 10, layers, "anchored", None, block_size)
    return Plan(architecture, Options(**options))


def test_stages_are_whole_blocks_of_about_equal_cost():
    deep = plan("64,64p,128,128,128p" + ",128" * 20)
    costs = [sum(partition.layer_costs(deep)[i] for i in own) for own in partition.cut(deep, 2)]
    assert max(costs) < 1.1 * min(costs)
    assert partition.cut(plan("8,8,8,8,8,8", 2), 3) == [range(2), range(2, 4), range(4, 6)]


@pytest.mark.parametrize(
    ("planned", "ranks", "message"),
    [
        (plan("8,8,8,8", 2), 3, "3 ranks and 2 block"),
        (plan("8,8,8", window=3), 3, "can serve window=3: .* only the rank before it"),
        (plan("8,8,8,8", window=3, rule="df-r"), 3, "only the layer below it"),
    ],
)
def test_a_split_that_cannot_work_is_refused(planned, ranks, message):
    with pytest.raises(ValueError, match=message):
        partition.cut(planned, ranks)
