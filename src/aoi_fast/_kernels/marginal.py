"""Add geometric segments into a marginal distribution, without subtracting.

A segment that starts at age 1 is booked at its end, in `heads`. Any other is booked in the few
nodes of a binary tree that tile it. `collect` then hands both down to the ages.
"""

from .geometric import POWER, table_row
from .jit import Array, Number, kernel
from .operations import add, mul, place
from .recursion import AGENT, LENGTH


@kernel
def spread(
    segments: Array,
    masses: Array,
    table: Array,
    split: int,
    agent: int,
    axis: int,
    heads: Array,
    tree: Array,
) -> bool:
    """Book the segments on which `agent` is served; return whether the tree was used."""
    leaves = len(tree) // 2
    used = False
    for index in range(len(masses)):
        start = segments[index, place(axis)] - 1
        if segments[index, AGENT] != agent or start >= len(heads):
            continue
        stop = min(start + segments[index, LENGTH], len(heads))
        if start == 0:
            last = place(stop - 1)
            heads[last] = add(heads[last], masses[index])
            continue
        used = True
        low, high, level = start + leaves, stop + leaves, 0
        while low < high:
            for node in (low if low & 1 else 0, high - 1 if high & 1 else 0):
                if node:
                    offset = (node << level) - leaves - start
                    decay = table[table_row(table, split, agent, offset), POWER]
                    tree[node] = add(tree[node], mul(masses[index], decay))
            low, high, level = (low + 1) >> 1, high >> 1, level + 1
    return used


@kernel
def collect(
    table: Array, split: int, agent: int, heads: Array, tree: Array, used: bool, scale: Number
) -> None:
    """Turn `heads` into the marginal of all booked segments, times `scale`."""
    for age in range(len(heads) - 2, -1, -1):
        heads[age] = add(heads[age], heads[age + 1])
    leaves = len(tree) // 2
    first, half = 1, leaves // 2
    while used and half > 0:
        decay = table[table_row(table, split, agent, half), POWER]
        for node in range(first, 2 * first):
            tree[2 * node] = add(tree[2 * node], tree[node])
            tree[2 * node + 1] = add(tree[2 * node + 1], mul(tree[node], decay))
        first, half = 2 * first, half // 2
    for age in range(len(heads)):
        value = mul(heads[age], table[table_row(table, split, agent, age), POWER])
        heads[age] = mul(add(value, tree[leaves + age]) if used else value, scale)
