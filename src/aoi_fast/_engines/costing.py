"""A solution's mean cost: first whether it is finite, and then its value."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._model.costs.named import AGE, growth_of
from aoi_fast._model.costs.summable import cost_name
from aoi_fast._model.costs.weighted import Costs
from aoi_fast._model.network import costs_of, has_costs

from .mean_cost import Valued, question_for
from .protocol import Engine
from .questions import degree, oldest_age
from .stability import spare_rate

_WORST = 0.05  # a cost with a larger relative error is refused
_NOTABLE = 1e-6  # a larger one gets a warning, if other answers are better
_QUESTION_ERROR = 10  # times that of the mean


def mean_cost(engine: Engine, agent: int) -> Valued:
    """Return E[c(a)] for an agent."""
    network = engine.job.network
    cost, name = costs_of(network)[agent], cost_name(network, agent)
    growth = growth_of(cost)
    if question := question_for(growth, agent, network.size):
        is_one = degree(question) == oldest_age(question) == 0
        value = (
            1.0 if is_one else engine.mean(agent) if cost == AGE else float(engine.answer(question))
        )
        if value == math.inf:
            raise LimitError(f"the mean of {name} is too large for a float; use certify")
        return Valued(value, value, _QUESTION_ERROR * value * engine.error_bound)
    spare = spare_rate(engine.job, agent)
    if agent not in engine.costs:
        engine.costs[agent] = engine.summed_cost(agent, growth, spare)
    found: Valued = engine.costs[agent]
    if found.error <= _WORST * found.size < math.inf:
        return found
    if spare is not None:
        raise LimitError(f"the mean of {name} is finite, but too far out in the tail to be summed")
    if not growth.is_known:
        Costs(network)  # which raises if a function seems to outgrow its own link
    raise LimitError(
        f"it cannot be decided whether {name} has a finite mean under {engine.job.policy}: no "
        "argument tells, and its sum has not converged on the ages within reach"
    )


def caveats(engine: Engine, agents: Iterable[int]) -> Iterator[str]:
    """Say what a user should know about the mean costs that were summed."""
    network = engine.job.network
    for agent in agents:
        if (found := engine.costs.get(agent)) is None:
            continue
        name, growth = cost_name(network, agent), growth_of(costs_of(network)[agent])
        if growth.is_known and spare_rate(engine.job, agent) is None:
            yield (
                f"it cannot be decided whether {name} has a finite mean; this is its sum over the "
                "ages within reach, on which it converges"
            )
        elif found.error > found.size * max(_NOTABLE, engine.answer_error):
            error = found.error / found.size
            yield f"the mean of {name} has an estimated relative error of {error:.0e}"


def total_cost(engine: Engine) -> Valued:
    """Return Σ w·E[c(a)]."""
    network = engine.job.network
    if not has_costs(network):
        return Valued(engine.total, engine.total, engine.total * engine.error_bound)
    for agent in range(network.size):  # an infinite one makes the others needless
        spare_rate(engine.job, agent)
    parts = np.array([mean_cost(engine, agent) for agent in range(network.size)])
    return Valued(*map(math.fsum, parts.T * np.array(network.weights, float)))
