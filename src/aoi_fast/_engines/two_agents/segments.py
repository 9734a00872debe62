"""Segments: the form in which the recursion hands on the distribution."""

from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, Number, kernel
from aoi_fast._numerics.arithmetic import Arithmetic
from aoi_fast._numerics.operations import unsigned

from .attenuation import X, Y

LENGTH, AGENT = 2, 3  # the columns of a span, after those of its first state, X and Y
SPAN_COLUMNS = 4


class Segments(NamedTuple):
    """Stretches of diagonals on which one agent is served, and the mass of their first states."""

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
    out.spans[at, X], out.spans[at, Y] = row - diagonal, row
    out.spans[at, LENGTH], out.spans[at, AGENT], out.masses[at] = length, agent, mass
    return count + 1
