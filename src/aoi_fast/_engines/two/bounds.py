"""The proved bounds on truncation and rounding. docs/proofs.md has the arguments."""

from typing import Any, NamedTuple

from ..._kernels import sums
from ..protocol import ROUNDING
from .plan import Plan

SLACK = 1.001  # covers second-order terms, underflow, and the rounding of the bounds themselves
ROUNDINGS_PER_ROW = 4


def missing_sum(plan: Plan, p: Any, q: Any, lost: Any, degree: int) -> Any:
    """Bound Σ f·max(x, y)^degree over all that a run leaves out (Theorem 2).

    `lost` is ε + ρ there. Only + × ÷ act on the scalars, so that they may be intervals.
    """
    rows, order = plan.rows, degree + 1
    # If the lump ends early, that is because Y is served on it in the next row.
    cut_short = plan.lump_rows < rows
    tries = plan.lump_rows + plan.crossing + 2 if cut_short else max(len(plan.turns), 1)
    delay = max(plan.first_turn - plan.lump_rows - 1, 0)
    wait = delay + (1 / q + (2 + 1 / (q * tries)) / p) * (order + 1) / 2
    landing = (1 + 1 / (p * plan.lump_rows)) * (wait + (plan.crossing + 1 + rows)) * order
    bound = lost * wait
    for _ in range(degree):
        bound = bound * (landing + wait + rows)
    return bound


class Summary(NamedTuple):
    """The float64 sums of one sweep, indexed as in `sums.low_moments`."""

    totals: list[float]
    lump: list[float]  # the lump's part of the totals
    escaped: float
    segment_count: int


def mass_and_cost(totals: list[float], weights: tuple[float, float]) -> tuple[float, float]:
    """Return Σ f and Σ f·(w_x·x + w_y·y)."""
    mass = totals[sums.SERVED_X] + totals[sums.SERVED_Y]
    return mass, weights[0] * (mass + totals[sums.SUM_X]) + weights[1] * (mass + totals[sums.SUM_Y])


def landing_additions(plan: Plan, summary: Summary) -> int:
    """Bound the roundings that gather a term into a landing."""
    return summary.segment_count + len(plan.turns) + plan.crossing + 40


def rounding_error(plan: Plan, summary: Summary, weights: tuple[float, float]) -> float:
    """Bound the relative rounding error of the mean, for given class masses (Theorem 4)."""
    totals = summary.totals
    mass, cost = mass_and_cost(totals, weights)
    lump_mass, lump_cost = mass_and_cost(summary.lump, weights)
    # The same two sums with each term weighted by its row y.
    row_mass = mass + totals[sums.SUM_Y]
    row_x = row_mass + totals[sums.SUM_X] + totals[sums.SUM_XY]
    row_y = row_mass + totals[sums.SUM_Y] + totals[sums.SUM_YY]
    row_cost = weights[0] * row_x + weights[1] * row_y
    # A call ends with one short block, and all but two calls have a thousand full ones.
    blocks = 1.001 * (summary.segment_count + len(plan.turns)) / sums.BLOCK + 2
    fixed = sums.BLOCK + blocks + plan.crossing + 12
    landed = ROUNDINGS_PER_ROW * plan.rows + landing_additions(plan, summary)
    count = (
        2 * fixed
        + ROUNDINGS_PER_ROW * (row_mass / mass + row_cost / cost)
        + landed * (lump_mass / mass + lump_cost / cost)
    )
    return SLACK * ROUNDING * count


def relative_to_truth(error: float, mean: float, least: float) -> float:
    """Turn a bound on |mean - true mean| into a relative one, given true mean ≥ `least`."""
    return SLACK * error / max(mean - error, least)
