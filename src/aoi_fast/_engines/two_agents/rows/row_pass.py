"""Algorithm 1 of Schöffauer and Wunder: one pass over the rows, in any arithmetic.

The diagonals above the lump come from `delta`. By (13), Y's successes there give the roots (x, 1):

    f(x + 1, 1) = q·Σ_{y ≥ y'(x)} f(x, y).

The lump's diagonals begin at those roots. Segments are handed on in chunks and then dropped, so the
memory of a pass does not grow with its rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, Number
from aoi_fast._base.progress import report
from aoi_fast._engines.two_agents.axes import X, Y
from aoi_fast._numerics.elimination import total_of

from . import delta
from .marginal import Marginal
from .merging import OFFSET_XY, OFFSET_Y, OFFSET_YY
from .ring import Region, Ring
from .segments import Segments, empty_segments
from .setup import Setup
from .sums import LowMoments, low_moments


class Summary(NamedTuple):
    """What Theorems 4 and 5 need from a pass.

    Attributes
    ----------
    totals, lump
        The sums over all states, and the lump's part of them.
    escaped, segment_count
        As in `RowPass`.
    """

    totals: LowMoments
    lump: LowMoments
    escaped: float
    segment_count: int


class RowPass:
    """One pass over the rows, from given masses of the starts.

    `starts[j]` is the mass of the root (j + 2, 1), and the last entry that of all later roots.

    Attributes
    ----------
    x_roots
        [j]: once `rows()` is exhausted, the mass that returns to the root (j + 2, 1).
    escaped
        The mass that has left the plan's states instead.
    segment_count
        The number of segments above the lump, before any merging.
    """

    x_roots: Array
    escaped: Number

    def __init__(self, setup: Setup, starts: Array) -> None:
        self._setup = setup
        self._plan = setup.plan
        self._arithmetic = setup.arithmetic
        self._starts = starts
        self.segment_count = 0

    def rows(self, offsets: Array | None = None) -> Iterator[Segments]:
        """Yield the segments of all diagonals above the lump, a chunk at a time.

        With `offsets`, some are merged as in `merging`.
        """
        setup, plan, arithmetic = self._setup, self._plan, self._arithmetic
        region = Region(plan.y_thresholds, plan.rows, plan.crossing, plan.lump_rows)
        size = 1 << (plan.columns + 1).bit_length()
        ring = Ring(arithmetic.zeros(size), arithmetic.zeros(size), np.empty(size, np.int64))
        ring.since.fill(1)
        if plan.crossing:  # start j is on the diagonal −(j + 1), counted from the ring's end
            ring.mass[-plan.crossing :] = self._starts[-2::-1]
        # ROW, COLUMN, PREVIOUS, CLOSED and SPARED. Before the first row, X has only the lump.
        cursor = np.array([1, 1, plan.crossing + 1, -plan.crossing, 0], np.int64)
        # SUCCESS, FAILURE and LUMP; nothing is SERVED or has ESCAPED yet.
        given = setup.success[X], setup.failure[X], self._starts[-1]
        carry = np.array([*given, arithmetic.zero, arithmetic.zero], arithmetic.dtype)

        tried_by_y = Marginal(setup, Y, X, plan.columns)
        room = min(2 * (plan.rows + plan.columns + 2), arithmetic.chunk)
        while cursor[delta.CLOSED] < plan.rows:
            out = empty_segments(room, arithmetic)
            count = arithmetic.code(delta.advance)(
                region, setup.tables, ring, cursor, carry, out, offsets
            )
            self.segment_count += count
            segments = Segments(out.spans[:count], out.masses[:count])
            tried_by_y.add(segments)
            yield segments
            report("recursion", (int(cursor[delta.ROW]) - 1) / plan.rows)
        self.segment_count += int(cursor[delta.SPARED])
        self.x_roots = tried_by_y.result(setup.success[Y])
        self.escaped = carry[delta.ESCAPED]

    def lump(self) -> Iterator[Segments]:
        """Yield the segments of the lump, once `rows()` is exhausted."""
        plan, arithmetic = self._plan, self._arithmetic
        for first in range(plan.crossing, plan.columns, arithmetic.chunk):
            out = empty_segments(min(arithmetic.chunk, plan.columns - first), arithmetic)
            arithmetic.code(delta.lump_segments)(self.x_roots, first, plan.lump_rows, out)
            yield out

    def run(self) -> None:
        """Make the pass only for its roots and what escapes."""
        for _ in self.rows():
            pass

    def summarise(self) -> Summary:
        """Make the pass, and sum its moments up to the second."""
        arithmetic = self._arithmetic
        upper, lump = arithmetic.zeros((2, len(LowMoments._fields)))
        offsets = arithmetic.zeros(3)
        for chunks, totals in ((self.rows(offsets), upper), (self.lump(), lump)):
            for segments in chunks:
                arithmetic.code(low_moments)(segments, self._setup.tables, totals)
        for name, field in (("y", OFFSET_Y), ("xy", OFFSET_XY), ("yy", OFFSET_YY)):
            upper[LowMoments._fields.index(name)] += offsets[field]
        return Summary(
            LowMoments(*(upper + lump).tolist()),
            LowMoments(*lump.tolist()),
            arithmetic.scalar(self.escaped),
            self.segment_count,
        )

    def next_starts(self) -> Array:
        """Return the mass that a finished pass sends to each start."""
        crossing, arithmetic = self._plan.crossing, self._arithmetic
        out = arithmetic.zeros(crossing + 1)
        out[:crossing] = self.x_roots[:crossing]
        out[crossing] = arithmetic.code(total_of)(self.x_roots[crossing:], arithmetic.zero)
        return out
