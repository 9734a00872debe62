"""The Δ(y) recursion of Schöffauer and Wunder (arXiv 2206.05510), equations (15) and (16).

    Δ(y) = x'(y) − x'(y − 1) − 1

                                       ⎧ + Σ_{i=0}^{−Δ−1} f(x'(y) + i, y)   if Δ(y) < 0
    f(1, y + 1) = p̄·f(1, y) + p ·      ⎨   0                                if Δ(y) = 0
                                       ⎩ − Σ_{i=1}^{Δ}    f(x'(y) − i, y)   if Δ(y) > 0

Equation (16) is printed with the two arguments of f swapped; this is the order of (9) and (11).

    the paper           here
    x, y                x, row: the ages of the agents X and Y
    p, p̄                success, failure
    ŷ                   region.rows
    x'(y), x'(y − 1)    threshold, previous
    y'(x)               region.y_thresholds[x - 1]
    f(1, y + 1) / p     tried = served + lump: the mass of row y on which X is served
    D(x, y)             a product of `attenuation`, one factor for each agent served on the way
    f(x, y)             by (6), a diagonal's mass times the attenuation since it was noted

There are three departures, none of which changes f.

- Nothing is subtracted, as that can cancel every digit. The diagonals on which X is served form
  a stack, and each remembers the sum below it. Δ > 0 restores that sum.
- The diagonals far below the main one are always served by X, so they are one `lump`, which the
  paper carries within f(1, y).
- No matrix is filled. The output is segments: stretches of a diagonal on which one agent is
  served, so that f falls geometrically along them.

Where the curve is flat for long, `merging` makes the same steps for many rows in one go.
"""

from aoi_fast._base.jit import Array, Number, deferred, kernel
from aoi_fast._engines.two_agents.axes import X, Y
from aoi_fast._numerics.operations import add, mul, unsigned

from .attenuation import Tables, attenuation
from .merging import merge_rows
from .ring import Region, Ring, position
from .segments import SPAN_COLUMNS, Segments, record

# The cursor, from which a call resumes, and in the last place the segments that merging has spared
ROW, COLUMN, PREVIOUS, CLOSED, SPARED = range(5)
SUCCESS, FAILURE, LUMP, SERVED, ESCAPED = range(5)  # the numbers that a call carries on


@deferred(lambda region, *_: 10 * region.rows)
@kernel
def advance(
    region: Region,
    tables: Tables,
    ring: Ring,
    cursor: Array,
    carry: Array,
    out: Segments,
    offsets: Array | None,
) -> int:
    """Run the recursion until `out` is full or the rows end; return the number of segments.

    With `offsets`, segments may be merged. They then serve only for the low moments and the roots.
    """
    if out.spans.shape[1] != SPAN_COLUMNS:
        return -1  # never so, but the compiler now knows the strides
    row, column, previous = int(cursor[ROW]), int(cursor[COLUMN]), int(cursor[PREVIOUS])
    success, failure, served = carry[SUCCESS], carry[FAILURE], carry[SERVED]
    y_thresholds = region.y_thresholds
    count = 0
    while row <= region.rows and count + 2 <= len(out.masses):
        while column <= len(y_thresholds) and y_thresholds[unsigned(column - 1)] <= row:
            column += 1
        threshold = min(column, row + region.crossing + 1)  # x'(y), or where the lump begins
        delta = threshold - previous - 1
        if offsets is not None and column == previous == threshold:
            links = success, failure, served
            merged, served = merge_rows(
                region, tables, ring, (row, column), links, out, count, offsets
            )
            if merged:
                row += merged
                count += 2
                cursor[SPARED] += 2 * (merged - 1)
                continue
        # The sums in (16) are taken a term at a time, and each term brings Δ one closer to 0.
        if delta < 0:
            served, count = _join(tables, ring, previous, row, served, out, count)
            previous -= 1
        elif delta > 0:
            served, count = _leave(tables, ring, previous + 1, row, out, count)
            previous += 1
        if threshold == previous + 1:
            tried = _with_lump(region, tables, row, served, carry)
            if row < region.rows:
                count = _start_diagonal(region, ring, row, mul(tried, success), out, count)
                served = _carry_over(served, failure)
            else:
                carry[ESCAPED] = add(carry[ESCAPED], tried)
            row += 1
            previous = threshold
    cursor[ROW], cursor[COLUMN], cursor[PREVIOUS] = row, column, previous
    carry[SERVED] = served
    if row > region.rows:
        count = _end_diagonals(region, tables, ring, cursor, carry, out, count)
    return count


