"""Independent draws. In each slot agent i succeeds with the probability r_i = μ_i·p_i.

So its age is geometric. Looking back in time, no agent of a set S succeeds in a slot with the
probability 1 − Σ r_i over S, and the joint distribution is a product of such waits.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._model.network import Network
from aoi_fast._model.policies.open_loop import Draws
from aoi_fast._numerics.arithmetic import decay_rate
from aoi_fast._numerics.decimals import Numbers, decimals
from aoi_fast._numerics.interval_arithmetic import power

from .law import (
    MARGINAL_DEPTH,
    Component,
    JointLaw,
    geometric_moments,
    require_products,
    require_small,
    survival,
)

_FLOAT_DIGITS = 400  # so that 1 − r keeps the digits of the least r
_MOST_ORDERED = 6  # agents whose orders are all listed


class RandomizedLaw(JointLaw):
    """The ages under a randomized policy."""

    def __init__(self, network: Network, draws: Draws) -> None:
        super().__init__(network)
        self._draws, self._chances = draws, functools.lru_cache(8)(draws.chances)

    def _success(self, agent: int, numbers: Numbers) -> Any:
        return self._chances(numbers)[agent] * numbers.exactly(self.network.p[agent])

    def _none_of(self, agents: Iterable[int], numbers: Numbers) -> Any:
        """Return the chance that none of these succeeds in a slot; exactly, if that is 0."""
        agents = list(agents)
        if (
            len(agents) == self.network.size
            and min(self.network.p) == 1
            and self._draws.never_idles
        ):
            return numbers.zero
        return 1 - sum(self._success(agent, numbers) for agent in agents)

    def _rate(self, agents: Iterable[int]) -> float:
        """Return the −log of `_none_of`."""
        numbers = decimals(_FLOAT_DIGITS)
        with numbers.in_use():
            return decay_rate(1 - Fraction(self._none_of(agents, numbers)))

    def means(self, numbers: Numbers) -> list[Any]:
        return [1 / self._success(agent, numbers) for agent in range(self.network.size)]

    def moment(self, agent: int, order: int, numbers: Numbers) -> Any:
        link = self._success(agent, numbers), self._none_of([agent], numbers)
        return geometric_moments(*link, order)[order]

    def tail(self, agent: int, age: int, numbers: Numbers) -> Any:
        return power(self._none_of([agent], numbers), age)

    def periodic_tail(self, agent: int, numbers: Numbers) -> tuple[int, Any]:
        return 1, self._none_of([agent], numbers)

    def share(self, agent: int, numbers: Numbers) -> Any:
        return self._chances(numbers)[agent]

    def joint_moment(self, orders: dict[int, int], numbers: Numbers) -> Any:
        """Expand Π (1 + B_i·a_i)^k_i, where B_i marks that agent i has not just succeeded."""
        require_products(math.prod((order + 1) * (order + 2) // 2 for order in orders.values()))

        def below(powers: Iterable[int]) -> Iterator[tuple[int, ...]]:
            return itertools.product(*(range(k + 1) for k in powers))

        moment = numbers.one
        carried: dict[tuple[int, ...], Any] = {}  # E[Π (B_i·a_i)^j_i], by the j_i
        for powers in below(orders.values()):
            agents = list(itertools.compress(orders, powers))
            if agents:
                lower = list(below(powers))[:-1]
                terms = (carried[j] * math.prod(map(math.comb, powers, j)) for j in lower)
                moment = sum(terms) / sum(self._success(agent, numbers) for agent in agents)
            carried[powers] = moment * self._none_of(agents, numbers)
        return moment

    def state(self, ages: tuple[int, ...], numbers: Numbers) -> Any:
        if len(set(ages)) < len(ages):
            return numbers.zero
        order = sorted(range(len(ages)), key=ages.__getitem__)
        waits = (later - age - 1 for age, later in itertools.pairwise([0, *sorted(ages)]))
        total, silent = numbers.one, self._none_of(order, numbers)
        for agent, wait in zip(order, waits, strict=True):
            success = self._success(agent, numbers)
            total, silent = total * success * power(silent, wait), silent + success
        return total

    def reach(self, agent: int) -> int:
        return int(MARGINAL_DEPTH / self._rate([agent])) + 1

    def marginal(self, agent: int, size: int) -> Array:
        rate = self._rate([agent])
        return -math.expm1(-rate) * survival(rate, np.arange(size))

    def probabilities(self, ages: Sequence[Array]) -> Array:
        total: Any = 0
        for order, (log_mass, rates, *_) in zip(self._orders(), self.components(), strict=True):
            steps: Any = itertools.pairwise([0, *(ages[agent] for agent in order)])
            waits = map(survival, rates, (later - age - 1 for age, later in steps))
            total += math.prod(waits, start=math.exp(log_mass))
        return total

    def _orders(self) -> Iterator[tuple[int, ...]]:
        """Yield the orders of the agents, from the youngest to the oldest."""
        require_small(self.network, _MOST_ORDERED)
        return itertools.permutations(range(self.network.size))

    def components(self) -> Iterator[Component]:
        def ages(order: tuple[int, ...], waits: list[Array]) -> list[Array]:
            by_place = list(itertools.accumulate(wait + 1 for wait in waits))
            return [by_place[order.index(agent)] for agent in range(len(order))]

        rate_of = functools.cache(self._rate)
        log_mass = sum(math.log(-math.expm1(-rate_of((k,)))) for k in range(self.network.size))
        for order in self._orders():
            rates = [rate_of(frozenset(order[place:])) for place in range(len(order))]
            yield Component(log_mass, rates, functools.partial(ages, order))
