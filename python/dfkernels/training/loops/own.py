"""Is the loop of a network with a user's heads. Batches reach it as they are given."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch.utils import data as loading

from ...checks import describe
from ...data.splits.base import BatchOrder
from ...method.equations import call_loss
from ...network import local
from ...network.module_state import in_mode
from ...trainer.local import count_rows, to_device
from .base import TrainingLoop


class OwnBatches:
    """Reads a loader or a list of batches, or cuts a Dataset or a pair of tensors into batches."""

    def __init__(self, source: Any, batch_size: int) -> None:
        if isinstance(source, str | bytes | Mapping | Iterator) or not (
            hasattr(source, "__iter__") or hasattr(source, "__getitem__")
        ):
            raise TypeError(
                "with heads, data must be a DataLoader, a Dataset, a list of batches or a pair of "
                f"tensors, which can be read once an epoch: found a {type(source).__name__}"
            )
        if isinstance(source, tuple) and all(
            isinstance(t, torch.Tensor | np.ndarray) for t in source
        ):
            if len({len(each) for each in source}) != 1:
                raise ValueError(f"the tensors of the data differ in length: {describe(source)}")
            source = loading.TensorDataset(*map(torch.as_tensor, source))
        if isinstance(source, loading.IterableDataset):
            source = loading.DataLoader(source, batch_size)
        self.source, self.batch_size = source, batch_size
        self.is_dataset = isinstance(source, loading.Dataset) or hasattr(source, "features")
        self.generator = getattr(source, "generator", None)
        sampler = getattr(getattr(source, "batch_sampler", None), "sampler", None)
        self.sampler = sampler if isinstance(sampler, loading.DistributedSampler) else None
        is_stream = isinstance(getattr(source, "dataset", None), loading.IterableDataset)
        if self.is_dataset:
            self.length = len(BatchOrder(batch_size, least=2).order(len(source)))
        else:
            has_length = hasattr(source, "__len__") and not is_stream
            self.length = len(source) if has_length else sum(1 for _ in source)
        if not self.length:
            raise ValueError(f"there are no batches in the {type(source).__name__}")

    def steps(self, batch_size: int) -> int:
        return self.length

    def fingerprint(self) -> str:
        return f"{self.length} batches"

    def read(self, epoch: int = 0, seed: int | None = None) -> Iterator[tuple[Any, Any]]:
        """Yields inputs and targets. A batch that is no pair is inputs alone."""
        batches = self.source
        if self.sampler is not None:
            self.sampler.set_epoch(epoch)
        if self.is_dataset:
            order = BatchOrder(self.batch_size, seed, least=2).order(len(self.source))
            batches = loading.DataLoader(self.source, batch_sampler=[b.tolist() for b in order])
        for batch in batches:
            parts = batch if isinstance(batch, tuple | list) else [batch]
            if len(parts) not in (1, 2):
                raise TypeError(f"a batch must be (inputs, targets), found {describe(batch)}")
            yield parts[0], parts[1] if len(parts) == 2 else None


class OwnLoop(TrainingLoop):
    training: OwnBatches
    held_out: OwnBatches | None
    metric: Callable[[Any, Any], Any] | None = None

    def _batches(self, epoch: int, seeds: Sequence[int]) -> Generator[tuple[Any, Any], None, None]:
        # Skipped batches are read all the same, so that random transforms draw as they did.
        yield from islice(self.training.read(epoch, seeds[0]), self.position.batches, None)

    def _calibrate(self) -> None:
        """Leaves the running statistics as the steps have moved them, as in any PyTorch loop."""

    def _finish(self) -> None:
        return None

    @torch.no_grad()
    def _measure(self) -> dict[str, Any]:
        """Averages the last head's loss and the metric over the rows of the held-out batches."""
        assert self.held_out is not None
        loss: Any = self.options.loss
        net, sums = self.net, defaultdict[str, float](float)
        backend = local.choose_backend(self.trainer.backend, self.options.precision, self.device)
        for batch in self.held_out.read():
            inputs, targets = to_device(batch, self.device)
            with local.running_on(net, backend), in_mode(net, False):
                output = net(inputs)
                found = {"val_loss": call_loss(loss, output, targets, len(net.blocks) - 1)}
            more = {} if self.metric is None else self.metric(output, targets)
            for name, value in {
                **found,
                **(more if isinstance(more, Mapping) else {"metric": more}),
                "": 1,
            }.items():
                if torch.as_tensor(value).numel() != 1:
                    raise ValueError(f"metric must give one number a name, found {describe(value)}")
                sums[name] += count_rows(inputs, targets) * float(value)
            self._between_steps()
        totals = torch.tensor(list(sums.values()), dtype=torch.float64, device=self.device)
        self.job.ranks.add_up([totals])  # a DistributedSampler gives each rank other rows
        means = dict(zip(sums, totals.tolist(), strict=True))
        return {name: total / means[""] for name, total in means.items() if name}
