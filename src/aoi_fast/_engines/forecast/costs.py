"""A forecast's mean costs, which may rest on paths that are too unlikely for its masses."""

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
_WORST = 1e-3


def _late_cost(sizes: Array, reached: int, dropped: float) -> float:
    """Estimate what the dropped paths add if a function steps up past the ages that were reached.

    The tail falls on at its mean rate so far. Steady growth is counted with those ages.
    """
    with np.errstate(all="ignore"):
        logs = np.log(sizes)
        rises = np.diff(logs[reached // 2 : reached])
        steady = np.median(np.append(rises[np.isfinite(rises)], 0))  # a step is no growth
        rate = max(steady, -np.log(dropped) / reached)
        ahead = logs[reached - 1 :] - rate * np.arange(len(logs) - reached + 1)
        return float(dropped * (np.exp(ahead.max()) - np.exp(ahead[0])))


def _summed(job: Job, path: Path, agent: int) -> tuple[Array, float]:
    """Return the costs, and the largest share of one that lies on the least likely ages.

    Those show what the dropped paths would weigh.
    """
    marginals, name = path.marginals[agent], cost_name(job.network, agent)
    marginals = marginals[:, : np.flatnonzero(marginals.any(0))[-1] + 1]
    growth, reached = growth_of(costs_of(job.network)[agent]), marginals.shape[1]
    oldest, dropped = reached, path.dropped[-1]
    if dropped and isinstance(growth, OwnGrowth):  # a function may step up at any possible age
        oldest = max(oldest, path.starts[agent].age + len(path.dropped) - 1)
    costs = checked_values(growth, np.arange(1.0, oldest + 1), name)
    values, sizes = costs[:reached], np.abs(costs)
    if values[-1] == np.inf:
        raise LimitError(f"{name} is too large for a float at an age within this horizon")
    if isinstance(growth, OwnGrowth) and sizes[-1] == np.inf:
        first = int(np.isinf(sizes).argmax())
        sizes = sizes[:first] if overflows(growth.function, [first + 1.0]) else sizes
    if not (dropped and sizes.any()):
        return marginals @ values, 0.0
    unit, late = sizes[sizes > 0][0], _late_cost(sizes, reached, dropped)
    sizes = sizes[:reached]
    is_unlikely = marginals[:, ::-1].cumsum(1)[:, ::-1] <= path.tol
    scales = np.maximum(marginals @ sizes, min(unit, np.finfo(float).max))
    return marginals @ values, float((((marginals * is_unlikely) @ sizes + late) / scales).max())


def mean_costs(job: Job, path: Path, agent: int) -> Array:
    """Return an agent's mean cost in each slot."""
    aim, name = min(_AIM * path.tol, _WORST) + 10 * path.tol, cost_name(job.network, agent)
    costs, share = _summed(job, path, agent)
    try:
        while share > aim and path.tol > NEGLIGIBLE:
            tol = max(path.tol * (aim / share if share < _WORST else path.tol) / 10, NEGLIGIBLE)
            path = forecast_path(job, path.starts, len(path.dropped) - 1, tol)
            costs, share = _summed(job, path, agent)
    except LimitError:
        pass
    if share > max(aim, _WORST):
        raise LimitError(f"{name} rests on paths that are too unlikely to follow; use fewer steps")
    if share > aim:
        warn(f"{name} may lack a share of {share:.0e}, on dropped paths")
    return costs
