"""Add geometric segments into a marginal distribution, without subtracting.

A segment adds m·r^t to the age a + t, for t < L. Visiting each of those ages would take too long,
and a running sum from which the segment is taken out at its end could cancel every digit. So each
segment is booked in a few places, and `_collect` then hands the bookings down to the ages.

    heads   [age − 1]: the masses m of the segments that begin at age 1 and end at this age.
    tree    A binary tree over the ages, in which node n has the children 2n and 2n + 1, and the
            second half is the leaves. Any other segment is tiled by at most two nodes of each
            level. A node holds the mass that its segments have at its first age.
"""

from aoi_fast._base.jit import Array, Number, deferred, kernel
from aoi_fast._numerics.operations import add, mul, unsigned

from .attenuation import Tables, attenuation
from .segments import AGENT, LENGTH, Segments
from .setup import Setup


class Marginal:
    """The masses of the ages 1 … size on `axis`, in the states in which `served` is served."""

    def __init__(self, setup: Setup, served: int, axis: int, size: int) -> None:
        self._setup = setup
        self._served = served
        self._axis = axis
        self._heads = setup.arithmetic.zeros(size)
        self._tree = setup.arithmetic.zeros(2 << max(size - 1, 0).bit_length())
        self._uses_tree = False

    def add(self, segments: Segments) -> None:
        self._uses_tree |= self._setup.arithmetic.code(_spread)(
            segments, self._setup.tables, self._served, self._axis, self._heads, self._tree
        )

    def result(self, scale: Number) -> Array:
        """Return the masses times `scale`. Nothing can be added afterwards."""
        self._setup.arithmetic.code(_collect)(
            self._setup.tables, self._served, self._heads, self._tree, self._uses_tree, scale
        )
        return self._heads


@deferred(lambda segments, *_: 20 * len(segments.masses))
@kernel
def _spread(
    segments: Segments, tables: Tables, served: int, axis: int, heads: Array, tree: Array
) -> bool:
    """Book the segments on which `served` is served; return whether any went into the tree."""
    spans, masses = segments
    leaves = len(tree) // 2
    uses_tree = False
    for index in range(len(masses)):
        start = spans[index, unsigned(axis)] - 1
        if spans[index, AGENT] != served or start >= len(heads):
            continue
        stop = min(start + spans[index, LENGTH], len(heads))
        if start == 0:
            last = unsigned(stop - 1)
            heads[last] = add(heads[last], masses[index])
            continue
        uses_tree = True
        # The nodes low … high − 1 are still to be tiled. An end without its sibling is booked,
        # and the others are left to their parents. There is no node 0.
        low, high = start + leaves, stop + leaves
        level = 0
        while low < high:
            for node in (low if low & 1 else 0, high - 1 if high & 1 else 0):
                if node:
                    decay = attenuation(tables, served, (node << level) - leaves - start)
                    tree[node] = add(tree[node], mul(masses[index], decay))
            low, high = (low + 1) >> 1, high >> 1
            level += 1
    return uses_tree


@deferred(lambda tables, served, heads, *_: 10 * len(heads))
@kernel
def _collect(
    tables: Tables, served: int, heads: Array, tree: Array, uses_tree: bool, scale: Number
) -> None:
    """Turn `heads` into the marginal of all booked segments, times `scale`."""
    for age in range(len(heads) - 2, -1, -1):  # a segment that ends later covers this age too
        heads[age] = add(heads[age], heads[age + 1])
    leaves = len(tree) // 2
    first = 1  # the first node of a level,
    half = leaves // 2  # and the number of ages under each of its children
    while uses_tree and half > 0:
        decay = attenuation(tables, served, half)
        for node in range(first, 2 * first):
            tree[2 * node] = add(tree[2 * node], tree[node])
            tree[2 * node + 1] = add(tree[2 * node + 1], mul(tree[node], decay))
        first *= 2
        half //= 2
    for age in range(len(heads)):
        value = mul(heads[age], attenuation(tables, served, age))
        heads[age] = mul(add(value, tree[leaves + age]) if uses_tree else value, scale)