@kernel
def _join(
    tables: Tables, ring: Ring, x: int, row: int, served: Number, out: Segments, count: int
) -> tuple[Number, int]:
    """Δ(y) < 0: X is now served on the diagonal through (x, y) too, so add f(x, y)."""
    at = position(ring, row - x)
    mass = ring.mass[at]
    length = row - ring.since[at]
    if length > 0:
        count = record(out, count, row - x, ring.since[at], length, Y, mass)
        mass = mul(mass, attenuation(tables, Y, length))
    ring.mass[at], ring.below[at], ring.since[at] = mass, served, row
    return add(served, mass), count


@kernel
def _carry_over(served: Number, failure: Number) -> Number:
    """Δ(y) = 0: X is served on the same diagonals as before, so p̄·f(1, y) is all."""
    return mul(served, failure)


@kernel
def _leave(
    tables: Tables, ring: Ring, x: int, row: int, out: Segments, count: int
) -> tuple[Number, int]:
    """Δ(y) > 0: Y takes over the diagonal through (x, y), so go back to the sum without f(x, y)."""
    at = position(ring, row - x)
    length = row - ring.since[at]
    count = record(out, count, row - x, ring.since[at], length, X, ring.mass[at])
    decay = attenuation(tables, X, length)
    ring.mass[at], ring.since[at] = mul(ring.mass[at], decay), row
    return mul(ring.below[at], decay), count


@kernel
def _with_lump(region: Region, tables: Tables, row: int, served: Number, carry: Array) -> Number:
    """Add the lump's part of a row, the last sum in (9), for as long as it is followed."""
    if row > region.lump_rows:
        return served
    lump = mul(carry[LUMP], attenuation(tables, X, row - 1))
    if row == region.lump_rows and row < region.rows:
        carry[ESCAPED] = mul(lump, carry[FAILURE])
    return add(served, lump)


@kernel
def _start_diagonal(
    region: Region, ring: Ring, row: int, root: Number, out: Segments, count: int
) -> int:
    """Note the root f(1, y + 1), in the place of a diagonal that is past the curve for good."""
    at = position(ring, row)
    oldest = row - len(ring.since)
    if oldest >= -region.crossing:
        length = region.rows + 1 - ring.since[at]
        count = record(out, count, oldest, ring.since[at], length, X, ring.mass[at])
    ring.mass[at], ring.since[at] = root, row + 1
    return count


@kernel
def _end_diagonals(
    region: Region,
    tables: Tables,
    ring: Ring,
    cursor: Array,
    carry: Array,
    out: Segments,
    count: int,
) -> int:
    """After the last row, end the segments that are still open."""
    rows = region.rows
    diagonal = max(int(cursor[CLOSED]), rows - len(ring.since))
    while diagonal < rows and count < len(out.masses):
        at = position(ring, diagonal)
        mass = ring.mass[at]
        length = rows + 1 - ring.since[at]
        agent = Y if rows - diagonal < cursor[PREVIOUS] else X
        count = record(out, count, diagonal, ring.since[at], length, agent, mass)
        if agent == Y:
            carry[ESCAPED] = add(carry[ESCAPED], mul(mass, attenuation(tables, Y, length)))
        diagonal += 1
        cursor[CLOSED] = diagonal
    return count


@deferred(lambda *given: 2 * len(given[-1].masses))
@kernel
def lump_segments(x_roots: Array, first: int, lump_rows: int, out: Segments) -> None:
    """Write the segments that start at the roots (x, 1), from x = `first` + 2 on."""
    for index in range(len(out.masses)):
        record(out, index, -(first + index + 1), 1, lump_rows, X, x_roots[first + index])
