"""Solve a row or simulate it, whichever is more accurate in the time.

The time of a solve is predicted and never measured, so a study always chooses alike.
"""

import contextlib
import math
from collections.abc import Callable

from aoi_fast._api.choice import has_closed_form
from aoi_fast._base.errors import LimitError, UnstableError
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.states.outlook import finest_default_tol, predicted_seconds
from aoi_fast._model.network import PLAIN_FEATURES
from aoi_fast._model.policies.base import is_causal

from .rows import Row

_LEAST_SECONDS = 2.0  # a solve may take so long, however short the simulation is
_SECONDS_PER_AGENT_STEP = 3e-9  # of a simulation
_DISTRIBUTION_EFFORT = 5  # times that of the total
_PATIENCE = 15  # times the seconds, for an answer that the simulation has left open
_RARE_FAILURE = 1e-3


def _is_always_solved(job: Job) -> bool:
    """Where links hardly ever fail, runs do not mix, and their interval can be far too narrow.

    Nor can a run tell the long run if a rare state starves an agent for good.
    """
    if job.network.max_age is not None or not is_causal(job.policy):
        return True
    is_nearly_periodic = job.uses_only(PLAIN_FEATURES) and 1 - min(job.network.p) < _RARE_FAILURE
    return job.network.size <= 2 or has_closed_form(job) or is_nearly_periodic


def _beating(job: Job, error: float, seconds: float) -> Job | None:
    """Return the job with the finest tolerance below `error` that fits the time, if any does."""
    fewest_digits = math.floor(-math.log10(min(error, 0.1))) + 1
    default_digits = round(-math.log10(finest_default_tol(job)))
    for digits in range(max(default_digits, fewest_digits), fewest_digits - 1, -1):
        finer = job._replace(tol=10.0**-digits)
        if predicted_seconds(finer) <= seconds:
            return finer
    return None


def more_accurate_row(
    job: Job,
    steps: int,
    solved: Callable[[Job], Row],
    simulated: Callable[[], Row],
    *,
    needs_distribution: bool,
    is_complete: Callable[[Row], bool] = lambda row: True,
) -> Row:
    """Return the row of one of the two methods, each of which may raise `LimitError`.

    A row `needs_distribution` if it has more than the total mean age.
    """
    seconds = max(_LEAST_SECONDS, _SECONDS_PER_AGENT_STEP * steps * job.network.size)
    if needs_distribution:
        seconds /= _DISTRIBUTION_EFFORT
    # No interval is narrower than 1/steps, as it allows for failures that were not seen.
    if _is_always_solved(job) or (
        (job.tol or finest_default_tol(job) <= 1 / steps) and predicted_seconds(job) <= seconds
    ):
        try:
            return solved(job)
        except LimitError as refusal:
            if isinstance(refusal, UnstableError):  # no run would give a mean either
                raise
        return simulated()

    try:
        row = simulated()
    except LimitError:  # the runs are too short for an interval, so any solution is better
        with contextlib.suppress(LimitError):
            return solved(job)
        raise

    error = row["error_bound"]
    if job.tol is not None and error > job.tol:
        rival: Job | None = job  # the user has asked for this work
    else:
        rival = _beating(job, error, seconds if is_complete(row) else _PATIENCE * seconds)
    if rival is not None:
        with contextlib.suppress(LimitError):
            return solved(rival)
    return row
