"""Moments and tails as sums over segments."""

from aoi_fast._base.jit import Array, Number, kernel
from aoi_fast._numerics.operations import add, mul, unsigned

from .attenuation import SUMS, Tables, X, Y, attenuation, table_line
from .segments import AGENT, LENGTH, Segments

BLOCK = 32  # terms are added in blocks, which divides the rounding of a long sum by this
ANY_AGENT = -1
# What `low_moments` sums. Ages enter less 1, so that a variance does not cancel.
LOW_MOMENTS = 7
SERVED_X, SERVED_Y, SUM_X, SUM_Y, SUM_XX, SUM_XY, SUM_YY = range(LOW_MOMENTS)


@kernel
def low_moments(segments: Segments, tables: Tables, totals: Array) -> None:
    """Add all moments up to the second to `totals`, on numbers that have Python's operators."""
    spans, masses = segments
    for block in range((len(masses) + BLOCK - 1) // BLOCK):
        served_x = served_y = sum_x = sum_y = sum_xx = sum_xy = sum_yy = 0.0
        for index in range(
            unsigned(block * BLOCK), unsigned(min((block + 1) * BLOCK, len(masses)))
        ):
            line = table_line(tables, spans[index, AGENT], spans[index, LENGTH])
            x, y = spans[index, X] - 1.0, spans[index, Y] - 1.0
            g0 = masses[index] * tables.values[line, SUMS]
            g1 = masses[index] * tables.values[line, SUMS + 1]
            g2 = masses[index] * tables.values[line, SUMS + 2]
            if spans[index, AGENT] == X:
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
    segments: Segments,
    tables: Tables,
    x_order: int,
    y_order: int,
    agent: int,
    work: Array,
    total: Number,
) -> Number:
    """Add Σ f x^x_order y^y_order, over the states in which `agent` is served, to `total`."""
    spans, masses = segments
    degree = x_order + y_order
    for index in range(len(masses)):
        if agent != ANY_AGENT and spans[index, AGENT] != agent:
            continue
        line = table_line(tables, spans[index, AGENT], spans[index, LENGTH])
        for k in range(degree + 1):
            work[k] = tables.values[line, SUMS + k]
        for factor in range(degree):  # multiply the summand by (age + t), one factor at a time
            age = int(spans[index, X if factor < x_order else Y])
            for k in range(degree - factor):
                work[k] = add(mul(work[k], age), work[k + 1])
        total = add(total, mul(masses[index], work[0]))
    return total


@kernel
def tail(segments: Segments, tables: Tables, axis: int, age: int, total: Number) -> Number:
    """Add the mass of the states whose age on `axis` is above `age` to `total`."""
    spans, masses = segments
    for index in range(len(masses)):
        skipped = max(age + 1 - spans[index, axis], 0)
        left = spans[index, LENGTH] - skipped
        if left > 0:
            agent = spans[index, AGENT]
            first = mul(masses[index], attenuation(tables, agent, skipped))
            total = add(total, mul(first, tables.values[table_line(tables, agent, left), SUMS]))
    return total
