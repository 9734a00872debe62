"""The pass behind `solve`: moments up to the second, and a proved bound on the mean."""

import math
from typing import NamedTuple

import numpy as np

from aoi_fast._base.errors import InputError
from aoi_fast._base.jit import Array
from aoi_fast._engines.protocol import Job
from aoi_fast._numerics.arithmetic import FLOAT, SLACK, Arithmetic

from . import sums
from .attenuation import X, Y
from .bounds import (
    Summary,
    mass_and_cost,
    mean_roundings,
    missing_sum,
    relative_to_truth,
    summarise,
)
from .crossing import StartChain, start_masses
from .plan import Plan, make_plan
from .row_pass import RowPass
from .setup import Setup
from .tuning import BOUND_DEPTH, FULL_ACCURACY, deeper


class BoundedMean(NamedTuple):
    """The result of one pass. Errors are relative."""

    plan: Plan
    starts: Array
    summary: Summary
    total: float
    truncation_error: float
    error_bound: float


def converged_mean(job: Job, accuracy: float) -> BoundedMean:
    """Deepen the truncation until its error is at most `accuracy`."""
    depth = BOUND_DEPTH - math.log(accuracy)
    while True:
        found = bounded_mean(job, make_plan(job, depth))
        if found.truncation_error <= accuracy:
            return found
        depth = deeper(depth, math.log(found.truncation_error / accuracy))


def truncated_mean(job: Job, rows: int) -> BoundedMean:
    """Make the pass with the user's truncation."""
    return bounded_mean(job, make_plan(job, BOUND_DEPTH - math.log(FULL_ACCURACY), rows))


def bounded_mean(job: Job, plan: Plan, arithmetic: Arithmetic = FLOAT) -> BoundedMean:
    """Run the recursion on one plan, and bound the error of its mean (Theorem 5).

    |μ − μ̃| ≤ (beyond + shift + rounding) / Z: for the paths that leave the plan, for the error in
    the masses of the starts, and for the arithmetic.
    """
    setup = Setup(job, plan, arithmetic, 2)
    chain = StartChain(setup, with_moments=True) if plan.crossing else None
    starts = start_masses(setup) if chain is None else chain.masses
    summary = summarise(RowPass(setup, starts))

    by_agent = job.network.weights
    weights = float(by_agent[1 - plan.slow]), float(by_agent[plan.slow])
    least = weights[X] + weights[Y]
    totals = summary.totals
    mass = totals[sums.SERVED_X] + totals[sums.SERVED_Y]
    if mass == 0:
        raise InputError(f"truncation={plan.rows} leaves no state with any probability; raise it")
    total = least + (weights[X] * totals[sums.SUM_X] + weights[Y] * totals[sums.SUM_Y]) / mass

    escaped, shift, least_mass = summary.escaped, 0.0, mass
    if chain is not None:
        # shift = D·span(N_i − μ̃·Z_i)/2, and Z ≥ max(Z₀ − D·max Z_i, 1)
        distance = chain.mass_error()
        masses, costs = np.transpose([mass_and_cost(s.totals, weights) for s in chain.summaries])
        span_rounding = (SLACK - 1) * (costs + total * masses).max()
        shift = float(distance * (np.ptp(costs - total * masses) / 2 + span_rounding))
        least_mass = max(float(mass - distance * masses.max()), 1.0)
        escaped = max(s.escaped for s in chain.summaries)
    # beyond = max(W·T₁, μ̃·T₀)
    (p, q), lost = setup.success, escaped + setup.attenuation(X, plan.lump_rows)
    beyond = max(least * missing_sum(plan, p, q, lost, 1), total * missing_sum(plan, p, q, lost, 0))
    rounding = SLACK * arithmetic.rounding * mean_roundings(plan, summary, weights) * total * mass
    error = SLACK * (beyond + shift + rounding) / least_mass
    bound = relative_to_truth(error, total, least)
    return BoundedMean(plan, starts, summary, total, beyond / (mass * total), bound)
