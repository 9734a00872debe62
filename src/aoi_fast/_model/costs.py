"""The users' cost functions: their values, and how fast they grow."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from aoi_fast._base.errors import InputError, LimitError, UnstableError
from aoi_fast._base.exact import listed
from aoi_fast._base.jit import Array

from .functions import evaluate, overflows
from .network import Network, agent_name, agents_of, is_plain

Cost = Callable[[Any], Any]
_FASTEST_RATE = 6.0  # a better link still needs a few ages of room


class Costs:
    """Each agent's weighted cost of an age."""

    def __init__(self, network: Network, functions: Iterable[Cost] | None) -> None:
        self._network = network
        self.weights = [float(weight) for weight in network.weights]
        self._functions = None if functions is None else listed(functions, "costs")
        if self._functions is not None and (
            len(self._functions) != network.size or not all(map(callable, self._functions))
        ):
            raise InputError(
                f"costs needs one function of the age for each of the {network.size} agents"
            )
        self.rates = [self._rate(agent) for agent in range(network.size)]

    @property
    def linear(self) -> bool:
        return self._functions is None

    def _at(self, agent: int, ages: Array) -> Array:
        if self._functions is None:
            return self.weights[agent] * ages
        return self.weights[agent] * evaluate(self._functions[agent], [ages], "a cost")

    def at(self, agent: int, age: float) -> float:
        """Return the cost of one age; where that is not a number, it has overflowed."""
        value = float(self._at(agent, np.array([float(age)]))[0])
        return math.inf if math.isnan(value) else value

    def _checked(self, agent: int, ages: Array) -> Array:
        values = self._at(agent, ages)
        wrong = np.isnan(values) | (values == -np.inf)
        wrong[1:] |= values[1:] < values[:-1]
        if wrong.any():
            raise InputError(
                f"the cost of {agent_name(agent)} must be a number that does not fall with age, "
                f"but at age {ages[wrong.argmax()]:.0f} it is {values[wrong.argmax()]}"
            )
        return values

    def values(self, agent: int, count: int) -> Array:
        """Return the costs of the ages 1 … count."""
        values = self._checked(agent, np.arange(1.0, count + 1))
        if values[-1] > 1e280:
            raise LimitError(
                f"the cost of {agent_name(agent)} leaves the range of a float by age {count}, "
                "which is within the ages that matter"
            )
        return values

    def are_alike(self, count: int) -> bool:
        """Say whether all agents have the same costs, up to the age `count`."""
        ages = np.arange(1.0, count + 1)
        return len({self._at(agent, ages).tobytes() for agent in range(len(self.weights))}) == 1

    def total(self, *ages: Array) -> Array:
        """Return the cost of states."""
        return np.sum([self._at(agent, age) for agent, age in enumerate(ages)], axis=0)

    def magnitude(self, *ages: Array) -> Array:
        """Return the cost of states with nothing cancelled, against which errors are measured."""
        return np.sum([np.abs(self._at(agent, age)) for agent, age in enumerate(ages)], axis=0)

    def _rate(self, agent: int) -> float:
        """Estimate how fast cost times probability falls, if the agent is always served."""
        rate = agents_of(self._network)[agent].decay_rate
        if self.linear or rate > 100:
            return min(rate, _FASTEST_RATE)
        ages = np.append(1, np.ceil(np.array([30, 60, 300, 600]) / rate) + np.arange(1, 5))
        values = self._checked(agent, ages)
        with np.errstate(all="ignore"):
            growth = np.diff(np.log(values[1:] - values[0] + 1e-300)) / np.diff(ages[1:])
        # Even served in every slot, the age is geometric; a cost that outgrows that has no mean.
        finite = growth[np.isfinite(growth)]
        is_infinite = (
            values[-1] == math.inf and not overflows(self._functions[agent], [ages[-1]])
            if self._functions
            else False
        )
        keeps_up = len(finite) > 1 and finite[-1] >= max(rate, min(finite[-2], 2 * rate)) * (
            1 - 1e-9
        )
        if is_infinite or (keeps_up and values[3] > values[0]):
            limit = "1/(1 - p) = " if is_plain(self._network) else ""
            raise UnstableError(
                f"the mean cost of {agent_name(agent)} is infinite under every policy: the cost "
                f"must grow more slowly than a factor {limit}{math.exp(rate):.6g} in each slot"
            )
        if not math.isfinite(values[-1]):
            self.values(agent, int(ages[np.isinf(values).argmax()]))
        # Go by the growth at the ages in use, but a power's early growth says little.
        slowed = min(growth[0], (rate + growth[2]) / 2)
        return min(max(rate - slowed, 0.01 * rate), _FASTEST_RATE)
