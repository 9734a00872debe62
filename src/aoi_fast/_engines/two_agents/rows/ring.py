"""The states that the recursion follows, and what it remembers of each diagonal.

Diagonal d holds the states with y − x = d. Those that can still meet the curve are kept in a ring.
"""

from typing import NamedTuple

from aoi_fast._base.jit import Array, kernel
from aoi_fast._numerics.operations import unsigned


class Region(NamedTuple):
    """The states that the recursion follows.

    Attributes
    ----------
    y_thresholds
        y'(x), the first row in which Y is served in column x, for all columns in use.
    rows
        The truncation ŷ.
    crossing
        How many diagonals below the main one are followed singly; the rest are the lump.
    lump_rows
        Up to this row, X is served on all of the lump.
    """

    y_thresholds: Array
    rows: int
    crossing: int
    lump_rows: int


class Ring(NamedTuple):
    """For each diagonal: its mass in the row `since`, and the stack's sum `below` it there."""

    mass: Array
    below: Array
    since: Array


@kernel
def position(ring: Ring, diagonal: int) -> int:
    """Return a diagonal's place in the ring, whose length is a power of two."""
    return unsigned(diagonal & (len(ring.since) - 1))
