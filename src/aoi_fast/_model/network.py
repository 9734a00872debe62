"""The network: its exact probabilities and weights, validated once."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any, TypeAlias, cast

from aoi_fast._base.errors import InputError
from aoi_fast._base.exact import Real, exact, listed_numbers, text, whole

_ONE = Fraction(1)
_SHOWN_AGENTS = 12
_RANGE = 10**100  # keeps every product of a weight and a moment inside float64

PerAgent: TypeAlias = Real | Iterable[Real]


class Network:
    """Agents that share a channel. Every function that takes ``p`` takes a network in its place.

    It is immutable, and equal to any network with the same numbers.

    Parameters
    ----------
    p : sequence of numbers
        Each agent's success probability, above 0 and at most 1. Strings, `Fraction` and `Decimal`
        are exact, and a float means what was typed. Beside a list of weights, one number stands
        for all agents.
    weights : number or sequence of numbers, optional
        Positive weights, for the named policies and for the total in ``mean()``. By default, 1.

    Examples
    --------
    >>> Network([0.6, "1/3"], weights=[1, 5])
    Network(['0.6', '1/3'], weights=['1', '5'])
    """

    __slots__ = ("_p", "_weights")

    def __init__(self, p: PerAgent, *, weights: PerAgent | None = None) -> None:
        if weights is not None and not _is_single(weights):
            weights = listed_numbers(weights, "weights")
            p = [cast(Real, p)] * len(weights) if _is_single(p) else p
        self._p = tuple(map(_probability, listed_numbers(p, "p")))
        if not self._p:
            raise InputError("p is empty: give one success probability for each agent")
        self._weights = None if weights is None else read_weights(weights, len(self._p))

    @property
    def p(self) -> tuple[Fraction, ...]:
        """The exact success probabilities."""
        return self._p

    @property
    def weights(self) -> tuple[Fraction, ...]:
        """The exact weights."""
        return self._weights or (_ONE,) * len(self._p)

    @property
    def size(self) -> int:
        """The number of agents."""
        return len(self._p)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Network):
            return NotImplemented
        return (self.p, self.weights) == (other.p, other.weights)

    def __hash__(self) -> int:
        return hash((self.p, self.weights))

    def __repr__(self) -> str:
        weights = f", weights={list(map(text, self._weights))}" if self._weights else ""
        return f"Network({list(map(text, self._p))}{weights})"

    def __str__(self) -> str:
        if self.size > _SHOWN_AGENTS:
            return f"{self.size} agents"
        shown = f"p=({', '.join(map(text, self.p))})"
        if any(weight != 1 for weight in self.weights):
            shown += f", weights=({', '.join(map(text, self.weights))})"
        return shown


NetworkLike: TypeAlias = Network | Iterable[Real]


def read_network(p: NetworkLike, weights: PerAgent | None) -> Network:
    """Return the network that a function's arguments describe."""
    if not isinstance(p, Network):
        return Network(p, weights=weights)
    if weights is None:
        return p
    if p._weights is not None:  # noqa: SLF001
        raise InputError("weights are given twice, in the Network and beside it; keep one")
    return Network(p.p, weights=weights)


def read_weights(weights: PerAgent | None, agents: int) -> tuple[Fraction, ...]:
    """Validate users' weights; None means 1 for every agent."""
    if weights is None:
        return (_ONE,) * agents
    if _is_single(weights):
        return (_weight(weights),) * agents
    values = tuple(map(_weight, listed_numbers(weights, "weights")))
    if len(values) != agents:
        raise InputError(f"got {len(values)} weights for {agents} agents: give one for each agent")
    return values


def read_agent(network: Network, value: Any) -> int:
    """Validate an agent's number."""
    agent = whole(value, "agent", least=0)
    if agent >= network.size:
        raise InputError(f"agent must be 0 to {network.size - 1} (from 0), not {value!r}")
    return agent


def _is_single(value: Any) -> bool:
    if type(value) is tuple:  # the usual case, and far quicker to tell
        return False
    is_many = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
    return isinstance(value, str) or not is_many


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


def _weight(value: Any) -> Fraction:
    weight = exact(value, "a weight")
    top, bottom = weight.as_integer_ratio()
    if not (top * _RANGE >= bottom and top <= _RANGE * bottom):
        raise InputError(f"a weight must be positive, from 1e-100 to 1e100, not {value}")
    return weight
