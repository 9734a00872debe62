"""Oldest first: the agents take turns, each for a geometric number G of slots.

A cycle T = Σ G renews every age, so all agents have one distribution. In the turn of the agent in
place j, the one before it is the youngest, and each age is the next agent's plus that agent's G.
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

from .law import (
    MARGINAL_DEPTH,
    Component,
    JointLaw,
    geometric_moments,
    require_products,
    sum_moment,
    survival,
)
from .overshoot import Overshoot


class Turns(NamedTuple):
    """For each place: the link, and E[G]. `cycle` is E[T]."""

    success: list[Any]
    failure: list[Any]
    slots: list[Any]
    cycle: Any


class OldestFirstLaw(JointLaw):
    """The ages if the agents take turns in a given order."""

    def __init__(self, network: Network, order: list[int]) -> None:
        super().__init__(network)
        self._order, self._p = order, [network.p[agent] for agent in order]
        self._place = {agent: place for place, agent in enumerate(order)}
        self._turns = functools.lru_cache(8)(self._turns_in)
        self._running = functools.lru_cache(2)(self._running_sums)

    @functools.cached_property
    def _overshoot(self) -> Overshoot:
        return Overshoot(self._p)

    @functools.cached_property
    def _cycle(self) -> float:
        return math.fsum(1 / float(p) for p in self._p)

    def _turns_in(self, numbers: Numbers) -> Turns:
        ratios = [p.as_integer_ratio() for p in self._p]
        success = [numbers.ratio(top, bottom) for top, bottom in ratios]
        failure = [numbers.ratio(bottom - top, bottom) for top, bottom in ratios]
        slots = [1 / link for link in success]
        return Turns(success, failure, slots, sum(slots))

    def representative(self, agent: int) -> int:
        return 0

    def means(self, numbers: Numbers) -> list[Any]:
        """Return (E[T²]/E[T] + 1)/2."""
        _, failure, slots, cycle = self._turns(numbers)
        variance = sum(miss * mean * mean for miss, mean in zip(failure, slots, strict=True))
        return [(cycle + variance / cycle + 1) / 2] * len(slots)

    def moment(self, agent: int, order: int, numbers: Numbers) -> Any:
        """The last agent's age is the sum of the G up to the one whose turn it is."""
        require_products(len(self._p) * order**2)
        turns, total = self._turns(numbers), numbers.zero
        moments = [numbers.one] + [numbers.zero] * order
        for success, failure, slots in zip(*turns[:3], strict=True):
            own = geometric_moments(success, failure, order)
            moments = [sum_moment(moments, own, k) for k in range(order + 1)]
            total += slots * moments[order]
        return total / turns.cycle

    def tail(self, agent: int, age: int, numbers: IntervalArithmetic) -> Any:
        return self._overshoot.by_residues(age, numbers) / self._turns(numbers).cycle

    def quick_tail(self, agent: int, age: int) -> Any:
        found = self._overshoot.by_slots(age)
        return None if found is None else found / self._cycle

    def share(self, agent: int, numbers: Numbers) -> Any:
        turns = self._turns(numbers)
        return turns.slots[self._place[agent]] / turns.cycle

    def _running_sums(self, numbers: Numbers) -> list[list[Any]]:
        """Return the running sums of E[G] and of Var G, over two cycles."""
        _, failure, slots, _ = self._turns(numbers)
        variances = [miss * mean * mean for miss, mean in zip(failure, slots, strict=True)]
        return [
            [*itertools.accumulate(2 * terms, initial=numbers.zero)] for terms in (slots, variances)
        ]

    def _mixed_moment(self, places: list[int], numbers: Numbers) -> Any:
        """Return E[a·b] in few steps. Both ages sum the G up to the turn, from their own places."""
        (means, variances), turns, count = (
            self._running(numbers),
            self._turns(numbers),
            len(self._p),
        )
        total = numbers.zero
        for served, slots in enumerate(turns.slots):
            end = served + count + 1
            early, late = sorted(end - ((served - place) % count or count) for place in places)
            both = (means[end] - means[early]) * (means[end] - means[late])
            total += (both + variances[end] - variances[late]) * slots
        return total / turns.cycle

    def joint_moment(self, orders: dict[int, int], numbers: Numbers) -> Any:
        degree, count, turns = sum(orders.values()), len(self._p), self._turns(numbers)
        if degree == 2:
            return self._mixed_moment([self._place[agent] for agent in orders], numbers)
        require_products((count * (degree + 1)) ** 2)
        moments = [geometric_moments(*link, degree) for link in zip(*turns[:2], strict=True)]

        def in_turn(served: int) -> Any:
            """Average from the oldest agent to the youngest, one G at a time."""
            coefficients: list[Any] = [1]  # of a polynomial in the age of the agent reached
            for place in range(served - count, served):
                shifted = [0] * orders.get(self._order[place], 0) + coefficients
                turn = moments[(place + 1) % count]
                coefficients = [
                    sum(turn[k - j] * shifted[k] * math.comb(k, j) for k in range(j, len(shifted)))
                    for j in range(len(shifted))
                ]
            return coefficients[0]

        return sum(slots * in_turn(j) for j, slots in enumerate(turns.slots)) / turns.cycle

    def _failures(self, served: int, ages: Sequence[Any]) -> list[Any]:
        """Return the failures in each place's last turn; a negative count marks no state."""
        own = [ages[agent] for agent in self._order]
        return [own[j - 1] - 1 - (0 if j == served else own[j]) for j in range(len(own))]

    def state(self, ages: tuple[int, ...], numbers: Numbers) -> Any:
        served, turns = self._place[ages.index(max(ages))], self._turns(numbers)
        counts = self._failures(served, ages)
        if min(counts) < 0:
            return numbers.zero
        failed = math.prod(map(power, turns.failure, counts))
        return failed * math.prod(turns.success) * turns.slots[served] / turns.cycle

    def reach(self, agent: int) -> int:
        spread = MARGINAL_DEPTH + math.sqrt(2 * MARGINAL_DEPTH * len(self._p))
        return math.ceil(self._cycle + spread / decay_rate(min(self._p)))

    def marginal(self, agent: int, size: int) -> Array:
        return self._overshoot.survivors(size) / self._cycle

    def probabilities(self, ages: Sequence[Array]) -> Array:
        total: Any = 0
        for served, (log_mass, rates, *_) in enumerate(self.components()):
            waits = map(survival, rates, self._failures(served, ages))
            total += math.prod(waits, start=math.exp(log_mass))
        return total

    def components(self) -> Iterator[Component]:
        count = len(self._p)

        def ages(served: int, failures: list[Array]) -> list[Array]:
            sums = list(itertools.accumulate(failures[served - k] + 1 for k in range(count)))
            return [sums[(served - 1 - self._place[agent]) % count] for agent in range(count)]

        log_mass, rates = sum(map(math.log, self._p)), [*map(decay_rate, self._p)]
        for served, p in enumerate(self._p):
            yield Component(
                log_mass - math.log(p * self._cycle), rates, functools.partial(ages, served)
            )
