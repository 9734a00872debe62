"""The optimum for costs that stop growing, where the best policy may starve or not be causal.

The passes of `optimum` need a slow agent that is served again and again. Relative value iteration
on the whole box needs nothing of the kind. With the costs at the caps, the least residual of a step
bounds the optimum from below (Theorem 8). With the costs far past them, the largest residual
estimates the cost of its decisions.
"""

import itertools
import math

import numpy as np

from aoi_fast._base.errors import InputError, OutOfReachError
from aoi_fast._base.jit import Array
from aoi_fast._base.progress import report
from aoi_fast._model.costs.weighted import Costs
from aoi_fast._model.network import Network
from aoi_fast._model.policies.base import rule_of
from aoi_fast._model.policies.curve import SwitchingCurve
from aoi_fast._model.policies.optimal import (
    CostBracket,
    OptimalDecisions,
    OptimalPolicy,
    with_bracket,
)
from aoi_fast._model.policies.rule import NEVER
from aoi_fast._model.policies.starvation import starved_agents
from aoi_fast._model.policies.table import DecisionTable
from aoi_fast._model.slot import links_of
from aoi_fast._numerics.arithmetic import ROUNDING
from aoi_fast._numerics.search import first_true

from .decisions import causal_decisions
from .tuning import MAX_AGE

_ROUNDINGS = 8  # of a step, beside one for each agent's cost
_FAR_AGE = 2.0**53
_DAMPING = 0.8  # against periodic chains
_MAX_UPDATES = 10**9  # of states, in all; about half a minute
_LEAST_STEPS = 500
_BYTES_PER_STATE = 80
_CHECK_EVERY = 10
_GROWTH = 1.5
_ROUGH = 1e-3
_NOISIEST = 1e-9  # of the costs' units; beyond it, a steep cost's rounding would pass for a bracket
_NOISE = 100  # roundings of the values, within which a bracket cannot be told from a point


class ValueIteration:
    """The decision problem in which ages stop at the caps."""

    def __init__(self, network: Network, costs: Costs, caps: list[int], budget: int) -> None:
        self._success, self.budget = links_of(network).success, budget
        older = [np.minimum(np.arange(1, cap + 1), cap - 1) for cap in caps]
        self._failed = np.ix_(*older)
        self._won = [
            np.ix_(*older[:k], np.zeros(1, int), *older[k + 1 :]) for k in range(len(caps))
        ]
        self.by_agent = [costs.lower_values(agent, cap) for agent, cap in enumerate(caps)]
        self.values = np.zeros(caps)

    def _gains(self) -> tuple[Array, Array]:
        """Return h after a failure, and what serving each agent changes about it."""
        lost = self.values[self._failed]
        pairs = zip(self._success, self._won, strict=True)
        return lost, np.array([p * (self.values[won] - lost) for p, won in pairs])

    def settle(
        self, by_agent: list[Array], width: float, table: Array | None = None
    ) -> tuple[float, float]:
        """Iterate, under fixed decisions if given; return the range of c + Ph − h with rounding."""
        cost, size = sum(np.ix_(*by_agent)), sum(np.abs(values).max() for values in by_agent)
        for step in itertools.count():
            lost, gains = self._gains()
            gain = (
                gains.min(axis=0) if table is None else np.take_along_axis(gains, table[None], 0)[0]
            )
            residual = cost + (lost - self.values) + gain
            self.budget -= residual.size
            if step % _CHECK_EVERY == 0:
                low, high = float(residual.min()), float(residual.max())
                rounding = (
                    (len(by_agent) + _ROUNDINGS) * ROUNDING * (size + 4 * np.abs(self.values).max())
                )
                if high - low <= max(width, _NOISE * rounding) or self.budget < 0:
                    break
                report("value iteration", 1 - self.budget / _MAX_UPDATES)
            self.values += _DAMPING * (residual - residual.flat[0])
        return low - float(rounding), high + float(rounding)

    def decisions(self, tie: float) -> Array:
        """Return the best decisions; among those within `tie`, the oldest agent."""
        gains = self._gains()[1]
        ages = np.indices(self.values.shape)
        return np.where(gains <= gains.min(axis=0) + tie, ages, -1).argmax(axis=0).astype(np.int8)


