"""Two ranks, started by torchrun and joined by gloo on this machine."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image

import dfkernels
from dfkernels.engines.ranks import Ranks

from ..cases import Case, assert_close, engine_for, same_bits
from . import ranks_script


def torchrun(folder, mode):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = "--master-addr=127.0.0.1", f"--master-port={free.getsockname()[1]}"
    launcher = sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", *address
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    command = [*launcher, ranks_script.__file__, mode]
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300
    )


def test_two_ranks_equal_one_process_and_survive_a_death(tmp_path):
    pixels = np.random.default_rng(0).integers(256, size=(23, 6, 6), dtype=np.uint8)
    for number, image in enumerate(pixels):
        (folder := tmp_path / "images" / "abcd"[number % 4]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / f"{number}.png")

    assert torchrun(tmp_path, "die").returncode != 0
    assert (tmp_path / "run/checkpoint.safetensors").exists()
    assert not (tmp_path / "run/model.safetensors").exists()
    finished = torchrun(tmp_path, "finish")
    assert finished.returncode == 0, finished.stderr
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2))
    resumed, results, (events, weights), fault = first

    for name, alone in ranks_script.compare(tmp_path / "images").items():
        assert same_bits(results[name], second[1][name]), name
        assert_close(results[name], alone, 1e-5)
    assert same_bits(resumed, {name: results["df-o"][name] for name in resumed})
    assert same_bits(dfkernels.load(tmp_path / "run").state_dict(), resumed)

    # The first layer's gradient leaves before the last layer's forward pass.
    assert events[: events.index("send")].count("forward") == 2
    assert events[events.index("send") - 1] == "update"
    assert same_bits(weights, second[2][1])
    assert fault == second[3]
    assert "layer 0" in fault[0]
    assert fault[1]


@pytest.mark.parametrize("group_size", [None, 1, 4, 16])
@pytest.mark.parametrize("count", [1, 2, 3, 8])
def test_shares_are_whole_groups_and_cover_the_batch(count, group_size):
    shares = [range(37)[Ranks(rank, count).share(37, group_size)] for rank in range(count)]
    assert [image for share in shares for image in share] == list(range(37))
    assert all(share[0] % (group_size or 37) == 0 for share in shares if share)


def test_a_batch_that_leaves_ranks_idle_is_warned_of(recwarn):
    Ranks(0, 3).warn_if_idle(33, 16)
    assert not recwarn
    with pytest.warns(UserWarning, match="only 2 of 3 ranks"):
        Ranks(0, 3).warn_if_idle(32, 16)


@pytest.mark.sweep(1)
@pytest.mark.parametrize("form", ["embedded", "anchored"])
def test_the_apply_kernel_is_the_end_of_the_update_kernel(each_kernel_set, form):
    class WholeBatch(Ranks):  # takes the path of several ranks, with nobody else there
        def share(self, images, group_size):
            return slice(0, images)

        def start_sums(self, tensors):
            return []

    def weights(ranks):
        net, images, labels, _ = Case(layers="5p,19", form=form).draw()
        engine = engine_for(net, each_kernel_set, ranks, gradient_noise=0.5, weight_decay=1.0)
        engine.step(images, labels, 3 * (form == "embedded"))
        return net.state_dict() | engine.views()

    assert_close(weights(WholeBatch(0, 2)), weights(Ranks()), 1e-6)
