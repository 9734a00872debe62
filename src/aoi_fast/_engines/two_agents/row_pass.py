"""Algorithm 1 of Schöffauer and Wunder: one pass over the rows, in any arithmetic."""

from collections.abc import Iterator

import numpy as np

from aoi_fast._base.jit import Array, Number
from aoi_fast._base.progress import report
from aoi_fast._numerics.elimination import total_of

from . import delta
from .attenuation import X, Y
from .delta import Region, Ring
from .marginal import Marginal
from .segments import Segments, empty_segments
from .setup import Setup


class RowPass:
    """One pass over the rows, from given masses of the starts.

    `starts[j]` is the mass of the root (j + 2, 1), and the last entry that of all later roots.
    After `rows()` is exhausted, `x_roots[j]` is the mass that returns to (j + 2, 1), by equation
    (13), and `escaped` is the mass that left the region instead.
    """

    x_roots: Array
    escaped: Number

    def __init__(self, setup: Setup, starts: Array) -> None:
        self.setup, self._starts = setup, starts
        self.segment_count = 0

    def rows(self) -> Iterator[Segments]:
        """Yield the segments of all diagonals above the lump, a chunk at a time."""
        setup, plan, arithmetic = self.setup, self.setup.plan, self.setup.arithmetic
        region = Region(plan.y_thresholds, plan.rows, plan.crossing, plan.lump_rows)
        size = 1 << (plan.columns + 1).bit_length()
        ring = Ring(arithmetic.zeros(size), arithmetic.zeros(size), np.ones(size, np.int64))
        if plan.crossing:
            ring.mass[-plan.crossing :] = self._starts[-2::-1]
        # Before the first row, X is served on the lump alone.
        cursor = np.array([1, 1, plan.crossing + 1, -plan.crossing], np.int64)
        first = [setup.success[X], setup.failure[X], self._starts[-1]]
        carry = np.array([*first, arithmetic.zero, arithmetic.zero], arithmetic.dtype)
        tried_by_y = Marginal(setup, Y, X, plan.columns)
        room = min(2 * (plan.rows + plan.columns + 2), arithmetic.chunk)
        while cursor[delta.CLOSED] < plan.rows:
            out = empty_segments(room, arithmetic)
            count = arithmetic.code(delta.advance)(region, setup.tables, ring, cursor, carry, out)
            self.segment_count += count
            segments = Segments(out.spans[:count], out.masses[:count])
            tried_by_y.add(segments)
            yield segments
            report("recursion", (int(cursor[delta.ROW]) - 1) / plan.rows)
        self.x_roots = tried_by_y.result(setup.success[Y])  # f(x + 1, 1) = q·Σ_{y ≥ y'(x)} f(x, y)
        self.escaped = carry[delta.ESCAPED]

    def lump(self) -> Iterator[Segments]:
        """Yield the segments of the lump, which start from the roots (x, 1)."""
        plan, arithmetic = self.setup.plan, self.setup.arithmetic
        for first in range(plan.crossing, len(self.x_roots), arithmetic.chunk):
            out = empty_segments(min(arithmetic.chunk, len(self.x_roots) - first), arithmetic)
            arithmetic.code(delta.lump_segments)(self.x_roots, first, plan.lump_rows, out)
            yield out

    def next_starts(self) -> Array:
        """Return the mass that a finished pass sends to each start."""
        arithmetic, crossing = self.setup.arithmetic, self.setup.plan.crossing
        out = arithmetic.zeros(crossing + 1)
        out[:crossing] = self.x_roots[:crossing]
        out[crossing] = arithmetic.code(total_of)(self.x_roots[crossing:], arithmetic.zero)
        return out
