"""Independent draws. In each slot agent i succeeds with the probability r_i = μ_i·p_i.

So its age is geometric. Looking back in time, no agent of a set S succeeds in a slot with the
probability 1 − Σ r_i over S. From the youngest agent to the oldest, the gaps between the ages are
waits of that kind, for the set of the agents that are still to come.
"""

import functools
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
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
    FLOAT_DIGITS,
    MARGINAL_DEPTH,
    Component,
    JointLaw,
    Link,
    require_products,
    require_small,
    survival,
)

_MOST_ORDERED = 6  # agents whose n! orders are all listed


def _waits(order: Sequence[int], ages: Sequence[Any]) -> list[Any]:
    """Return the slots between the agents' successes, if this is their order from the youngest."""
    rising = [0, *(ages[agent] for agent in order)]
    return [older - age - 1 for age, older in itertools.pairwise(rising)]


class RandomizedLaw(JointLaw):
    """The ages under a randomized policy with one channel."""

    tail_period = 1

    def __init__(self, network: Network, draws: Draws) -> None:
        super().__init__(network)
        self._draws = draws
        self._chances = functools.lru_cache(8)(draws.chances)

    def _success(self, agent: int, numbers: Numbers) -> Any:
        return self._chances(numbers)[agent] * numbers.exactly(self.network.p[agent])

    def _any_of(self, agents: Collection[int], numbers: Numbers) -> Link:
        """Return the chances that one of these agents succeeds in a slot, and that none does."""
        network = self.network
        if len(agents) == network.size and min(network.p) == 1 and self._draws.never_idles:
            return Link(numbers.one, numbers.zero)  # an interval around 0 would never get narrow
        success = sum(self._success(agent, numbers) for agent in agents)
        return Link(success, 1 - success)

    def _rate(self, agents: Collection[int]) -> float:
        """Return the −log of the chance that none of these agents succeeds."""
        with (numbers := decimals(FLOAT_DIGITS)).in_use():
            return decay_rate(Fraction(self._any_of(agents, numbers).success))

    # One agent

    def means(self, numbers: Numbers) -> list[Any]:
        pairs = zip(self._chances(numbers), self.network.p, strict=True)
        return [1 / (chance * numbers.exactly(p)) for chance, p in pairs]

    def moment(self, agent: int, order: int, numbers: Numbers) -> Any:
        return self._any_of([agent], numbers).moments(order)[order]

    def tail(self, agent: int, age: int, numbers: Numbers) -> Any:
        return power(self._any_of([agent], numbers).failure, age)

    def share(self, agent: int, numbers: Numbers) -> Any:
        return self._chances(numbers)[agent]

    def reach(self, agent: int) -> int:
        return int(MARGINAL_DEPTH / self._rate([agent])) + 1

    def marginal(self, agent: int, size: int) -> Array:
        rate = self._rate([agent])
        return -math.expm1(-rate) * survival(rate, np.arange(size))

    # All agents

    def joint_moment(self, orders: dict[int, int], numbers: Numbers) -> Any:
        """An age is 1 + B·a for the age a of the slot before, where B is 0 after a success.

        Expanding Π (1 + B_i·a_i)^k_i gives the moment from those of lower orders and from itself.
        """
        require_products(math.prod((order + 1) * (order + 2) // 2 for order in orders.values()))

        def up_to(highest: Iterable[int]) -> list[tuple[int, ...]]:
            return list(itertools.product(*(range(k + 1) for k in highest)))

        zeros, *others = up_to(orders.values())
        carried = {zeros: numbers.one}  # E[Π (B_i·a_i)^j_i], by the j_i
        for own in others:
            success, failure = self._any_of(list(itertools.compress(orders, own)), numbers)
            lower = (carried[j] * math.prod(map(math.comb, own, j)) for j in up_to(own)[:-1])
            moment = sum(lower) / success
            carried[own] = moment * failure
        return moment

    def state(self, ages: tuple[int, ...], numbers: Numbers) -> Any:
        if len(set(ages)) < len(ages):
            return numbers.zero
        order = sorted(range(len(ages)), key=ages.__getitem__)
        total = numbers.one
        silent = self._any_of(order, numbers).failure  # of the agents that are still to come
        for agent, wait in zip(order, _waits(order, ages), strict=True):
            success = self._success(agent, numbers)
            total *= success * power(silent, wait)
            silent += success
        return total

    def components(self) -> Iterator[Component]:
        """There is one for each order of the ages, and it counts the waits between them."""
        require_small(self.network, _MOST_ORDERED)

        def ages(order: tuple[int, ...], waits: list[Array]) -> list[Array]:
            rising = list(itertools.accumulate(wait + 1 for wait in waits))
            return [rising[order.index(agent)] for agent in range(len(order))]

        agents = range(self.network.size)
        rate_of = functools.cache(self._rate)
        log_mass = sum(math.log(-math.expm1(-self._rate([agent]))) for agent in agents)
        for order in itertools.permutations(agents):
            rates = [rate_of(frozenset(order[place:])) for place in agents]
            yield Component(
                log_mass, rates, functools.partial(ages, order), functools.partial(_waits, order)
            )
