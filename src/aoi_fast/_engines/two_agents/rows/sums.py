"""Moments and tails as sums over segments.

A segment of L states that begins at (x, y) with the mass m adds m·Σ_{t<L} r^t·(x + t)^a·(y + t)^b
to a moment. Multiplied out, that is a combination of the tabulated G_k(L) = Σ_{t<L} r^t·t^k, in
which no coefficient is negative.
"""

from typing import NamedTuple

from aoi_fast._base.jit import Array, Number, deferred, kernel
from aoi_fast._engines.two_agents.axes import X, Y
from aoi_fast._numerics.operations import add, mul, unsigned

from .attenuation import SUMS, Tables, attenuation, table_line
from .segments import AGENT, LENGTH, Segments

BLOCK = 32  # terms are added in blocks, which divides the roundings of a long sum by this
ANY_AGENT = -1


class LowMoments(NamedTuple):
    """Sums of f up to the second order. Ages enter less 1, so that a variance does not cancel.

    Attributes
    ----------
    served_x, served_y
        Σ f, over the states in which X is served, and over those in which Y is.
    x, y
        Σ f·(x − 1) and Σ f·(y − 1).
    xx, xy, yy
        Σ f·(x − 1)², Σ f·(x − 1)·(y − 1) and Σ f·(y − 1)².
    """

    served_x: float
    served_y: float
    x: float
    y: float
    xx: float
    xy: float
    yy: float

    @property
    def mass(self) -> float:
        return self.served_x + self.served_y

    def cost(self, weights: tuple[float, float]) -> float:
        """Return Σ f·(w_x·x + w_y·y)."""
        return weights[X] * (self.mass + self.x) + weights[Y] * (self.mass + self.y)

    def covariance(self, first_axis: int, second_axis: int) -> float:
        products = (self.xx, self.xy), (self.xy, self.yy)
        means = self.x / self.mass, self.y / self.mass
        return (
            products[first_axis][second_axis] / self.mass - means[first_axis] * means[second_axis]
        )


@deferred(lambda segments, *_: 15 * len(segments.masses))
@kernel
def low_moments(segments: Segments, tables: Tables, totals: Array) -> None:
    """Add the segments to `totals`, which has the fields of `LowMoments` in their order.

    It does the work of `moment` seven times over in one visit, for numbers that have Python's
    operators. Theorem 4 counts its roundings.
    """
    spans, masses = segments
    for block in range((len(masses) + BLOCK - 1) // BLOCK):
        served_x = served_y = sum_x = sum_y = sum_xx = sum_xy = sum_yy = 0.0
        stop = min((block + 1) * BLOCK, len(masses))
        for index in range(unsigned(block * BLOCK), unsigned(stop)):
            line = table_line(tables, spans[index, AGENT], spans[index, LENGTH])
            x, y = spans[index, X] - 1.0, spans[index, Y] - 1.0
            g0 = masses[index] * tables.values[line, SUMS]
            g1 = masses[index] * tables.values[line, SUMS + 1]
            g2 = masses[index] * tables.values[line, SUMS + 2]
            if spans[index, AGENT] == X:
                served_x += g0
            else:
                served_y += g0
            first_x = x * g0 + g1  # Σ f·(x + t)
            first_y = y * g0 + g1  # Σ f·(y + t)
            mixed_x = x * g1 + g2  # Σ f·(x + t)·t
            sum_x += first_x
            sum_y += first_y
            sum_xx += x * first_x + mixed_x
            sum_xy += y * first_x + mixed_x
            sum_yy += y * (first_y + g1) + g2
        for field, value in enumerate((served_x, served_y, sum_x, sum_y, sum_xx, sum_xy, sum_yy)):
            totals[field] += value


@deferred(lambda segments, _, a, b, *rest: 3 * (a + b + 1) ** 2 * len(segments.masses))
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
    """Add Σ f·x^x_order·y^y_order, over the states in which `agent` is served, to `total`.

    `work[k]` is Σ r^t·t^k·g(t), where g is at first 1 and gains one factor (age + t) at a time.
    """
    spans, masses = segments
    degree = x_order + y_order
    for index in range(len(masses)):
        if agent != ANY_AGENT and spans[index, AGENT] != agent:
            continue
        line = table_line(tables, spans[index, AGENT], spans[index, LENGTH])
        for k in range(degree + 1):
            work[k] = tables.values[line, SUMS + k]
        for factor in range(degree):
            age = int(spans[index, X if factor < x_order else Y])
            for k in range(degree - factor):
                work[k] = add(mul(work[k], age), work[k + 1])
        total = add(total, mul(masses[index], work[0]))
    return total


@deferred(lambda segments, *_: 5 * len(segments.masses))
@kernel
def tail(segments: Segments, tables: Tables, axis: int, age: int, total: Number) -> Number:
    """Add the mass of the states whose age on `axis` is above `age` to `total`.

    A segment whose first s states are too young adds m·r^s·G_0(L − s).
    """
    spans, masses = segments
    for index in range(len(masses)):
        skipped = max(age + 1 - spans[index, axis], 0)
        left = spans[index, LENGTH] - skipped
        if left > 0:
            agent = spans[index, AGENT]
            first = mul(masses[index], attenuation(tables, agent, skipped))
            total = add(total, mul(first, tables.values[table_line(tables, agent, left), SUMS]))
    return total
