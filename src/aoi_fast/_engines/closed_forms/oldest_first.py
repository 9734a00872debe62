"""Oldest first: the agents take turns, each for a geometric number G of slots.

A cycle T = Σ G renews every age, so all agents have one distribution. A slot lies in the turn of
place j with the probability E[G_j]/E[T], and that turn has then lasted a fresh G_j. The agent in
place j − 1 is the youngest, with that age, and each other age is the next agent's plus that
agent's G. Lists here go by the place in the cycle, and not by the agent.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from aoi_fast._base.jit import Array
from aoi_fast._model.network import Network
from aoi_fast._numerics.arithmetic import decay_rate
from aoi_fast._numerics.decimals import Numbers
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, power

from .law import MARGINAL_DEPTH, Component, JointLaw, Link, link_in, require_products, sum_moment
from .overshoot import Overshoot


class Turns(NamedTuple):
    """The turns in one kind of numbers."""

    means: list[Any]  # E[G] = 1/p
    variances: list[Any]  # Var G = p̄/p²
    cycle: Any  # E[T]

    def average(self, values: list[Any]) -> Any:
        """Average over the slots, given a value for each place's turn."""
        return sum(g * value for g, value in zip(self.means, values, strict=True)) / self.cycle


class OldestFirstLaw(JointLaw):
    """The ages if the agents take turns in a given order."""

    def __init__(self, network: Network, order: list[int]) -> None:
        super().__init__(network)
        self._order = order
        self._place = {agent: place for place, agent in enumerate(order)}
        self._p = [network.p[agent] for agent in order]
        self._turns = functools.lru_cache(8)(self._turns_in)
        self._links = functools.lru_cache(8)(self._links_in)
        self._running = functools.lru_cache(2)(self._running_sums)

    @functools.cached_property
    def _overshoot(self) -> Overshoot:
        return Overshoot(self._p)

    @functools.cached_property
    def _cycle(self) -> float:
        return math.fsum(1 / float(p) for p in self._p)

    def _turns_in(self, numbers: Numbers) -> Turns:
        ratios = [p.as_integer_ratio() for p in self._p]
        means = [numbers.ratio(bottom, top) for top, bottom in ratios]
        variances = [numbers.ratio((bottom - top) * bottom, top * top) for top, bottom in ratios]
        return Turns(means, variances, sum(means))

    def _links_in(self, numbers: Numbers) -> list[Link]:
        return [link_in(numbers, p) for p in self._p]

    # One agent

    def representative(self, agent: int) -> int:
        return 0

    def means(self, numbers: Numbers) -> list[Any]:
        """Return (E[T²]/E[T] + 1)/2."""
        turns = self._turns(numbers)
        return [(turns.cycle + sum(turns.variances) / turns.cycle + 1) / 2] * len(self._p)

    def moment(self, agent: int, order: int, numbers: Numbers) -> Any:
        """The last agent's age is the sum of the G up to the one whose turn it is."""
        require_products(len(self._p) * order**2)
        moments = [numbers.one] + [numbers.zero] * order  # of the sum so far
        in_turn = []
        for link in self._links(numbers):
            own = link.moments(order)
            moments = [sum_moment(moments, own, k) for k in range(order + 1)]
            in_turn.append(moments[order])
        return self._turns(numbers).average(in_turn)

    def tail(self, agent: int, age: int, numbers: IntervalArithmetic) -> Any:
        """Return E[max(T − age, 0)]/E[T]."""
        return self._overshoot.by_residues(age, numbers) / self._turns(numbers).cycle

    def quick_tail(self, agent: int, age: int) -> Any:
        found = self._overshoot.by_slots(age)
        return None if found is None else found / self._cycle

    def share(self, agent: int, numbers: Numbers) -> Any:
        turns = self._turns(numbers)
        return turns.means[self._place[agent]] / turns.cycle

    def reach(self, agent: int) -> int:
        """Go by Bernstein's inequality for T, as if all links were the weakest."""
        spread = MARGINAL_DEPTH + math.sqrt(2 * MARGINAL_DEPTH * len(self._p))
        return math.ceil(self._cycle + spread / decay_rate(min(self._p)))

    def marginal(self, agent: int, size: int) -> Array:
        return self._overshoot.survivors(size) / self._cycle

    # All agents

    def _running_sums(self, numbers: Numbers) -> list[list[Any]]:
        """Return the running sums of E[G] and of Var G, over two cycles."""
        turns = self._turns(numbers)
        return [
            list(itertools.accumulate(2 * terms, initial=numbers.zero))
            for terms in (turns.means, turns.variances)
        ]

    def _product_of_two(self, places: list[int], numbers: Numbers) -> Any:
        """Return E[a·b] in n steps, for a covariance matrix.

        Both ages sum the G from after their own places up to the turn. Their covariance is the
        variance of the shorter sum, which is a part of the longer one.
        """
        means, variances = self._running(numbers)
        count = len(self._p)
        in_turn = []
        for served in range(count):
            end = served + count + 1
            early, late = sorted(end - ((served - place) % count or count) for place in places)
            product = (means[end] - means[early]) * (means[end] - means[late])
            in_turn.append(product + variances[end] - variances[late])
        return self._turns(numbers).average(in_turn)

    def joint_moment(self, orders: dict[int, int], numbers: Numbers) -> Any:
        degree = sum(orders.values())
        if degree == 2:
            return self._product_of_two([self._place[agent] for agent in orders], numbers)
        count = len(self._p)
        require_products((count * (degree + 1)) ** 2)
        moments = [link.moments(degree) for link in self._links(numbers)]

        def in_turn(served: int) -> Any:
            """Go from the oldest agent to the youngest, with a polynomial in that agent's age.

            Each step multiplies it by a^k, puts in a = the next age + G, and averages over G.
            """
            coefficients: list[Any] = [1]
            for place in range(served - count, served):
                shifted = [0] * orders.get(self._order[place], 0) + coefficients
                turn = moments[(place + 1) % count]
                coefficients = [
                    sum(turn[k - j] * shifted[k] * math.comb(k, j) for k in range(j, len(shifted)))
                    for j in range(len(shifted))
                ]
            return coefficients[0]

        return self._turns(numbers).average(list(map(in_turn, range(count))))

    def _failures(self, served: int, ages: Sequence[Any]) -> list[Any]:
        """Return the failures in each place's last turn; a negative count marks no state."""
        own = [ages[agent] for agent in self._order]
        return [own[j - 1] - 1 - (0 if j == served else own[j]) for j in range(len(own))]

    def state(self, ages: tuple[int, ...], numbers: Numbers) -> Any:
        served = self._place[ages.index(max(ages))]
        counts = self._failures(served, ages)
        if min(counts) < 0:
            return numbers.zero
        lengths = math.prod(
            link.success * power(link.failure, count)
            for link, count in zip(self._links(numbers), counts, strict=True)
        )
        return lengths * self.share(self._order[served], numbers)

    def components(self) -> Iterator[Component]:
        """There is one for each place's turn, and it counts the failures in each last turn."""
        count = len(self._p)

        def ages(served: int, failures: list[Array]) -> list[Array]:
            sums = list(itertools.accumulate(failures[served - k] + 1 for k in range(count)))
            return [sums[(served - 1 - self._place[agent]) % count] for agent in range(count)]

        log_successes = sum(map(math.log, self._p))
        rates = list(map(decay_rate, self._p))
        for served, p in enumerate(self._p):
            yield Component(
                log_successes - math.log(p * self._cycle),
                rates,
                functools.partial(ages, served),
                functools.partial(self._failures, served),
            )
