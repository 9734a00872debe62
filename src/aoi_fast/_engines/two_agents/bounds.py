"""The proved bounds on truncation and rounding, and every constant that their proofs need.

docs/proofs.md has the arguments. Constants that only steer the work are in `tuning`.
"""

from typing import Any, NamedTuple

from aoi_fast._base.jit import kernel
from aoi_fast._numerics.arithmetic import SLACK

from . import sums
from .plan import Plan
from .row_pass import RowPass

# Theorem 4 counts the roundings that a term passes on its way into the mean.
ROUNDINGS_PER_ROW = 4  # a rounded constant, a product, and up to two sums
ROUNDINGS_TO_MEAN = 12  # from a segment to its moments, and from the totals to the mean
ROUNDINGS_TO_X_ROOT = 40  # the levels of the marginal's tree, and the factor q
ROUNDINGS_PER_CHECK = 4  # for each start, in a product with the chain of starts
# Theorem 9 counts them for bands.
ROUNDINGS_PER_WAIT = 3  # the rounded q̄, a product, and a sum over the slots of the wait
ROUNDINGS_PER_COEFFICIENT = 8  # in one bit of a jump
ROUNDINGS_PER_ORDER = 4
ROUNDINGS_PER_POWER = 2  # one for all the squarings in finer numbers, and one to leave those
HARDWARE_UNDERFLOW = 1e-270  # the most mass that underflow can move
MAX_JUMPED_ROWS = 2**53  # so that every row's number is exact in a float


class Escape(NamedTuple):
    """Where paths are no longer followed: ŷ, L, K, m and δ of Theorem 2."""

    rows: int
    lump_rows: int
    crossing: int
    tries: int
    delay: int


@kernel
def left_out(escape: Escape, p: Any, q: Any, lost: Any, degree: int) -> Any:
    """Bound Σ f·max(x, y)^degree over all that is left out (Theorem 2).

    `lost` is ε + ρ there. Only + × ÷ act on the scalars, so that they may be intervals.
    """
    rows, lump_rows, crossing, tries, delay = escape
    wait = delay + (1 / q + (2 + 1 / (q * tries)) / p) * (degree + 2) / 2
    landing = (1 + 1 / (p * lump_rows)) * (wait + (crossing + 1 + rows)) * (degree + 1)
    bound = lost * wait
    for _ in range(degree):
        bound = bound * (landing + wait + rows)
    return bound


def missing_sum(plan: Plan, p: Any, q: Any, lost: Any, degree: int) -> Any:
    """Return `left_out` for the states of a plan."""
    # If the lump ends early, that is because Y is served on it in the next row.
    cut_short = plan.lump_rows < plan.rows
    tries = plan.lump_rows + plan.crossing + 2 if cut_short else max(plan.columns, 1)
    delay = max(plan.first_y_row - plan.lump_rows - 1, 0)
    return left_out(
        Escape(plan.rows, plan.lump_rows, plan.crossing, tries, delay), p, q, lost, degree
    )


@kernel
def left_out_of_bands(row: int, wait: int, p: Any, q: Any, escaped: Any, degree: int) -> Any:
    """Return `left_out` for bands that end in `row`; the lump's survivors are at most `escaped`."""
    return left_out(Escape(row, row, 0, wait, 0), p, q, 2 * escaped, degree)


@kernel
def band_roundings(wait: int, order: int) -> int:
    """Bound the roundings from a band's sums to an answer of some order (Theorem 9)."""
    return ROUNDINGS_PER_WAIT * wait + ROUNDINGS_PER_ORDER * (order + 2) ** 2


def jump_roundings(length: int, wait: int, order: int) -> int:
    """Bound the roundings of a jump over `length` rows, in its last rows and its sums."""
    each = ROUNDINGS_PER_COEFFICIENT * (wait + 1) + ROUNDINGS_PER_ORDER * (order + 3)
    return each * (2 * length // (wait + 1) + 2 * length.bit_length() + 3)


class Summary(NamedTuple):
    """The sums of one pass, indexed as in `sums.low_moments`."""

    totals: list[float]
    lump: list[float]  # the lump's part of the totals
    escaped: float
    segment_count: int


def summarise(row_pass: RowPass) -> Summary:
    """Make a pass, and sum its moments up to the second."""
    tables, arithmetic = row_pass.setup.tables, row_pass.setup.arithmetic
    upper, lump = arithmetic.zeros(sums.LOW_MOMENTS), arithmetic.zeros(sums.LOW_MOMENTS)
    for part, totals in ((row_pass.rows(), upper), (row_pass.lump(), lump)):
        for segments in part:
            arithmetic.code(sums.low_moments)(segments, tables, totals)
    escaped = arithmetic.scalar(row_pass.escaped)
    return Summary((upper + lump).tolist(), lump.tolist(), escaped, row_pass.segment_count)


def mass_and_cost(totals: list[float], weights: tuple[float, float]) -> tuple[float, float]:
    """Return Σ f and Σ f·(w_x·x + w_y·y)."""
    mass = totals[sums.SERVED_X] + totals[sums.SERVED_Y]
    return mass, weights[0] * (mass + totals[sums.SUM_X]) + weights[1] * (mass + totals[sums.SUM_Y])


def x_root_roundings(plan: Plan, summary: Summary) -> int:
    """Bound the roundings that gather a term into a root (x, 1)."""
    return summary.segment_count + plan.columns + plan.crossing + ROUNDINGS_TO_X_ROOT


def mean_roundings(plan: Plan, summary: Summary, weights: tuple[float, float]) -> float:
    """Bound the mean's relative rounding error in units of u, for given starts (Theorem 4)."""
    totals = summary.totals
    mass, cost = mass_and_cost(totals, weights)
    lump_mass, lump_cost = mass_and_cost(summary.lump, weights)
    # The same two sums with each term weighted by its row y.
    row_mass = mass + totals[sums.SUM_Y]
    row_x = row_mass + totals[sums.SUM_X] + totals[sums.SUM_XY]
    row_y = row_mass + totals[sums.SUM_Y] + totals[sums.SUM_YY]
    row_cost = weights[0] * row_x + weights[1] * row_y
    # A call ends with one short block, and all but two calls have a thousand full ones.
    blocks = SLACK * (summary.segment_count + plan.columns) / sums.BLOCK + 2
    every_term = sums.BLOCK + blocks + plan.crossing + ROUNDINGS_TO_MEAN
    lump_term = ROUNDINGS_PER_ROW * plan.rows + x_root_roundings(plan, summary)
    return (
        2 * every_term
        + ROUNDINGS_PER_ROW * (row_mass / mass + row_cost / cost)
        + lump_term * (lump_mass / mass + lump_cost / cost)
    )


@kernel
def relative_to_truth(error: float, mean: float, least: float) -> float:
    """Turn a bound on |mean - true mean| into a relative one, given true mean ≥ `least`."""
    return SLACK * error / max(mean - error, least)
