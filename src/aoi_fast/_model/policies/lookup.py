"""A decision rule as arrays, and the kernel that reads them."""

from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, kernel

BEYOND = -1  # an age is past the ranks, which the caller has to extend


class Lookup(NamedTuple):
    """A rule as arrays that kernels can read.

    An index rule has `ranks[offsets[i] + age - 1]`, ordered as the indices are, for ages up to
    `limits[i]`. A table has its flat `decisions`, its strides in `offsets`, and its shape in
    `limits`. The array that does not apply is empty.
    """

    ranks: Array
    decisions: Array
    offsets: Array
    limits: Array


@kernel
def choose(ages: Array, lookup: Lookup) -> int:
    """Return the agent served, or BEYOND."""
    ranks, decisions, offsets, limits = lookup
    if len(decisions):
        cell = 0
        for agent in range(len(ages)):
            cell += (min(ages[agent], limits[agent]) - 1) * offsets[agent]
        return int(decisions[cell])
    served, best = 0, -1
    for agent in range(len(ages)):
        if ages[agent] > limits[agent]:
            return BEYOND
        rank = ranks[offsets[agent] + ages[agent] - 1]
        served = agent if rank > best else served
        best = max(rank, best)
    return served


def rank_keys(lookup: Lookup) -> list[Array]:
    """Return each agent's ranks by age, with ties broken: the larger key is served."""
    count = len(lookup.limits)
    ranks = lookup.ranks
    if int(ranks.max()) >= np.iinfo(np.int64).max // (count + 1):
        ranks = np.unique(ranks, return_inverse=True)[1]
    places = zip(lookup.offsets.tolist(), lookup.limits.tolist(), strict=True)
    return [
        ranks[at : at + size] * count + (count - agent) for agent, (at, size) in enumerate(places)
    ]
