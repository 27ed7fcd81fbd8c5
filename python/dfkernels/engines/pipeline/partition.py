"""Cuts a network into the stages of a pipeline: whole blocks, at about equal cost."""

import functools
from bisect import bisect_left
from itertools import accumulate, pairwise
from typing import Final

from ...method.plan import Plan

# These were fitted to the times of the `cpu` kernels. Loading a value costs LOAD_COST
# multiply-adds, and handling the weights costs as much as WEIGHT_PIXELS more pixels in each image.
LOAD_COST: Final = 4
WEIGHT_PIXELS: Final = 8
DIRECT_COST: Final = 4  # of a planar layer's products, which do without Winograd
MEMORY_SHARE: Final = 0.1  # of a cost, so that splits of about equal time go by their weights


def layer_costs(plan: Plan) -> list[float]:
    """Returns each layer's share of the cost of a step."""
    architecture, times = plan.architecture, [0.0] * len(plan.architecture.layers)
    for action in plan:
        shape = architecture.layers[plan.source(action)]
        products: float = shape.filter_channels * shape.out_channels
        if shape.planar or not shape.is_usual:
            products *= DIRECT_COST * shape.taps / 9
        if action.kind == "feedback" and plan.options.projects:
            products = shape.in_channels * shape.out_channels * 4 / 9  # one tap, without Winograd
        each = products + LOAD_COST * (shape.in_channels + shape.out_channels)
        pixels = plan.rows_of(action) * shape.conv_height * shape.conv_width
        times[shape.index] += (pixels + WEIGHT_PIXELS) * each
    sizes = [s.taps * s.filter_channels * s.out_channels for s in architecture.layers]
    return [
        (1 - MEMORY_SHARE) * time / sum(times) + MEMORY_SHARE * size / sum(sizes)
        for time, size in zip(times, sizes, strict=True)
    ]


def cut(plan: Plan, ranks: int) -> list[range]:
    """Returns each rank's layers, such that the costliest stage costs as little as possible."""
    tops, freeze = plan.architecture.tops, plan.options.freeze
    if ranks > len(tops):
        raise ValueError(
            f"parallel='layers' gives each rank whole blocks, but there are {ranks} ranks and "
            f"{len(tops)} block(s): use fewer ranks, or a smaller block_size"
        )
    ends, before = [top + 1 for top in tops], [0.0, *accumulate(layer_costs(plan))]

    def serves(start: int, stop: int) -> bool:
        """Tells whether these layers can be a stage. Gradients may come from the next rank only,
        and a projection may reach only the last layer, whose output that rank has."""
        above = tops[bisect_left(tops, stop) :]
        lowest = max(above[0] - plan.window + 1, freeze) if above else stop
        return lowest >= (stop - 1 if plan.options.projects else start)

    @functools.cache
    def best(start: int, left: int) -> tuple[list[float], tuple[int, ...]] | None:
        """Returns the costs of the best ``left`` stages from ``start``, highest first, and their
        ends."""
        if not left:
            return ([], ()) if start == ends[-1] else None
        choices = (
            (sorted([before[stop] - before[start], *rest[0]], reverse=True), (stop, *rest[1]))
            for stop in ends
            if stop > start and serves(start, stop) and (rest := best(stop, left - 1))
        )
        return min(choices, default=None)

    if (found := best(0, ranks)) is None:
        reach = "layer below it" if plan.options.projects else "rank before it"
        raise ValueError(
            f"no split over {ranks} ranks can serve window={plan.window}: a rank's errors "
            f"can reach only the {reach}. Use fewer ranks, a shorter window, or blocks of one size"
        )
    return [range(*pair) for pair in pairwise((0, *found[1]))]
