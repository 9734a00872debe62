"""Moments and tails as sums over segments."""

from .geometric import POWER, SUMS, X, Y, table_row
from .jit import Array, Number, kernel
from .operations import add, mul, place
from .recursion import AGENT, LENGTH

BLOCK = 32  # terms are added in blocks, which divides the rounding of a long sum by this
ANY_AGENT = -1
# What `low_moments` sums. Ages enter less 1, so that a variance does not cancel.
SERVED_X, SERVED_Y, SUM_X, SUM_Y, SUM_XX, SUM_XY, SUM_YY = range(7)


@kernel
def low_moments(segments: Array, masses: Array, table: Array, split: int, totals: Array) -> None:
    """Add all moments up to the second to `totals`, in float64."""
    for block in range((len(masses) + BLOCK - 1) // BLOCK):
        served_x = served_y = sum_x = sum_y = sum_xx = sum_xy = sum_yy = 0.0
        for index in range(place(block * BLOCK), place(min((block + 1) * BLOCK, len(masses)))):
            row = table_row(table, split, segments[index, AGENT], segments[index, LENGTH])
            x, y = segments[index, X] - 1.0, segments[index, Y] - 1.0
            g0 = masses[index] * table[row, SUMS]
            g1 = masses[index] * table[row, SUMS + 1]
            g2 = masses[index] * table[row, SUMS + 2]
            if segments[index, AGENT] == X:
                served_x += g0
            else:
                served_y += g0
            first_x, first_y = x * g0 + g1, y * g0 + g1
            mixed_x = x * g1 + g2
            sum_x += first_x
            sum_y += first_y
            sum_xx += x * first_x + mixed_x
            sum_xy += y * first_x + mixed_x
            sum_yy += y * (first_y + g1) + g2
        totals[SERVED_X] += served_x
        totals[SERVED_Y] += served_y
        totals[SUM_X] += sum_x
        totals[SUM_Y] += sum_y
        totals[SUM_XX] += sum_xx
        totals[SUM_XY] += sum_xy
        totals[SUM_YY] += sum_yy


@kernel
def moment(
    segments: Array,
    masses: Array,
    table: Array,
    split: int,
    x_order: int,
    y_order: int,
    agent: int,
    work: Array,
    total: Number,
) -> Number:
    """Add Σ f x^x_order y^y_order, over the states in which `agent` is served, to `total`."""
    degree = x_order + y_order
    for index in range(len(masses)):
        if agent != ANY_AGENT and segments[index, AGENT] != agent:
            continue
        row = table_row(table, split, segments[index, AGENT], segments[index, LENGTH])
        for k in range(degree + 1):
            work[k] = table[row, SUMS + k]
        for factor in range(degree):  # multiply the summand by (age + t), one factor at a time
            age = int(segments[index, X if factor < x_order else Y])
            for k in range(degree - factor):
                work[k] = add(mul(work[k], age), work[k + 1])
        total = add(total, mul(masses[index], work[0]))
    return total


@kernel
def tail(
    segments: Array, masses: Array, table: Array, split: int, axis: int, age: int, total: Number
) -> Number:
    """Add the mass of the states whose age on `axis` is above `age` to `total`."""
    for index in range(len(masses)):
        skipped = max(age + 1 - segments[index, axis], 0)
        left = segments[index, LENGTH] - skipped
        if left > 0:
            agent = segments[index, AGENT]
            first = mul(masses[index], table[table_row(table, split, agent, skipped), POWER])
            total = add(total, mul(first, table[table_row(table, split, agent, left), SUMS]))
    return total
