"""The agents' weighted costs, as the search for an optimum reads them."""

import math

import numpy as np

from aoi_fast._base.errors import LimitError, UnstableError
from aoi_fast._base.jit import Array
from aoi_fast._model.functions import overflows
from aoi_fast._model.network import (
    PLAIN_FEATURES,
    Network,
    agent_name,
    agents_of,
    costs_of,
    features_of,
    has_costs,
)
from aoi_fast._numerics.arithmetic import ROUNDING
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic

from .growth import OwnGrowth, checked_values
from .named import AGE, growth_of
from .scalar import PowerGrowth
from .summable import require_summable

_LOWER_BITS = 192
_TYPICAL_DEPTH = 30
_FASTEST_RATE = 6.0  # a better link still needs a few ages of room


class Costs:
    """Each agent's weighted cost of an age."""

    def __init__(self, network: Network) -> None:
        self._network, self.linear = network, not has_costs(network)
        self.weights = [float(weight) for weight in network.weights]
        self.growths = list(map(growth_of, costs_of(network)))
        self.rates = [self._rate(agent) for agent in range(network.size)]

    def _at(self, agent: int, ages: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.weights[agent] * self.growths[agent].values(ages)

    def at(self, agent: int, age: float) -> float:
        """Return the cost of one age; where that is not a number, it has overflowed."""
        value = float(self._at(agent, np.array([float(age)]))[0])
        return math.inf if math.isnan(value) else value

    def _checked(self, agent: int, ages: Array) -> Array:
        values = checked_values(self.growths[agent], ages, f"the cost of {agent_name(agent)}")
        with np.errstate(over="ignore"):
            return self.weights[agent] * values

    def values(self, agent: int, count: int) -> Array:
        """Return the costs of the ages 1 … count."""
        values = self._checked(agent, np.arange(1.0, count + 1))
        if values[-1] > 1e280:
            raise LimitError(
                f"the cost of {agent_name(agent)} leaves the range of a float by age {count}, "
                "which is within the ages that matter"
            )
        return values

    def lower_values(self, agent: int, count: int) -> Array:
        """Return `values`; for a named cost, lowered so that they are proved to be no larger."""
        values, growth = self.values(agent, count), self.growths[agent]
        if not growth.is_known or costs_of(self._network)[agent] == AGE:
            return values
        numbers = IntervalArithmetic.with_bits(_LOWER_BITS)
        weight = numbers.exactly(self._network.weights[agent])
        lows = np.array([float((weight * cost).a) for cost in growth.listed(count, numbers)])
        return np.maximum.accumulate(np.nextafter(lows, -math.inf).clip(0))

    def are_alike(self, count: int) -> bool:
        """Say whether all agents have the same costs, up to the age `count`."""
        ages = np.arange(1.0, count + 1)
        return len({self._at(agent, ages).tobytes() for agent in range(len(self.weights))}) == 1

    def _rate(self, agent: int) -> float:
        """Estimate how fast cost times probability falls, if the agent is always served."""
        rate = agents_of(self._network)[agent].decay_rate
        require_summable(self._network, agent)
        own = self.growths[agent]
        if self.linear or rate > 100:
            return min(rate, _FASTEST_RATE)
        if not isinstance(own, OwnGrowth):
            margin = rate - math.log(own.factor[1])
            order = float(own.order) if isinstance(own, PowerGrowth) else 1.0
            slowed = margin / (1 + order / _TYPICAL_DEPTH)  # by a power of the age
            return min(max(slowed, ROUNDING), _FASTEST_RATE)
        ages = np.append(1, np.ceil(np.array([30, 60, 300, 600]) / rate) + np.arange(1, 5))
        values = self._checked(agent, ages)
        with np.errstate(all="ignore"):
            growth = np.diff(np.log(values[1:] - values[0] + 1e-300)) / np.diff(ages[1:])
        # Even served in every slot, the age is geometric; a cost that outgrows that has no mean.
        finite = growth[np.isfinite(growth)]
        is_infinite = values[-1] == math.inf and not overflows(own.function, [ages[-1]])
        keeps_up = len(finite) > 1 and finite[-1] >= max(rate, min(finite[-2], 2 * rate)) * (
            1 - 1e-9
        )
        if is_infinite or (keeps_up and values[3] > values[0]):
            limit = "1/(1 - p) = " if features_of(self._network) <= PLAIN_FEATURES else ""
            raise UnstableError(
                f"the mean cost of {agent_name(agent)} is infinite under every policy: the cost "
                f"must grow more slowly than a factor {limit}{math.exp(rate):.6g} in each slot"
            )
        if not math.isfinite(values[-1]):
            self.values(agent, int(ages[np.isinf(values).argmax()]))
        # Go by the growth at the ages in use, but a power's early growth says little.
        slowed = min(growth[0], (rate + growth[2]) / 2)
        return min(max(rate - slowed, 0.01 * rate), _FASTEST_RATE)
