"""The pipeline's model, on stages whose times can be worked out by hand."""

from collections import defaultdict

import pytest

from bench.harness.workloads import Workload
from bench.models.pipeline import Timing, one_forward_one_backward, ours, predict


@pytest.mark.parametrize("devices", [2, 8])
def test_we_lose_one_exchange_a_step_where_1f1b_loses_the_whole_depth(devices):
    timings = [Timing(to_gradients=0.25, to_activations=0.9, deferred=0.1, link=0)] * (devices - 1)
    timings.append(Timing(to_gradients=0.25, to_activations=1, deferred=0, link=0))
    assert 16 <= ours(timings, groups=16) <= 16.25 + 1e-9
    assert one_forward_one_backward(timings, groups=16) == pytest.approx(16 + devices - 1)


def test_one_device_takes_the_sum_of_its_kernels():
    workload = Workload((1, 8, 8), "8,8,8", 32, form="anchored")
    rate, _, theirs, _ = predict(workload, 1, defaultdict(lambda: 1.0))
    assert rate == theirs == 16 / 8  # three forward, two feedback and three update launches
