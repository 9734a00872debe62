"""The Δ(y) recursion of Schöffauer and Wunder, with sums and products of positive numbers only.

Diagonal d holds the states with y - x = d. In row y, X is served on the diagonals below
`edge` = y - x'(y) + 1 and Y on the others, so the edge moves by -Δ(y) from row to row. The
served diagonals form a stack. Each remembers the sum of those below it, so that leaving the
stack restores that sum instead of subtracting.

The output is segments: stretches of a diagonal on which one agent is served, and along which
the probability therefore falls geometrically. Only the diagonals that can still meet the curve
are kept, in a ring.
"""

from .geometric import POWER, X, Y, table_row
from .jit import Array, Number, kernel
from .operations import add, mul, place

LENGTH, AGENT = 2, 3  # a segment's columns, after its first state (x, y)
ROW, COLUMN, EDGE, CLOSED = range(4)  # the cursor, from which a call resumes
SUCCESS, FAILURE, LUMP, SERVED, ESCAPED = range(5)  # the numbers that a call carries on
MASS, BELOW = range(2)  # columns of the ring


@kernel
def _record(segments: Array, index: int, diagonal: int, row: int, length: int, agent: int) -> None:
    segments[place(index), X] = row - diagonal
    segments[place(index), Y] = row
    segments[place(index), LENGTH] = length
    segments[place(index), AGENT] = agent


@kernel
def advance(
    turns: Array,
    rows: int,
    lump_rows: int,
    crossing: int,
    table: Array,
    split: int,
    cursor: Array,
    carry: Array,
    ring: Array,
    since: Array,
    segments: Array,
    masses: Array,
) -> int:
    """Run the recursion until the output is full or the rows end; return the segment count.

    Y is served in column x from row `turns[x - 1]` on. The diagonals -1 … -`crossing` start in
    the ring. All lower ones are served as one lump, which is followed for `lump_rows` rows.
    `ring[slot, MASS]` is a diagonal's probability in the row `since[slot]`.
    """
    row, column, edge = int(cursor[ROW]), int(cursor[COLUMN]), int(cursor[EDGE])
    success, failure, served = carry[SUCCESS], carry[FAILURE], carry[SERVED]
    mask = len(since) - 1
    if segments.shape[1] != 4 or ring.shape[1] != 2:
        return -1  # never so, but the compiler now knows the strides
    count = 0
    while row <= rows and count + 2 <= len(masses):
        while column <= len(turns) and turns[place(column - 1)] <= row:
            column += 1
        target = max(row - column + 1, -crossing)
        if edge > target:  # Δ > 0: the curve overtakes the top of the stack
            edge -= 1
            slot = place(edge & mask)
            length = row - since[slot]
            _record(segments, count, edge, since[slot], length, X)
            masses[place(count)] = ring[slot, MASS]
            count += 1
            decay = table[table_row(table, split, X, length), POWER]
            served = mul(ring[slot, BELOW], decay)
            ring[slot, MASS] = mul(ring[slot, MASS], decay)
            since[slot] = row
            continue
        if edge < target:  # Δ < 0: a diagonal joins the stack
            slot = place(edge & mask)
            length = row - since[slot]
            mass = ring[slot, MASS]
            if length > 0:
                _record(segments, count, edge, since[slot], length, Y)
                masses[place(count)] = mass
                count += 1
                mass = mul(mass, table[table_row(table, split, Y, length), POWER])
            ring[slot, MASS] = mass
            ring[slot, BELOW] = served
            since[slot] = row
            served = add(served, mass)
            edge += 1
            if edge < target:
                continue
        # Δ = 0 changes nothing. The successes of X in this row are the next root, f(1, row + 1).
        tried = served
        if row <= lump_rows:
            lump = mul(carry[LUMP], table[table_row(table, split, X, row - 1), POWER])
            tried = add(served, lump)
            if row == lump_rows and row < rows:
                carry[ESCAPED] = mul(lump, failure)
        if row == rows:
            carry[ESCAPED] = add(carry[ESCAPED], tried)
        else:
            slot = place(row & mask)
            oldest = row - len(since)  # past the curve for good, so its last segment is known
            if oldest >= -crossing:
                _record(segments, count, oldest, since[slot], rows + 1 - since[slot], X)
                masses[place(count)] = ring[slot, MASS]
                count += 1
            ring[slot, MASS] = mul(tried, success)
            since[slot] = row + 1
            served = mul(served, failure)
        row += 1
    cursor[ROW], cursor[COLUMN], cursor[EDGE] = row, column, edge
    carry[SERVED] = served

    # After the last row, end the segments that are still open.
    diagonal = max(int(cursor[CLOSED]), rows - len(since))
    while row > rows and diagonal < rows and count < len(masses):
        slot = place(diagonal & mask)
        length = rows + 1 - since[slot]
        _record(segments, count, diagonal, since[slot], length, Y if diagonal >= edge else X)
        masses[place(count)] = ring[slot, MASS]
        if diagonal >= edge:
            left: Number = mul(
                masses[place(count)], table[table_row(table, split, Y, length), POWER]
            )
            carry[ESCAPED] = add(carry[ESCAPED], left)
        count += 1
        diagonal += 1
        cursor[CLOSED] = diagonal
    return count


@kernel
def lump_segments(
    landings: Array, first: int, lump_rows: int, segments: Array, masses: Array
) -> None:
    """Write the segments that start at the roots (x, 1), from x = `first` + 2 on."""
    for index in range(len(masses)):
        _record(segments, index, -(first + index + 1), 1, lump_rows, X)
        masses[index] = landings[first + index]
