"""Decide a state from a policy's arrays; `Lookup` in the policies describes them."""

from .jit import Array, kernel

BEYOND = -1  # an age is past the ranks, which the caller has to extend


@kernel
def choose(ages: Array, ranks: Array, decisions: Array, offsets: Array, limits: Array) -> int:
    """Return the agent served, or BEYOND."""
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
