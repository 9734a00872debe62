"""The first pass over the rows: moments up to the second, and a proved bound on the mean.

With μ the true weighted mean, μ̃ the computed one and W = w_x + w_y, Theorem 5 says

    |μ − μ̃| ≤ (beyond + shift + rounding) / Z, where

    beyond     = max(W·T₁, μ̃·T₀)           is for the paths that escape (Theorem 2),
    shift      = D·span(N_i − μ̃·Z_i) / 2   for the error D in the masses of the starts (Theorem 3),
    rounding                               for the arithmetic (Theorem 4), and
    Z          ≥ max(Z₀ − D·max Z_i, 1)    is the true mass.

Z₀ is the computed mass, and N_i and Z_i are the cost and the mass of a cycle from start i.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_fast._base.errors import InputError
from aoi_fast._base.jit import Array
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.two_agents.axes import X, Y
from aoi_fast._engines.two_agents.bounds import Means, relative_to_truth
from aoi_fast._engines.two_agents.depth import BOUND_DEPTH, Attempt, deepen, shortfall
from aoi_fast._numerics.arithmetic import FLOAT, SLACK, Arithmetic

from .plan import Plan, make_plan
from .rounding import mean_roundings
from .row_pass import RowPass, Summary
from .setup import Setup
from .starts import StartChain, start_masses

FULL_ACCURACY = 2.0**-55  # a truncation error that rounding hides


class FirstPass(NamedTuple):
    """The means, and what later questions can use of the pass that found them."""

    means: Means
    plan: Plan
    starts: Array
    summary: Summary


def first_pass(job: Job, accuracy: float = FULL_ACCURACY) -> FirstPass:
    """Use the job's own truncation, or else one whose relative error is at most `accuracy`."""
    log_accuracy = math.log(accuracy)

    def attempt(depth: float) -> Attempt[FirstPass]:
        found = bounded_mean(make_plan(job, depth, job.truncation))
        error = 0 if job.truncation else found.means.truncation_error
        return Attempt(found, shortfall(error, log_accuracy), depth)

    return deepen(attempt, BOUND_DEPTH - log_accuracy).result


def bounded_mean(plan: Plan, arithmetic: Arithmetic = FLOAT) -> FirstPass:
    """Run the recursion on one plan, and bound the error of its mean."""
    setup = Setup(plan, arithmetic, 2)
    chain = StartChain(setup, with_moments=True) if plan.crossing else None
    starts = start_masses(setup) if chain is None else chain.masses
    summary = RowPass(setup, starts).summarise()

    totals = summary.totals
    mass = totals.mass
    if mass == 0:
        raise InputError(f"truncation={plan.rows} leaves no state with any probability; raise it")
    weights = float(plan.axes.weights[X]), float(plan.axes.weights[Y])
    least = weights[X] + weights[Y]  # W, as no age is below 1
    total = least + (weights[X] * totals.x + weights[Y] * totals.y) / mass

    if chain is None:
        shift = 0.0
        least_mass = mass
        escaped = summary.escaped
    else:
        distance = chain.mass_error()
        masses = np.array([cycle.totals.mass for cycle in chain.summaries])
        costs = np.array([cycle.totals.cost(weights) for cycle in chain.summaries])
        span_rounding = (SLACK - 1) * (costs + total * masses).max()
        shift = float(distance * (np.ptp(costs - total * masses) / 2 + span_rounding))
        least_mass = max(float(mass - distance * masses.max()), 1.0)
        escaped = max(cycle.escaped for cycle in chain.summaries)  # whatever the true masses are
    beyond = max(least * setup.missing(escaped, 1), total * setup.missing(escaped, 0))
    rounding = SLACK * arithmetic.rounding * mean_roundings(plan, summary, weights) * total * mass
    bound = relative_to_truth(SLACK * (beyond + shift + rounding) / least_mass, total, least)

    first, second = plan.axes.reordered((1 + totals.x / mass, 1 + totals.y / mass))
    means = Means(total, bound, first, second, beyond / (mass * total), plan.rows)
    return FirstPass(means, plan, starts, summary)
