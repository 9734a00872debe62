"""What a closed form has to offer. docs/closed-forms.md derives the formulas.

Between two of its successes an agent waits a cycle C, and P(a = k) = P(C ≥ k)/E[C]. Each formula
takes its `Numbers`: intervals for proofs and single answers, decimals for the means of many agents.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array
from aoi_fast._engines.questions import Moment, Question, Share, State, Tail, oldest_age
from aoi_fast._model.costs.growth import Growth
from aoi_fast._model.network import Network
from aoi_fast._numerics.arithmetic import FASTEST_RATE
from aoi_fast._numerics.decimals import Numbers
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, is_narrow

MAX_PRODUCTS = 10**7  # of intervals, which is a few minutes
MARGINAL_DEPTH = 40  # a marginal ends where about exp(-this) of its mass is left
_SPARE_BITS = 64
_NOT_JOINT = "in this model only the questions about one agent can be certified under this policy"


class Component(NamedTuple):
    """States with the mass exp(log_mass − Σ rate·count), for all counts from 0 on.

    `ages` turns one array of counts for each rate into one array of ages for each agent.
    """

    log_mass: float
    rates: list[float]
    ages: Callable[[list[Array]], list[Array]]
    most: float = math.inf  # a count stays below this


class Law(ABC):
    """Each agent's own distribution."""

    def __init__(self, network: Network) -> None:
        self.network = network

    @abstractmethod
    def means(self, numbers: Numbers) -> list[Any]:
        """Return all mean ages, without subtracting any rounded number."""

    @abstractmethod
    def moment(self, agent: int, order: int, numbers: Numbers) -> Any: ...

    @abstractmethod
    def tail(self, agent: int, age: int, numbers: IntervalArithmetic) -> Any: ...

    @abstractmethod
    def share(self, agent: int, numbers: Numbers) -> Any: ...

    @abstractmethod
    def reach(self, agent: int) -> int:
        """Return an age past which about exp(-MARGINAL_DEPTH) of the mass is left, or less."""

    @abstractmethod
    def marginal(self, agent: int, size: int) -> Array: ...

    def peak_age(self, agent: int, numbers: Numbers) -> Any:
        """Where a success removes all of the age, the mean of that is 1."""
        return 1 / (numbers.exactly(self.network.p[agent]) * self.share(agent, numbers))

    def joint_moment(self, orders: dict[int, int], numbers: Numbers) -> Any:
        raise LimitError(_NOT_JOINT)

    def state(self, ages: tuple[int, ...], numbers: Numbers) -> Any:
        raise LimitError(_NOT_JOINT)

    def representative(self, agent: int) -> int:
        """Return the first of the agents that are known to have the same distribution."""
        return agent

    def periodic_tail(self, agent: int, numbers: Numbers) -> tuple[int, Any] | None:
        """Return L and f, if L more slots always lower an agent's tail by the factor f."""
        return None

    def cost(self, agent: int, growth: Growth, numbers: IntervalArithmetic) -> Any:
        """Return Σ Δ(r)·P(a > r), for each remainder of r in a periodic tail."""
        period, decay = cast(tuple[int, Any], self.periodic_tail(agent, numbers))
        require_products(period * (period / 100 + 1000), numbers.bits)
        return sum(
            self.value(Tail(agent, start), numbers)
            * growth.discounted(decay, start, numbers, period)
            for start in range(period)
        )

    def quick_tail(self, agent: int, age: int) -> Any:
        """Return a tail without a proof, where that saves much time; else None."""
        return None

    def value(self, question: Question, numbers: Any) -> Any:
        match question:
            case Share(agent):
                return self.share(agent, numbers)
            case Tail(agent, age):
                return self.tail(agent, age, numbers) if age else numbers.one
            case State(ages):
                return self.state(ages, numbers)
            case Moment(orders):
                return self.product({k: order for k, order in enumerate(orders) if order}, numbers)

    def product(self, orders: dict[int, int], numbers: Numbers) -> Any:
        """Return E[Π a_i^k_i], given the positive orders."""
        if len(orders) > 1:
            return self.joint_moment(orders, numbers)
        return self.moment(*next(iter(orders.items())), numbers) if orders else numbers.one

    def enclose(self, question: Question, bits: int) -> Any:
        return narrow(partial(self.value, question), bits, oldest_age(question).bit_length())


class JointLaw(Law):
    """The joint distribution of all ages."""

    @abstractmethod
    def joint_moment(self, orders: dict[int, int], numbers: Numbers) -> Any:
        """Return E[Π a_i^k_i], given the positive orders of two or more agents."""

    @abstractmethod
    def state(self, ages: tuple[int, ...], numbers: Numbers) -> Any: ...

    @abstractmethod
    def probabilities(self, ages: Sequence[Array]) -> Array:
        """Return `state` in floats, for arrays of ages that broadcast."""

    @abstractmethod
    def components(self) -> Iterator[Component]:
        """Yield all states."""


def narrow(formula: Callable[[IntervalArithmetic], Any], bits: int, spare: int = 0) -> Any:
    """Return an interval of relative width 2^-bits, with more bits while some cancel."""
    working = bits + spare + _SPARE_BITS
    while not is_narrow(found := formula(IntervalArithmetic.with_bits(working)), bits):
        working *= 2
        require_products(1000, working)
    return found


def require_products(count: float, bits: int = 0) -> None:
    """Refuse a formula that would take too long."""
    count *= 1 + (bits / 3400) ** 1.6
    if count > MAX_PRODUCTS:
        raise LimitError(
            f"this question would need {min(count, 1e300):.1e} products, and the limit is "
            f"{MAX_PRODUCTS:.0e}; ask about fewer agents or a lower order, or simulate"
        )


def sum_moment(first: Sequence[Any], second: Sequence[Any], order: int) -> Any:
    """Return E[(A + B)^order], from the moments of independent A and B."""
    return sum(first[k] * second[order - k] * math.comb(order, k) for k in range(order + 1))


def geometric_moments(success: Any, failure: Any, order: int) -> list[Any]:
    """Return E[G^k] for k = 0 … order. G is 1, or after a failure 1 more than a fresh one."""
    moments = [1 + 0 * success]
    for k in range(1, order + 1):
        shifted = sum(moments[j] * math.comb(k, j) for j in range(k))
        moments.append(1 + failure / success * shifted)
    return moments


def survival(rate: Any, failures: Array) -> Array:
    """Return exp(-rate·failures), and 0 for a negative count."""
    return np.exp(-np.minimum(rate, FASTEST_RATE) * np.maximum(failures, 0)) * (failures >= 0)


def require_small(network: Network, most: int) -> None:
    """Refuse a joint question about too many agents."""
    if network.size > most:
        raise LimitError(
            f"this joint question is answered for up to {most} agents under this policy, not for "
            f"{network.size}; ask about one agent at a time, or use simulate"
        )
