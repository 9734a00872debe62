"""Tables of the geometric sums along a diagonal.

Row L of an agent's table holds r^L, then G_k(L) = Σ_{t<L} r^t t^k for k = 0, 1, …, where r is
the agent's failure probability. Both agents share one array, and Y's rows start at `split`.
A length past the end of a table reads its last row.
"""

from .jit import Array, Number, kernel
from .operations import add, mul, place

X, Y = 0, 1  # the agent whose age runs along a row, and the one whose age numbers the rows
POWER, SUMS = 0, 1  # columns


@kernel
def table_row(table: Array, split: int, agent: int, length: int) -> int:
    """Return the row that holds an agent's sums over `length` slots."""
    if agent == X:
        return place(min(length, split - 1))
    return place(min(split + length, len(table) - 1))


@kernel
def extend_table(table: Array, start: int, stop: int, failure: Number, one: Number) -> None:
    """Fill rows start … stop - 1, each from the row before it.

    Horner's rule G_k(L) = r Σ_j C(k, j) G_j(L - 1) + [k = 0] rounds the term r^t t^k a number of
    times proportional to t, not to L, which the rounding bound relies on.
    """
    width = table.shape[1]
    if width == SUMS + 3:  # every solve takes this case, so it stays in registers
        power, g0 = table[start - 1, POWER], table[start - 1, SUMS]
        g1, g2 = table[start - 1, SUMS + 1], table[start - 1, SUMS + 2]
        for row in range(start, stop):
            g2 = mul(add(g2, add(g1, add(g1, g0))), failure)
            g1 = mul(add(g1, g0), failure)
            g0, power = add(mul(g0, failure), one), mul(power, failure)
            line = table[place(row)]
            line[POWER], line[SUMS], line[SUMS + 1], line[SUMS + 2] = power, g0, g1, g2
        return
    for row in range(start, stop):
        for column in range(width):
            table[row, column] = table[row - 1, column]
        for order in range(SUMS + 1, width):  # Pascal's triangle, in place
            for column in range(width - 1, order - 1, -1):
                table[row, column] = add(table[row, column], table[row, column - 1])
        for column in range(width):
            table[row, column] = mul(table[row, column], failure)
        table[row, SUMS] = add(table[row, SUMS], one)
