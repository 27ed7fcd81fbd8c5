"""Is the loop of a network with a user's heads. Batches reach it as they are given."""

import copy
import numbers
from collections.abc import Generator, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch.utils import data as loading

from ...checks import describe
from ...data.splits.base import BatchOrder, digest_of
from ...engines.local import batches as trees
from ...engines.local.module_state import in_mode
from ..config import RunConfig
from .base import TrainingLoop


class OwnBatches:
    """Reads a loader or a list of batches, or cuts a Dataset or a tuple of tensors into batches."""

    def __init__(self, source: Any, batch_size: int) -> None:
        if isinstance(source, str | bytes | Mapping | Iterator) or not (
            hasattr(source, "__iter__") or hasattr(source, "__getitem__")
        ):
            raise TypeError(
                "with heads, data must be a DataLoader, a Dataset, a list of batches or a tuple of "
                f"tensors, which can be read once an epoch: found a {type(source).__name__}"
            )
        source = source.tensors if type(source) is loading.TensorDataset else source
        source = (source,) if isinstance(source, torch.Tensor | np.ndarray) else source
        if isinstance(source, loading.IterableDataset):
            source = loading.DataLoader(source, batch_size)
        self.is_table = isinstance(source, tuple) and not isinstance(source[0], tuple | list)
        self.is_dataset = isinstance(source, loading.Dataset) or hasattr(source, "features")
        if self.is_table:
            source = trees.map_leaves(loading.default_convert, source)
            if len(lengths := set(trees.lengths_in(source))) != 1:
                raise ValueError(f"the tensors of the data differ in length: {describe(source)}")
            count = lengths.pop()
        elif isinstance(getattr(source, "dataset", None), loading.IterableDataset):
            count = sum(1 for _ in source)
        else:
            count = len(source) if hasattr(source, "__len__") else sum(1 for _ in source)
        if not count:
            raise ValueError(f"there are no batches in the {type(source).__name__}")
        self.source, self.batch_size, self.count = source, batch_size, count
        self.rows = torch.arange(count)  # which are whole batches, in a list or a loader
        self.generator = getattr(source, "generator", None)
        sampler = getattr(getattr(source, "batch_sampler", None), "sampler", None)
        self.sampler = sampler if isinstance(sampler, loading.DistributedSampler) else None

    def hold_out(self, share: float) -> tuple["OwnBatches", "OwnBatches"]:
        """Returns the rest and a random share, which does not depend on the run's seed."""
        if not (self.is_table or self.is_dataset or isinstance(self.source, Sequence)):
            raise TypeError("a share cannot be held out of a DataLoader: give val its own")
        if not 0 < (count := round(share * self.count)) < self.count:
            raise ValueError(f"val={share} must leave some of the {self.count} rows on each side")
        (order,) = BatchOrder(self.count, seed=0).order(self.count)
        rest, held = copy.copy(self), copy.copy(self)
        rest.rows, held.rows = order[count:].sort().values, order[:count].sort().values
        return rest, held

    def _order(self, seed: int | None) -> list[torch.Tensor]:
        order = BatchOrder(self.batch_size, seed, least=2).order(len(self.rows))
        return [self.rows[indices] for indices in order]

    def steps(self, batch_size: int) -> int:
        return len(self._order(None) if self.is_table or self.is_dataset else self.rows)

    def fingerprint(self) -> str:
        """Only what is in memory has a digest. Other data may be random, or slow to read."""
        text = f"{self.steps(self.batch_size)} batches"
        if isinstance(self.source, tuple | list):
            text += f", digest {digest_of(trees.leaves_of(self.source))}"
        return text

    def read(self, epoch: int = 0, seed: int | None = None) -> Iterator[tuple[Any, Any]]:
        """Yields inputs and targets. A batch that is no pair is inputs alone."""
        batches = source = self.source
        if self.sampler is not None:
            self.sampler.set_epoch(epoch)
        if self.is_table:
            batches = (trees.take_rows(source, rows, self.count) for rows in self._order(seed))
        elif self.is_dataset:
            order = [rows.tolist() for rows in self._order(seed)]
            batches = loading.DataLoader(source, batch_sampler=order)
        elif len(self.rows) < self.count:
            batches = map(source.__getitem__, self.rows.tolist())
        for batch in batches:
            is_pair = type(batch) in (tuple, list) or len(getattr(batch, "_fields", ())) == 2
            if len(parts := batch if is_pair else [batch]) not in (1, 2):
                raise TypeError(f"a batch must be (inputs, targets), found {describe(batch)}")
            yield parts[0], parts[1] if len(parts) == 2 else None


class OwnLoop(TrainingLoop):
    """Leaves the running statistics as the steps have moved them, as in any PyTorch loop."""

    @staticmethod
    def open(config: RunConfig) -> tuple[Any, Any]:
        size, val = config.settings.batch_size, config.val
        training = OwnBatches(config.data, size)
        if isinstance(val, numbers.Real):
            return training.hold_out(float(val))
        return training, None if val is None else OwnBatches(val, size)

    def _network(self) -> Any:
        net: Any = self.config.model
        self.whole_batches = self.training.sampler is None
        if any(map(torch.nn.parameter.is_lazy, net.parameters())):  # they need weights to be saved
            x = trees.to_device(next(self.training.read())[0], next(net.parameters()).device)
            with torch.no_grad(), in_mode(net, False):
                for block, head in zip(net.blocks, net.heads, strict=True):
                    x = block(x)
                    _ = head is None or head(x)
        return net

    def _batches(self, epoch: int, seeds: Sequence[int]) -> Generator[tuple[Any, Any], None, None]:
        # Skipped batches are read all the same, so that random transforms draw as they did.
        yield from islice(self.training.read(epoch, seeds[0]), self.position.batches, None)

    def _held_out_batches(self) -> Iterator[Any]:
        return iter(self.held_out.read())