def _saturation(costs: Costs, agent: int, negligible: float) -> int | None:
    """Return the age from which a cost gains next to nothing, or None if it keeps growing."""
    limit = costs.at(agent, _FAR_AGE)
    age = first_true(lambda age: limit - costs.at(agent, age) <= negligible, 2, MAX_AGE)
    return age if age < MAX_AGE else None


def _unit(costs: Costs, agent: int, saturation: int | None) -> float:
    """Return a cost's size where it stops growing, or else where it first rises."""
    first = costs.at(agent, 1)
    age = saturation or first_true(lambda age: costs.at(agent, age) > first, 2, MAX_AGE)
    return abs(first) + costs.at(agent, age) - first


def general_optimum(
    network: Network, costs: Costs, caps: list[int], tol: float, memory: int
) -> OptimalPolicy:
    """Bracket the optimum over all policies, from a first guess at the caps."""
    agents = range(network.size)
    scale = math.fsum(
        abs(costs.at(agent, 1)) + costs.at(agent, 2) - costs.at(agent, 1) for agent in agents
    )
    limits = [_saturation(costs, agent, tol * scale / (8 * network.size)) for agent in agents]
    caps = [limit or cap for limit, cap in zip(limits, caps, strict=True)]
    noisiest = _NOISIEST * math.fsum(_unit(costs, agent, limits[agent]) for agent in agents)
    least, budget, reached = math.fsum(costs.at(agent, 1) for agent in agents), _MAX_UPDATES, ""
    while math.prod(caps) <= min(
        budget // _LEAST_STEPS, memory // (network.size * _BYTES_PER_STATE)
    ):
        problem = ValueIteration(network, costs, caps, budget)
        rough = problem.settle(problem.by_agent, _ROUGH * scale)[0]
        # Σ |c_i| is at least this, as each cost is at least its first value.
        width = tol * max(abs(rough), scale if min(costs.at(a, 1) for a in agents) < 0 else 0)
        lower, settled = problem.settle(problem.by_agent, width / 8)
        noise = min(4 * (settled - lower), noisiest)
        allowed = max(width, noise * (problem.budget >= 0))
        lower = max(lower, math.nextafter(least, -math.inf) if least else 0.0)
        dearer = [
            np.append(values[:-1], costs.at(agent, _FAR_AGE if limits[agent] else 2 * len(values)))
            for agent, values in enumerate(problem.by_agent)
        ]
        upper = problem.settle(dearer, width / 8)[1]
        if upper - lower <= allowed:
            table = problem.decisions(allowed / 64)
            for decisions in (causal_decisions(table), table):
                if decisions is None:
                    continue
                upper = problem.settle(dearer, width / 8, decisions)[1]
                starved = starved_agents(decisions, links_of(network).failure > 0)
                if upper - lower <= allowed and all(limits[agent] for agent in starved):
                    return _policy(decisions, CostBracket(lower, upper, True, False, starved))
        reached = f"the least cost is at least {lower:.9g}, but "
        if all(limits):
            break
        caps = [limit or math.ceil(_GROWTH * cap) for limit, cap in zip(limits, caps, strict=True)]
        budget = problem.budget
    raise OutOfReachError(
        f"{reached}no policy within tol={tol:g} of the optimum was found on the ages that fit the "
        "limits; loosen tol"
    )


def _policy(decisions: Array, bracket: CostBracket) -> OptimalPolicy:
    """Return the decisions as the plainest kind of policy that they are."""
    try:
        table = DecisionTable(decisions)
    except InputError:
        return OptimalDecisions(decisions, bracket)
    if decisions.ndim == 2 and decisions[-1, -1] == 0:
        thresholds = rule_of(table).thresholds(0, decisions.shape[1], NEVER)
        return with_bracket(SwitchingCurve(thresholds.tolist()), bracket)
    return with_bracket(table, bracket)
