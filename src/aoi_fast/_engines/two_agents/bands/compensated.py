"""A flat run in pairs of floats, at little more than the cost of floats.

A full operation on pairs has to tidy its result before the next row can begin. Here the high parts
follow the recursion as plain floats would. The exact errors of their products and sums go into the
low parts, which follow the same recursion beside them. Both are tidied once in each block of rows.
"""

from aoi_fast._base.jit import Array, Number, kernel, operation
from aoi_fast._numerics.operations import add, load, store, unsigned
from aoi_fast._numerics.pairs import Pair, exact_product, exact_sum, tidied

from .runs import Run, by_rows

BLOCK = 8  # rows, within which the band's sums are in floats; Theorem 8 has no roundings for more


@kernel
def _in_pairs(ring: Array, run: Run, failure: Pair, joining: Pair) -> tuple[float, float]:
    mask = len(ring) - 1
    mass = first = 0.0, 0.0
    tried = load(ring, unsigned(run.row & mask))
    start = run.row - run.wait
    stop = start + run.length
    for block in range(start, stop, BLOCK):
        high, low = tried
        block_mass = block_first = 0.0
        for root in range(block, min(block + BLOCK, stop)):
            term, term_low = load(ring, unsigned(root & mask))
            staying, staying_error = exact_product(high, failure[0])
            joined, joined_error = exact_product(term, joining[0])
            staying_error += high * failure[1]
            joined_error += term * joining[1] + term_low * joining[0]
            high, sum_error = exact_sum(staying, joined)
            low = low * failure[0] + (sum_error + (staying_error + joined_error))
            tried = tidied(high, low)
            store(ring, unsigned((root + run.wait + 1) & mask), tried)
            block_mass += term
            block_first += term * root
        mass = add(mass, (block_mass, 0.0))
        first = add(first, (block_first, 0.0))
    return mass[0], first[0]


@operation(paired=_in_pairs)
def band_sums(ring: Array, run: Run, failure: Number, joining: Number) -> tuple[float, float]:
    """Compute a run as `by_rows` does, in the numbers of the ring; return the sums as floats."""
    return by_rows(ring, run, failure, joining, 0.0, None)
