"""The exact probabilities and weights of a network, validated once."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

from ._errors import InputError
from ._exact import Real, exact, listed, text, whole

_ONE = Fraction(1)
_RANGE = 10**100  # keeps every product of a weight and a moment inside float64


class Network(NamedTuple):
    """Success probabilities and weights, one for each agent."""

    p: tuple[Fraction, ...]
    weights: tuple[Fraction, ...]

    @property
    def size(self) -> int:
        return len(self.p)

    def agent(self, value: Any) -> int:
        """Validate an agent's number."""
        agent = whole(value, "agent", least=0)
        if agent >= self.size:
            raise InputError(f"agent must be 0 to {self.size - 1} (from 0), not {value!r}")
        return agent

    def __str__(self) -> str:
        shown = f"p=({', '.join(map(text, self.p))})"
        if any(weight != 1 for weight in self.weights):
            shown += f", weights=({', '.join(map(text, self.weights))})"
        return shown


def read_network(p: Iterable[Real], weights: Iterable[Real] | None) -> Network:
    """Validate users' probabilities and weights."""
    probabilities = tuple(map(_probability, listed(p, "p")))
    if not probabilities:
        raise InputError("p is empty: give one success probability for each agent")
    return Network(probabilities, read_weights(weights, len(probabilities)))


def read_weights(weights: Iterable[Real] | None, agents: int) -> tuple[Fraction, ...]:
    """Validate users' weights; None means 1 for every agent."""
    if weights is None:
        return (_ONE,) * agents
    values = tuple(map(_weight, listed(weights, "weights")))
    if len(values) != agents:
        raise InputError(f"got {len(values)} weights for {agents} agents: give one for each agent")
    return values


def agent_name(agent: int) -> str:
    """Name an agent in a message that both the library and the command line show."""
    return f"agent {agent + 1} (index {agent})"


def _probability(value: Real) -> Fraction:
    p = exact(value, "a success probability")
    top, bottom = p.as_integer_ratio()
    if not 0 < top <= bottom:
        hint = f"; for {text(p)} %, write {text(p / 100)}" if 1 < p <= 100 else ""
        raise InputError(f"a success probability must be above 0 and at most 1, not {value}{hint}")
    if top * _RANGE < bottom:
        raise InputError(f"a success probability must be at least 1e-100, not {value}")
    return p


def _weight(value: Real) -> Fraction:
    weight = exact(value, "a weight")
    if not (weight * _RANGE >= 1 and weight <= _RANGE):
        raise InputError(f"a weight must be positive, from 1e-100 to 1e100, not {value}")
    return weight
