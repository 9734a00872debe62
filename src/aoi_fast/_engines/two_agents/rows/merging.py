"""The rows of a long flat run in one loop, with two segments for all of them.

In such a run each row ends two segments: Y's on the diagonal that joins, and X's on the oldest
diagonal of the ring. From row to row these have the same shape, and only begin one row later.
So the i-th of them, with the mass m_i, is merged into the first.

That leaves every sum over x as it was, and takes i from each y. What the moments lose by it
follows from M₁ = Σ i·m_i and M₂ = Σ i²·m_i, and is added to `offsets`. With the ages less 1,

    Σ f·y    gains  M₁·G₀,
    Σ f·x·y  gains  M₁·(x·G₀ + G₁),
    Σ f·y²   gains  2·M₁·(y·G₀ + G₁) + M₂·G₀.

Section 4 of the proofs says why this needs no more roundings than single segments are allowed.
"""

from aoi_fast._base.jit import Array, Number, kernel
from aoi_fast._engines.two_agents.axes import X, Y
from aoi_fast._numerics.operations import unsigned

from .attenuation import SUMS, Tables, attenuation, table_line
from .ring import Region, Ring, position
from .segments import AGENT, LENGTH, Segments, record
from .sums import BLOCK

LEAST_MERGED = BLOCK // 2  # rows, so that there are no more merges than blocks of single segments
MOST_MERGED = 1024
SPARE_ROWS = 8  # for the roundings of a merge besides its sum
OFFSET_Y, OFFSET_XY, OFFSET_YY = range(3)


@kernel
def merge_rows(
    region: Region,
    tables: Tables,
    ring: Ring,
    corner: tuple[int, int],
    numbers: tuple[Number, Number, Number],
    out: Segments,
    count: int,
    offsets: Array,
) -> tuple[int, Number]:
    """Make some rows with Δ = −1, if their segments can be merged. Else make none.

    `corner` is the first row and x' there, and `numbers` is (p, p̄, served), as in `delta`.
    Return the number of rows, and `served` after them.
    """
    row, x = corner
    success, failure, served = numbers
    length = _mergeable_rows(region, tables, ring, row, x)
    if length < LEAST_MERGED:
        return 0, served

    wait = x - 1
    decay = attenuation(tables, Y, wait)
    oldest = row - len(ring.since)
    oldest_since = ring.since[position(ring, oldest)]
    y_mass = y_first = y_second = x_mass = x_first = x_second = 0.0
    for i in range(length):
        at = position(ring, row + i - x)
        mass = ring.mass[at]
        y_mass += mass
        y_first += mass * i
        y_second += mass * i * i
        mass *= decay
        ring.mass[at], ring.below[at], ring.since[at] = mass, served, row + i
        served += mass

        at = position(ring, row + i)
        mass = ring.mass[at]
        x_mass += mass
        x_first += mass * i
        x_second += mass * i * i
        ring.mass[at], ring.since[at] = served * success, row + i + 1
        served *= failure

    record(out, count, row - x, row - wait, wait, Y, y_mass)
    record(out, count + 1, oldest, oldest_since, region.rows + 1 - oldest_since, X, x_mass)
    of_y = _lost(tables, out.spans[count], y_first, y_second)
    of_x = _lost(tables, out.spans[count + 1], x_first, x_second)
    for field in range(len(of_y)):
        offsets[field] += of_y[field] + of_x[field]
    return length, served


@kernel
def _mergeable_rows(region: Region, tables: Tables, ring: Ring, row: int, x: int) -> int:
    """Count the rows from this one on whose two segments have the shapes of its own."""
    # After `split` rows, X's powers have vanished. The lump must be gone by then, and X's
    # segments must be as long, so that the last line of the table is for all of them.
    oldest = row - len(ring.since)
    most = min(MOST_MERGED, region.rows - tables.split - row, oldest - tables.split - SPARE_ROWS)
    if x <= len(region.y_thresholds):
        most = min(most, region.y_thresholds[unsigned(x - 1)] - row)
    if most < LEAST_MERGED or x == 1 or attenuation(tables, X, tables.split) > 0:
        return 0
    # A diagonal that enters the ring during these rows has the shape of those before it.
    oldest_since = ring.since[position(ring, oldest)]
    for i in range(min(most, len(ring.since))):
        is_fresh = i >= x or ring.since[position(ring, row + i - x)] == row + i - x + 1
        since = ring.since[position(ring, oldest + i)]
        if oldest + i >= row - x:  # it has yet to join
            since = oldest + i + x
        if not (is_fresh and since == oldest_since + i):
            return i
    return most


@kernel
def _lost(
    tables: Tables, span: Array, first: Number, second: Number
) -> tuple[Number, Number, Number]:
    """Return what merging into a segment takes from Σ f·y, Σ f·x·y and Σ f·y², given M₁ and M₂."""
    line = table_line(tables, span[AGENT], span[LENGTH])
    g0, g1 = tables.values[line, SUMS], tables.values[line, SUMS + 1]
    x, y = span[X] - 1.0, span[Y] - 1.0
    return first * g0, first * (x * g0 + g1), 2 * first * (y * g0 + g1) + second * g0
