"""The float64 run behind `solve`: moments up to the second, and a proved bound on the mean."""

import math
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._kernels import sums
from ..._kernels.jit import Array
from ..arithmetic import FLOAT
from ..protocol import Job
from .bounds import (
    SLACK,
    Summary,
    mass_and_cost,
    missing_sum,
    relative_to_truth,
    rounding_error,
)
from .crossing import ClassChain, summarise
from .plan import Plan, make_plan
from .sweep import Links, Sweep

FULL_ACCURACY = 2.0**-55  # a truncation error that rounding hides
_MARGIN = 8.0  # about the log of the ratio between the error bound and the mass left out
_LUMP_ONLY = np.ones(1)


class Core(NamedTuple):
    """The result of one run. Errors are relative."""

    plan: Plan
    classes: Array
    summary: Summary
    lost: float
    total: float
    truncation_error: float
    error_bound: float


def converged_core(job: Job, accuracy: float) -> Core:
    """Deepen the truncation until its error is at most `accuracy`."""
    depth = _MARGIN - math.log(accuracy)
    while True:
        core = compute_core(job, make_plan(job, depth))
        if core.truncation_error <= accuracy:
            return core
        depth = deeper(depth, math.log(core.truncation_error / accuracy))


def fixed_core(job: Job, rows: int) -> Core:
    """Run with the user's truncation."""
    return compute_core(job, make_plan(job, _MARGIN - math.log(FULL_ACCURACY), rows))


def deeper(depth: float, shortfall: float) -> float:
    """Return the depth to try after a run whose error was exp(shortfall) times too large."""
    return min(1.1 * (depth + shortfall) + 2, 4 * depth)


def compute_core(job: Job, plan: Plan) -> Core:
    """Run the recursion on one plan (Theorem 5)."""
    chain = None
    classes = _LUMP_ONLY
    links = Links(job, plan, FLOAT, 2)
    if plan.crossing:
        chain = ClassChain(links)
        classes = chain.masses
    summary = summarise(Sweep(links, classes))
    p, q = links.success
    survivors = links.power(0, plan.lump_rows)

    slow, by_agent = plan.slow, job.network.weights
    weights = float(by_agent[1 - slow]), float(by_agent[slow])
    least = weights[0] + weights[1]
    totals = summary.totals
    mass = totals[sums.SERVED_X] + totals[sums.SERVED_Y]
    if mass == 0:
        raise InputError(f"truncation={plan.rows} leaves no state with any probability; raise it")
    total = least + (weights[0] * totals[sums.SUM_X] + weights[1] * totals[sums.SUM_Y]) / mass

    escaped, shift, least_mass = summary.escaped, 0.0, mass
    if chain is not None:
        distance = chain.mass_error()
        by_class = np.array([mass_and_cost(s.totals, weights) for s in chain.summaries])
        excess = by_class[:, 1] - total * by_class[:, 0]
        unsure = (SLACK - 1) * (by_class[:, 1] + total * by_class[:, 0]).max()
        shift = float(distance * (np.ptp(excess) / 2 + unsure))
        least_mass = max(float(mass - distance * by_class[:, 0].max()), 1.0)
        escaped = max(s.escaped for s in chain.summaries)
    lost = escaped + survivors
    beyond = max(least * missing_sum(plan, p, q, lost, 1), total * missing_sum(plan, p, q, lost, 0))
    rounding = rounding_error(plan, summary, weights) * total * mass
    error = SLACK * (beyond + shift + rounding) / least_mass
    bound = relative_to_truth(error, total, least)
    return Core(plan, classes, summary, lost, total, beyond / (mass * total), bound)
