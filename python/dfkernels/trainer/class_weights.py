"""Turns the ways of giving class weights into a weight for each class, in order."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..data.labels import Label, find
from ..method.step_options import Options


def resolve(
    options: Options, names: Sequence[Label], counts: Sequence[int] | None = None
) -> Options:
    """``"balanced"`` needs the ``counts``, and gives every class the same total weight."""
    given = options.class_weights
    if given is None:
        return options
    if isinstance(given, str):
        if counts is None:
            raise ValueError(
                "class_weights='balanced' needs the whole data, which only train() sees: give a "
                "Trainer the weights, such as images / (classes * images of the class)"
            )
        each = sum(counts) / sum(map(bool, counts))
        weights = [each / count if count else 1.0 for count in counts]
    elif isinstance(given, Mapping):
        places = find(list(given), names, "the keys of class_weights")
        named = dict(zip(places, given.values(), strict=True))
        weights = [named.get(index, 1.0) for index in range(len(names))]
    elif len(weights := list(given)) != len(names):
        raise ValueError(f"class_weights has {len(weights)} weights for {len(names)} classes")
    if not any(weights):
        raise ValueError("class_weights are all 0, so nothing would be learned")
    return replace(options, class_weights=weights)
