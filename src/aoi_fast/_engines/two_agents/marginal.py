"""Add geometric segments into a marginal distribution, without subtracting.

A segment that starts at age 1 is booked at its end, in `heads`. Any other is booked in the few
nodes of a binary tree that tile it. `_collect` then hands both down to the ages.
"""

from aoi_fast._base.jit import Array, Number, kernel
from aoi_fast._numerics.operations import add, mul, unsigned

from .attenuation import Tables, attenuation
from .segments import AGENT, LENGTH, Segments
from .setup import Setup


class Marginal:
    """The marginal, on one axis, of the states in which one agent is served."""

    def __init__(self, setup: Setup, agent: int, axis: int, size: int) -> None:
        self._tables, self._code = setup.tables, setup.arithmetic.code
        self._agent, self._axis = agent, axis
        self._heads = setup.arithmetic.zeros(size)
        self._tree = setup.arithmetic.zeros(2 << max(size - 1, 0).bit_length())
        self._used = False

    def add(self, segments: Segments) -> None:
        self._used |= self._code(_spread)(
            segments, self._tables, self._agent, self._axis, self._heads, self._tree
        )

    def result(self, scale: Number) -> Array:
        self._code(_collect)(self._tables, self._agent, self._heads, self._tree, self._used, scale)
        return self._heads


@kernel
def _spread(
    segments: Segments,
    tables: Tables,
    agent: int,
    axis: int,
    heads: Array,
    tree: Array,
) -> bool:
    """Book the segments on which `agent` is served; return whether the tree was used."""
    spans, masses = segments
    leaves = len(tree) // 2
    used = False
    for index in range(len(masses)):
        start = spans[index, unsigned(axis)] - 1
        if spans[index, AGENT] != agent or start >= len(heads):
            continue
        stop = min(start + spans[index, LENGTH], len(heads))
        if start == 0:
            last = unsigned(stop - 1)
            heads[last] = add(heads[last], masses[index])
            continue
        used = True
        low, high, level = start + leaves, stop + leaves, 0
        while low < high:
            for node in (low if low & 1 else 0, high - 1 if high & 1 else 0):
                if node:
                    offset = (node << level) - leaves - start
                    decay = attenuation(tables, agent, offset)
                    tree[node] = add(tree[node], mul(masses[index], decay))
            low, high, level = (low + 1) >> 1, high >> 1, level + 1
    return used


@kernel
def _collect(
    tables: Tables, agent: int, heads: Array, tree: Array, used: bool, scale: Number
) -> None:
    """Turn `heads` into the marginal of all booked segments, times `scale`."""
    for age in range(len(heads) - 2, -1, -1):
        heads[age] = add(heads[age], heads[age + 1])
    leaves = len(tree) // 2
    first, half = 1, leaves // 2
    while used and half > 0:
        decay = attenuation(tables, agent, half)
        for node in range(first, 2 * first):
            tree[2 * node] = add(tree[2 * node], tree[node])
            tree[2 * node + 1] = add(tree[2 * node + 1], mul(tree[node], decay))
        first, half = 2 * first, half // 2
    for age in range(len(heads)):
        value = mul(heads[age], attenuation(tables, agent, age))
        heads[age] = mul(add(value, tree[leaves + age]) if used else value, scale)
