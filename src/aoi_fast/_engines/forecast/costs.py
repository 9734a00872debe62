"""A forecast's mean costs, which may rest on paths that are too unlikely for its masses.

The dropped mass limits the error of a probability, but not that of a cost that grows quickly. So
the share of a cost that the dropped paths would add is estimated, and if it is too large, the
forecast is repeated with a lower tolerance.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array
from aoi_fast._base.surroundings import warn
from aoi_fast._engines.protocol import Job
from aoi_fast._model.costs.growth import OwnGrowth, checked_values
from aoi_fast._model.costs.named import growth_of
from aoi_fast._model.costs.summable import cost_name
from aoi_fast._model.functions import overflows
from aoi_fast._model.network import costs_of

from .engine import Path, forecast_path
from .propagate import NEGLIGIBLE

_AIM = 1000  # times tol: the share of a cost that may lie on paths no likelier than tol
_LEAST_AIM = 10  # times tol, as even a constant cost has a share of tol on those
_WORST = 1e-3  # a larger share is no longer an estimate of the error, but a sign of failure


class _Summed(NamedTuple):
    costs: Array  # [slot]
    lacking: float  # the largest share of one of them that the dropped paths may add


def mean_costs(job: Job, path: Path, agent: int) -> Array:
    """Return an agent's mean cost in each slot."""
    aim = min(_AIM * path.tol, _WORST) + _LEAST_AIM * path.tol
    costs, lacking = _summed(job, path, agent)
    with contextlib.suppress(LimitError):  # then the last costs stand, with what they may lack
        while lacking > aim and path.tol > NEGLIGIBLE:
            # A small share falls with the tolerance. A large one tells nothing, so square that.
            factor = aim / lacking if lacking < _WORST else path.tol
            tol = max(path.tol * factor / 10, NEGLIGIBLE)
            path = forecast_path(job, path.starts, len(path.dropped) - 1, tol)
            costs, lacking = _summed(job, path, agent)
    name = cost_name(job.network, agent)
    if lacking > max(aim, _WORST):
        raise LimitError(f"{name} rests on paths that are too unlikely to follow; use fewer steps")
    if lacking > aim:
        warn(f"{name} may lack a share of {lacking:.0e}, on dropped paths")
    return costs


def _summed(job: Job, path: Path, agent: int) -> _Summed:
    """Sum the costs. The least likely ages that were followed show what the dropped paths weigh."""
    name = cost_name(job.network, agent)
    growth = growth_of(costs_of(job.network)[agent])
    dropped = path.dropped[-1]
    reached = int(np.flatnonzero(path.marginals[agent].any(0))[-1]) + 1
    marginals = path.marginals[agent][:, :reached]

    # A user's function may step up at any age that is possible, also past those that were reached.
    oldest = _oldest_possible(marginals) if dropped and isinstance(growth, OwnGrowth) else reached
    oldest = min(oldest, job.network.max_age or oldest)
    values = checked_values(growth, np.arange(1.0, oldest + 1), name)
    if values[reached - 1] == np.inf:
        raise LimitError(f"{name} is too large for a float at an age within this horizon")
    costs = marginals @ values[:reached]

    sizes = np.abs(values)
    if isinstance(growth, OwnGrowth) and sizes[-1] == np.inf:
        finite = int(np.isinf(sizes).argmax())
        if overflows(growth.function, [finite + 1.0]):  # that is growth, and no step to infinity
            sizes = sizes[:finite]
    if not (dropped and sizes.any()):
        return _Summed(costs, 0.0)

    is_unlikely = marginals[:, ::-1].cumsum(1)[:, ::-1] <= path.tol
    unsure = (marginals * is_unlikely) @ sizes[:reached] + _late_cost(sizes, reached, dropped)
    # A mean below the first nonzero value, as of a deadline, is only judged against that value.
    unit = min(sizes[sizes > 0][0], np.finfo(float).max)
    return _Summed(costs, float((unsure / np.maximum(marginals @ sizes[:reached], unit)).max()))


def _oldest_possible(marginals: Array) -> int:
    """Return the age that the largest rise in any slot would give if it came in every slot."""
    oldest = marginals.shape[1] - (marginals[:, ::-1] > 0).argmax(1)  # [slot]
    return int(oldest[0] + np.diff(oldest).max(initial=1) * (len(oldest) - 1))


def _late_cost(sizes: Array, reached: int, dropped: float) -> float:
    """Estimate what the dropped paths add if a function steps up past the ages that were reached.

    `sizes` has |c(a)| by age. The tail falls on at its mean rate so far. Steady growth is not
    counted here, as it shows in the unlikely ages that were reached.
    """
    with np.errstate(all="ignore"):
        logs = np.log(sizes)
        rises = np.diff(logs[reached // 2 : reached])
        steady = np.median(np.append(rises[np.isfinite(rises)], 0))  # a step is no growth
        rate = max(steady, -np.log(dropped) / reached)
        ahead = logs[reached - 1 :] - rate * np.arange(len(logs) - reached + 1)
        return float(dropped * (np.exp(ahead.max()) - np.exp(ahead[0])))
