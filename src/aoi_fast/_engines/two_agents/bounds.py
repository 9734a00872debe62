"""What the proofs for rows and for bands share: the bound on all that a pass leaves out."""

from typing import NamedTuple

from aoi_fast._base.jit import Number, kernel
from aoi_fast._numerics.arithmetic import SLACK

ROUNDINGS_PER_ROW = 4  # in Theorems 4 and 8: a rounded constant, a product, and up to two sums


class Means(NamedTuple):
    """The mean ages that one pass has found.

    Attributes
    ----------
    total
        Their weighted sum.
    error_bound
        The proved bound on the relative error of `total`.
    first, second
        The mean ages of the agents 0 and 1.
    truncation_error
        About the part of `error_bound` that more rows would remove.
    rows
        The last row ŷ.
    """

    total: float
    error_bound: float
    first: float
    second: float
    truncation_error: float
    rows: int


class Escape(NamedTuple):
    """Where paths escape, that is, are no longer followed.

    Attributes
    ----------
    rows
        ŷ: all paths escape after this row.
    lump_rows
        L: those in the lump escape after this row.
    crossing
        K: the lump is the diagonals with x − y > K.
    tries
        m: after an escape, each success of X is followed by at least so many tries of Y.
    delay
        δ: the rows after L in which Y is not served at all.
    """

    rows: int
    lump_rows: int
    crossing: int
    tries: int
    delay: int


@kernel
def left_out(escape: Escape, p: Number, q: Number, lost: Number, degree: int) -> Number:
    """Bound Σ f·max(x, y)^n over all visits that are left out, for n = `degree` (Theorem 2).

        T_n = (ε + ρ)·σ·(ŷ + Λ + σ)^n, where with k = n + 1,
        σ   = δ + (k + 1)/2 · (1/q + (2 + 1/(m·q))/p)   bounds the slots left in a cycle, and
        Λ   = k·(1 + 1/(L·p))·(ŷ + K + 1 + σ)           bounds the age x at which a cycle began.

    `lost` is ε + ρ: the mass that escapes, and the share p̄^L that survives in the lump.
    Only + × ÷ act on the numbers, so they may be intervals.
    """
    rows, lump_rows, crossing, tries, delay = escape
    slots_left = delay + (1 / q + (2 + 1 / (q * tries)) / p) * (degree + 2) / 2
    first_age = (1 + 1 / (p * lump_rows)) * (slots_left + (crossing + 1 + rows)) * (degree + 1)
    bound = lost * slots_left
    for _ in range(degree):
        bound = bound * (first_age + slots_left + rows)
    return bound


@kernel
def relative_to_truth(error: float, mean: float, least: float) -> float:
    """Turn a bound on |mean − true mean| into a relative one, given true mean ≥ `least`."""
    return SLACK * error / max(mean - error, least)
