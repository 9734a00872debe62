"""How mass falls along a diagonal while one agent is served: equation (5), and its sums.

Line L of an agent's table holds r^L, then G_k(L) = Σ_{t<L} r^t t^k for k = 0, 1, …, where r is
the agent's failure probability. A length past the end of a table reads its last line.
"""

from typing import NamedTuple

from aoi_fast._base.jit import Array, Number, kernel
from aoi_fast._base.progress import report
from aoi_fast._numerics.arithmetic import Arithmetic
from aoi_fast._numerics.operations import add, mul, unsigned

X, Y = 0, 1  # the agent whose age runs along a row, and the one whose age numbers the rows
POWER, SUMS = 0, 1  # columns
_CHUNKS_PER_CALL = 64


class Tables(NamedTuple):
    """Both agents' tables in one array; Y's lines start at `split`."""

    values: Array
    split: int


@kernel
def table_line(tables: Tables, agent: int, length: int) -> int:
    """Return the line that holds an agent's sums over `length` slots."""
    if agent == X:
        return unsigned(min(length, tables.split - 1))
    return unsigned(min(tables.split + length, len(tables.values) - 1))


@kernel
def attenuation(tables: Tables, agent: int, length: int) -> Number:
    """Return the probability that an agent fails `length` times."""
    return tables.values[table_line(tables, agent, length), POWER]


def build_tables(
    failures: list[Number], sizes: tuple[int, int], order: int, arithmetic: Arithmetic
) -> Tables:
    """Tabulate the sums up to G_order, with `sizes` lines for X and for Y."""
    values = arithmetic.zeros((sum(sizes), order + SUMS + 1))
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


@kernel
def _extend(table: Array, start: int, stop: int, failure: Number, one: Number) -> None:
    """Fill lines start … stop - 1, each from the line before it.

    Horner's rule G_k(L) = r Σ_j C(k, j) G_j(L - 1) + [k = 0] rounds the term r^t t^k a number of
    times proportional to t, not to L, which the rounding bound relies on.
    """
    width = table.shape[1]
    if width == SUMS + 3:  # every solve takes this case, so it stays in registers
        power, g0 = table[start - 1, POWER], table[start - 1, SUMS]
        g1, g2 = table[start - 1, SUMS + 1], table[start - 1, SUMS + 2]
        for at in range(start, stop):
            g2 = mul(add(g2, add(g1, add(g1, g0))), failure)
            g1 = mul(add(g1, g0), failure)
            g0, power = add(mul(g0, failure), one), mul(power, failure)
            line = table[unsigned(at)]
            line[POWER], line[SUMS], line[SUMS + 1], line[SUMS + 2] = power, g0, g1, g2
        return
    for at in range(start, stop):
        for column in range(width):
            table[at, column] = table[at - 1, column]
        for order in range(SUMS + 1, width):  # Pascal's triangle, in place
            for column in range(width - 1, order - 1, -1):
                table[at, column] = add(table[at, column], table[at, column - 1])
        for column in range(width):
            table[at, column] = mul(table[at, column], failure)
        table[at, SUMS] = add(table[at, SUMS], one)
