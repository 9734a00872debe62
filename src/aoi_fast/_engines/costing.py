"""A solution's mean cost: first whether it is finite, and then its value."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from aoi_fast._base.errors import LimitError, UnstableError
from aoi_fast._model.costs.named import growth_of
from aoi_fast._model.costs.summable import cost_name
from aoi_fast._model.costs.weighted import Costs
from aoi_fast._model.network import costs_of, has_costs

from .mean_cost import Valued, question_for
from .protocol import Engine
from .questions import degree, oldest_age
from .stability import spare_rate

_WORST = 0.05  # a cost with a larger relative error is refused
_NOTABLE = 1e-6  # a larger one gets a warning, if other answers are better


def mean_cost(engine: Engine, agent: int) -> Valued:
    """Return E[c(a)] for an agent."""
    network = engine.job.network
    growth, name = growth_of(costs_of(network)[agent]), cost_name(network, agent)
    if question := question_for(growth, agent, network.size):
        if degree(question) == oldest_age(question) == 0:
            return Valued(1.0, 1.0, 0.0)
        if (found := engine.valued(question)).value == math.inf:
            raise LimitError(f"the mean of {name} is too large for a float; use certify")
        return found
    spare = spare_rate(engine.job, agent)
    if agent not in engine.costs:
        engine.costs[agent] = engine.summed_cost(agent, growth, spare)
    found = engine.costs[agent]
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
        if engine.job.truncation is not None:
            try:
                spare_rate(engine.job._replace(truncation=None), agent)
            except UnstableError as reason:
                yield f"this is the cost of the truncated distribution, but {reason}"
        elif growth.is_known and spare_rate(engine.job, agent) is None:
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
