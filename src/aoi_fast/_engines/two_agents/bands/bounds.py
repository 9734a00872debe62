"""The terms of Theorems 8 and 10: what bands leave out, and the roundings that a term passes."""

from aoi_fast._base.jit import Number, kernel
from aoi_fast._engines.two_agents.bounds import Escape, left_out

ROUNDINGS_PER_WAIT = 3  # for each slot: the rounded q̄, a product, and a sum over the slots
ROUNDINGS_PER_COEFFICIENT = 8  # in one bit of a jump: a product, its reduction, and a factor z
ROUNDINGS_PER_ORDER = 4  # in Pascal's triangle, and in the geometric sums
ROUNDINGS_PER_POWER = 2  # one for all the squarings in finer numbers, and one to leave those
HARDWARE_UNDERFLOW = 1e-270  # the most mass that underflow can move
MAX_JUMPED_ROWS = 2**53  # so that every row's number is exact in a float


@kernel
def left_out_of_bands(
    row: int, wait: int, p: Number, q: Number, escaped: Number, degree: int
) -> Number:
    """Return T_degree of Theorem 2, for bands that end in `row`.

    Every later root waits at least `wait` slots, and the lump's survivors are at most `escaped`.
    """
    return left_out(Escape(row, row, 0, wait, 0), p, q, 2 * escaped, degree)


@kernel
def answer_roundings(order: int) -> int:
    """Bound the roundings from a band's sums to an answer of order k: 4·(k + 2)²."""
    return ROUNDINGS_PER_ORDER * (order + 2) ** 2


def jump_roundings(length: int, wait: int, order: int) -> int:
    """Bound the roundings of a jump over n rows: r·(⌊2n/c⌋ + 2b + 3), where n has b bits."""
    per_bit = ROUNDINGS_PER_COEFFICIENT * (wait + 1) + ROUNDINGS_PER_ORDER * (order + 3)  # r
    return per_bit * (2 * length // (wait + 1) + 2 * length.bit_length() + 3)


def units_lost(rows: int, wait: int) -> int:
    """Bound the mass that counts as escaping when a pass rounds down, in units (Theorem 10)."""
    off = 2 * rows * (wait + 3)  # the most by which any t(s)·q̄^j is too small
    terms = rows * (wait + 1)
    return 2 * terms * off  # once for the sums, and once for ε
