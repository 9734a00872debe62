"""Theorem 4: count the roundings that a term passes on its way into the mean.

The kernels only add and multiply nonnegative numbers. So a computed sum is the exact sum of its
terms, each multiplied by r factors within 1 ± u, and its relative error is at most u times the
mean of r over the terms.
"""

from aoi_fast._engines.two_agents.axes import X, Y
from aoi_fast._engines.two_agents.bounds import ROUNDINGS_PER_ROW
from aoi_fast._numerics.arithmetic import SLACK

from .plan import Plan
from .row_pass import Summary
from .sums import BLOCK

ROUNDINGS_TO_MEAN = 12  # from a segment to its moments, and from the totals to the mean
ROUNDINGS_TO_X_ROOT = 40  # the levels of the marginal's tree, and the factor q


def x_root_roundings(plan: Plan, summary: Summary) -> int:
    """Bound the roundings that gather a term into a root (x, 1)."""
    return summary.segment_count + plan.columns + plan.crossing + ROUNDINGS_TO_X_ROOT


def mean_roundings(plan: Plan, summary: Summary, weights: tuple[float, float]) -> float:
    """Bound the mean's relative rounding error in units of u, for given masses of the starts.

    The mean is cost / mass, so the errors of those two sums add. In each, a term in row y has
    r ≤ every_term + 4·y, and a term of the lump has lump_term more.
    """
    totals, lump = summary.totals, summary.lump
    mass = totals.mass
    cost = totals.cost(weights)
    # A call ends with one short block, and all but two calls have a thousand full ones.
    blocks = SLACK * (summary.segment_count + plan.columns) / BLOCK + 2
    every_term = BLOCK + blocks + plan.crossing + ROUNDINGS_TO_MEAN
    lump_term = ROUNDINGS_PER_ROW * plan.rows + x_root_roundings(plan, summary)

    row_mass = mass + totals.y  # Σ f·y
    row_x = row_mass + totals.x + totals.xy  # Σ f·y·x
    row_y = row_mass + totals.y + totals.yy  # Σ f·y·y
    row_cost = weights[X] * row_x + weights[Y] * row_y
    return (
        2 * every_term
        + ROUNDINGS_PER_ROW * (row_mass / mass + row_cost / cost)
        + lump_term * (lump.mass / mass + lump.cost(weights) / cost)
    )
