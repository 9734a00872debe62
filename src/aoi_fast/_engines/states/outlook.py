"""Predict the time of a solve from the size of its space, without any pass over the states.

No clock is read, so a choice that rests on a prediction is the same in every run.
"""

import math

from aoi_fast._engines.protocol import Job
from aoi_fast._engines.refining import tolerance_of
from aoi_fast._model.network import PLAIN_FEATURES

from .choice import estimating_sizing, sizing_for
from .lyapunov import least_caps
from .product.sizing import DEFAULT_TOLS
from .sizing import MAX_AGENTS
from .summand import scaled_total


def finest_default_tol(job: Job) -> float:
    """Return the finest tolerance at which a solve aims if it is given none."""
    if job.uses_only(PLAIN_FEATURES):
        return tolerance_of(job._replace(tol=None))
    return DEFAULT_TOLS[0]


def predicted_seconds(job: Job) -> float:
    """Return about the time to find the total mean age, or infinity if its space does not fit.

    A job without a tolerance counts as one with `finest_default_tol`.
    """
    if job.network.size > MAX_AGENTS:
        return math.inf
    sizing = estimating_sizing(job) if least_caps(job) is None else sizing_for(job)
    tol = job.tol or finest_default_tol(job)
    caps = sizing.likely_caps(sizing.depth_for(scaled_total(job.network.weights), tol))
    if sizing.budget(caps, tol) is None:
        return math.inf
    return sizing.limits.seconds_per_state * sizing.state_count(caps)
