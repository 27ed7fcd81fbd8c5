"""Is the task of a network with a user's heads. Batches reach its blocks as they are given."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Final

import torch
from torch import Tensor

from ..checks import describe
from ..checks.declarations import METHOD, options_of
from ..engines.local.batches import count_rows, map_tensors, tensors_in, to_device
from ..engines.local.graphs import nodes_of
from ..engines.local.module_state import in_mode
from ..engines.ranks import Ranks
from ..engines.task import Task
from ..method.equations import loss_terms
from ..method.step_options import ByBlock, Options
from ..network import local

# A metric of one of these names gets a prefix.
_RECORDED: Final = "epoch", "loss", "images_per_second", "val_loss"


class OwnHeads(Task):
    owns_input = False

    @classmethod
    def check_keywords(cls, given: Mapping[str, Any]) -> None:
        super().check_keywords(given)
        declared = options_of(Options)
        for name in sorted(given.keys() & declared.keys() - {"rule", "window", "loss"}):
            if declared[name].section == METHOD.title:
                raise ValueError(f"{name} is for the built-in forms, and has no meaning with heads")
        if isinstance(given.get("loss", ""), str):
            raise ValueError("heads need loss=, a function of a head's output and the targets")
        if given.get("rule") == "df-r":
            raise ValueError("rule='df-r' mixes channels, which heads do not show: take 'df-o'")

    def check(self, inputs: Any, targets: Any, wrong: Any, on_device: bool) -> tuple[Any, Any, Any]:
        if wrong is not None:
            raise ValueError("wrong_labels has no meaning with heads")
        return inputs, targets, 0

    def loss(self, index: int, output: Any, targets: Any) -> tuple[dict[str, Tensor], bool]:
        terms = loss_terms(self.options.loss, output, targets, index)
        return terms, not (terms["loss"].isnan() and self._is_empty_mean(index, output, targets))

    @torch.enable_grad()
    def _is_empty_mean(self, index: int, output: Any, targets: Any) -> bool:
        """Tells whether a loss is NaN because no target counts. It then does not depend on a sound
        output, or it divides by a count of 0."""
        probe = map_tensors(lambda t: t.detach().requires_grad_(t.is_floating_point()), output)
        floats = [each for each in tensors_in(probe) if each.requires_grad]
        copy = map_tensors(Tensor.clone, probe)  # which the loss may change
        loss = loss_terms(self.options.loss, copy, targets, index)["loss"]
        if any(each.isnan().any() for each in floats) or not loss.requires_grad:
            return False
        counts = (node._saved_other for node in nodes_of([loss]) if "DivBackward" in node.name())  # noqa: SLF001
        if any(not (count.requires_grad or count.all()) for count in counts):
            return True
        return not any(g.any() for g in torch.autograd.grad(loss, floats, materialize_grads=True))

    @torch.no_grad()
    def evaluate(
        self, batches: Iterable[Any], backend: str, ranks: Ranks, metric: Any
    ) -> tuple[dict[str, Any], Any]:
        """Averages each head's loss and metrics over the rows of the batches that gave them."""
        net, sums, rows = self.net, Counter[Any](), Counter[Any]()
        chosen = local.choose_backend(backend, self.options.precision, self.device)
        for batch in batches:
            with net.running_on(chosen), in_mode(net, False):
                found = list(self._measure(metric, *to_device(batch, self.device)))
            for key, value in found:
                count = count_rows(*batch) * (value is not None)
                sums.update({key: count * (value or 0)}), rows.update({key: count})
        for other in ranks.gather((sums, rows), own=False):  # a sampler gives each rank other rows
            sums.update(other[0]), rows.update(other[1])
        record = dict[str, Any]()
        for (name, index), count in rows.items():
            by_block = record.setdefault(f"layer_{name}", [None] * len(net.blocks))
            by_block[index] = sums[name, index] / count if count else math.nan
        last = {name[6:]: each[-1] for name, each in record.items() if each[-1] is not None}
        return last | record, None

    def _measure(self, metric: Any, x: Any, targets: Any) -> Iterator[tuple[Any, float | None]]:
        """Yields each name and block with its value, or with None if the batch does not give it.
        One metric serves every head whose output has the shape of the last one's."""
        outputs, last = dict[int, Any](), len(self.net.blocks) - 1
        for index, head in enumerate(self.net.heads):
            x = self.net.run_block(index, x)
            if head is not None and (index == last or self.options.rule != "bp"):
                outputs[index] = self.net.run_head(index, map_tensors(Tensor.clone, x))
        for index, output in outputs.items():
            terms, counts = self.loss(index, output, targets)
            for name, value in terms.items():
                key = "val_loss" + f".{name}" * (name != "loss")
                yield (key, index), float(value) if counts else None
            own = metric[index] if isinstance(metric, ByBlock) else metric
            fits = own is not metric or describe(output) == describe(outputs[last])
            found = own(output, targets) if own and fits and counts else {}
            for name, value in (found if isinstance(found, Mapping) else {"metric": found}).items():
                if value is not None and torch.as_tensor(value).numel() != 1:
                    raise ValueError(f"metric must give one number a name, found {describe(value)}")
                given = value is not None and not (value != value and terms["loss"].isfinite())
                key = "metric." * (name in _RECORDED or str(name).startswith("layer_")) + str(name)
                yield (key, index), float(value) if given else None
