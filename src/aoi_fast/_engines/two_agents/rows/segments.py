"""Segments: the form in which the recursion hands on the distribution.

A segment is a stretch of a diagonal on which one agent is served. If it begins at (x, y) with the
mass m, and that agent fails with the probability r, then f(x + t, y + t) = m·r^t along it.
"""

from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, Number, kernel
from aoi_fast._engines.two_agents.axes import X, Y
from aoi_fast._numerics.arithmetic import Arithmetic
from aoi_fast._numerics.operations import unsigned

LENGTH, AGENT = 2, 3  # the columns of a span after X and Y
SPAN_COLUMNS = 4


class Segments(NamedTuple):
    """Some segments, in no particular order.

    Attributes
    ----------
    spans
        [segment, column]: the ages of the first state in the columns X and Y, the number of states
        in LENGTH, and in AGENT whether X or Y is served.
    masses
        [segment]: the mass of the first state.
    """

    spans: Array
    masses: Array


def empty_segments(count: int, arithmetic: Arithmetic) -> Segments:
    """Return room for `count` segments."""
    return Segments(np.empty((count, SPAN_COLUMNS), np.int32), np.empty(count, arithmetic.dtype))


@kernel
def record(
    out: Segments, count: int, diagonal: int, row: int, length: int, agent: int, mass: Number
) -> int:
    """Append a segment that starts in `row` to the first `count`, and return their new number."""
    at = unsigned(count)
    out.spans[at, X] = row - diagonal
    out.spans[at, Y] = row
    out.spans[at, LENGTH] = length
    out.spans[at, AGENT] = agent
    out.masses[at] = mass
    return count + 1
