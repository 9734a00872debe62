"""How mass falls along a diagonal while one agent is served: equation (5), and its sums.

After L failures of an agent whose failure probability is r, the share r^L of a mass is left. Any
moment over those L states is a combination of the sums

    G_k(L) = Σ_{t<L} r^t·t^k.

Their closed forms subtract nearly equal numbers when the link is weak, so they are tabulated.
"""

from collections.abc import Sequence
from typing import NamedTuple

from aoi_fast._base.jit import Array, Number, deferred, kernel
from aoi_fast._base.progress import report
from aoi_fast._engines.two_agents.axes import X, Y
from aoi_fast._numerics.arithmetic import Arithmetic
from aoi_fast._numerics.operations import add, mul, unsigned

POWER, SUMS = 0, 1  # the column of r^L, and that of G_0(L), which G_1(L), G_2(L), … follow
_CHUNKS_PER_CALL = 64  # a line is much cheaper than a segment, so a call can fill more of them


class Tables(NamedTuple):
    """The tables of X and of Y, one below the other.

    Attributes
    ----------
    values
        [line, column]. Line L of a table is for L slots, and its last line for any more.
    split
        The line at which Y's table starts.
    """

    values: Array
    split: int


@kernel
def table_line(tables: Tables, agent: int, length: int) -> int:
    """Return the line that holds the sums of X or Y over `length` slots."""
    if agent == X:
        return unsigned(min(length, tables.split - 1))
    return unsigned(min(tables.split + length, len(tables.values) - 1))


@kernel
def attenuation(tables: Tables, agent: int, length: int) -> Number:
    """Return the probability that X or Y fails `length` times."""
    return tables.values[table_line(tables, agent, length), POWER]


def build_tables(
    failures: Sequence[Number], sizes: Sequence[int], order: int, arithmetic: Arithmetic
) -> Tables:
    """Tabulate the sums up to G_order, given the failure probability and the lines of each axis."""
    values = arithmetic.zeros((sum(sizes), SUMS + order + 1))
    lines_per_call = max(_CHUNKS_PER_CALL * arithmetic.chunk // (order + 2) ** 2, 1)
    for agent, first in ((X, 0), (Y, sizes[X])):
        end = first + sizes[agent]
        values[first, POWER] = arithmetic.one
        for start in range(first + 1, end, lines_per_call):
            stop = min(start + lines_per_call, end)
            arithmetic.code(_extend)(values, start, stop, failures[agent], arithmetic.one)
            if sizes[agent] > lines_per_call:
                report("geometric sums", start / len(values))
    return Tables(values, sizes[X])


@deferred(lambda table, start, stop, *_: (stop - start) * table.shape[1] ** 2)
@kernel
def _extend(table: Array, start: int, stop: int, failure: Number, one: Number) -> None:
    """Fill the lines start … stop − 1, each from the line before it, by Horner's rule:

        G_k(L) = r·Σ_j C(k, j)·G_j(L − 1), plus 1 if k = 0.

    That rounds the term r^t·t^k a number of times proportional to t, and not to L, which
    Theorem 4 relies on.
    """
    width = table.shape[1]
    if width == SUMS + 3:  # the loop below for G_0 to G_2, as in every solve, kept in registers
        power, g0, g1, g2 = table[start - 1]
        for at in range(start, stop):
            g2 = mul(add(g2, add(g1, add(g1, g0))), failure)
            g1 = mul(add(g1, g0), failure)
            g0 = add(mul(g0, failure), one)
            power = mul(power, failure)
            line = table[unsigned(at)]
            line[POWER], line[SUMS], line[SUMS + 1], line[SUMS + 2] = power, g0, g1, g2
        return
    for at in range(start, stop):
        for column in range(width):
            table[at, column] = table[at - 1, column]
        for lowest in range(SUMS + 1, width):  # Pascal's triangle, in place
            for column in range(width - 1, lowest - 1, -1):
                table[at, column] = add(table[at, column], table[at, column - 1])
        for column in range(width):
            table[at, column] = mul(table[at, column], failure)
        table[at, SUMS] = add(table[at, SUMS], one)
