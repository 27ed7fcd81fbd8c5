"""The recipes' launches for an H100 are right in the interpreter, at their real size.

They have the tiles, descriptors and splits of bfloat16, but hold float32, so that an error cannot
hide in rounding.
"""

import copy

import pytest
import torch

import dfkernels
from dfkernels.backends.triton.runtime.targets import DTYPES
from dfkernels.runner.config import RunConfig, make_network, open_splits

from ..cases import assert_close


@pytest.mark.exhaustive  # each takes the interpreter minutes
@pytest.mark.parametrize("recipe", ["embedded", "fast"])
def test_a_batch_of_the_sample(quick_gpu, recipe, monkeypatch):
    monkeypatch.setitem(DTYPES, "bf16", torch.float32)
    config = RunConfig.of({"recipe": recipe})
    training, _ = open_splits(config)
    config = config.for_data(training, on_gpu=True)
    net, generator = make_network(config, training), torch.Generator().manual_seed(0)
    for layer in net.layers:
        if layer.anchors is not None:  # at zero, they would pass no gradient down
            layer.anchors.data.normal_(generator=generator)
    images, labels = (each[: config.settings.batch_size] for each in training.sample())
    # A black background and the carriers' patterns would tie in a pool, which rounding decides.
    images = images / 255 + 0.1 * torch.rand(images.shape, generator=generator)
    if net.embedding is not None:
        net.embedding.data += 0.1 * torch.randn(net.embedding.shape, generator=generator)
    names = "group_size", "window", "freeze"
    options, wrong = {name: getattr(config.options, name) for name in names}, None
    if net.form == "embedded":
        # Rounding must not choose the hardest negative, nor be all that the terms leave.
        options |= {"margin": 99.0, "reg": 1.0}
        wrong = ((labels + 1) % 10)[:, None].repeat(1, 9)

    def gradients(backend, precision):
        trainer = dfkernels.Trainer(
            copy.deepcopy(net), backend=backend, precision=precision, **options
        )
        return trainer.gradients(images, labels, wrong)

    found, expected = gradients("triton", "auto"), gradients("reference", "fp32")
    assert_close(found, expected, 2e-3)
    assert {"fold", "forward", "dgrad", "wgrad"} <= set(quick_gpu.launches)
