"""A fixed schedule of L slots. Given the slot within the period, the agents are independent.

An agent has the places 0 … c − 1 in the period, and g_i slots lead from place i to the next. Its
age is the slots since its last place i, plus the slots R_i from its last success to that place:

    R_i = 0 with the probability p, and else R_i = g_(i−1) + R_(i−1).
"""

import bisect
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._model.network import Network
from aoi_fast._model.policies.open_loop import Schedule
from aoi_fast._numerics.arithmetic import FLOAT_DEPTH, decay_rate
from aoi_fast._numerics.decimals import Numbers
from aoi_fast._numerics.interval_arithmetic import power

from .law import MARGINAL_DEPTH, Component, JointLaw, require_products, sum_moment, survival

_KEPT_RETURNS = 512


@functools.lru_cache(maxsize=256)
def _power_sums(count: int, order: int) -> list[int]:
    """Return Σ j^k over j = 1 … count, for k = 0 … order, by telescoping (j + 1)^(k + 1)."""
    sums: list[int] = []
    for k in range(order + 1):
        lower = sum(math.comb(k + 1, j) * sums[j] for j in range(k))
        sums.append(((count + 1) ** (k + 1) - 1 - lower) // (k + 1))
    return sums


def _powers(value: int, order: int) -> list[int]:
    return [value**k for k in range(order + 1)]


class CyclicLaw(JointLaw):
    """The ages under a fixed schedule, which includes a channel for each agent."""

    def __init__(self, network: Network, schedule: Schedule) -> None:
        super().__init__(network)
        self._period, self._places = len(schedule.slots), schedule.places
        self._returns = functools.lru_cache(_KEPT_RETURNS)(self._return_moments)

    def _gaps(self, agent: int) -> list[int]:
        places = self._places[agent]
        return [b - a for a, b in itertools.pairwise([*places, places[0] + self._period])]

    def _link(self, agent: int, numbers: Numbers) -> tuple[Any, Any]:
        p = self.network.p[agent]
        return numbers.exactly(p), numbers.exactly(1 - p)

    def _return_moments(self, agent: int, order: int, numbers: Numbers) -> list[list[Any]]:
        """Return E[R_i^k] for each place i and k = 0 … order."""
        gaps, (success, failure) = self._gaps(agent), self._link(agent, numbers)
        require_products(len(gaps) * order**2)
        # 1 − p̄^c = p·Σ p̄^j, which closes the recursion around the period.
        closing = success * functools.reduce(lambda total, _: total * failure + 1, gaps, 0)
        moments = [[numbers.one] for _ in gaps]
        for k in range(1, order + 1):
            added = [
                sum_moment([*known, 0], _powers(gap, k), k)
                for known, gap in zip(moments, gaps, strict=True)
            ]
            value = (
                functools.reduce(lambda total, term: (total + term) * failure, added, 0) / closing
            )
            for known, term in zip(moments, added, strict=True):
                known.append(value)
                value = (value + term) * failure
        return moments

    def means(self, numbers: Numbers) -> list[Any]:
        def mean(agent: int, p: Fraction) -> Any:
            if len(self._places[agent]) > 1:
                return self.moment(agent, 1, numbers)
            top, bottom = p.as_integer_ratio()  # L/p − (L − 1)/2
            return numbers.ratio((2 * bottom - top) * self._period + top, 2 * top)

        return list(itertools.starmap(mean, enumerate(self.network.p)))

    def moment(self, agent: int, order: int, numbers: Numbers) -> Any:
        places = zip(self._returns(agent, order, numbers), self._gaps(agent), strict=True)
        total = sum(sum_moment(back, _power_sums(gap, order), order) for back, gap in places)
        return total / self._period

    def _places_before(self, agent: int, slots: Any) -> Any:
        """Count the agent's places from slot 0 up to, but without, each of these slots."""
        places = self._places[agent]
        return slots // self._period * len(places) + np.searchsorted(places, slots % self._period)

    def _tries(self, agent: int, slot: int, age: int) -> int:
        """Count the agent's places within `age` slots before a slot, for an age of any size."""
        periods, rest = divmod(age, self._period)
        recent = self._places_before(agent, slot) - self._places_before(agent, slot - rest)
        return periods * len(self._places[agent]) + int(recent)

    def tail(self, agent: int, age: int, numbers: Numbers) -> Any:
        """All tries within the last `age` slots have failed."""
        failure, slots = self._link(agent, numbers)[1], np.arange(self._period)
        periods, rest = divmod(age, self._period)
        tries = self._places_before(agent, slots) - self._places_before(agent, slots - rest)
        counts = np.bincount(tries - tries.min()).tolist()[::-1]
        recent = functools.reduce(lambda total, count: total * failure + count, counts, 0)
        least = periods * len(self._places[agent]) + int(tries.min())
        return power(failure, least) * recent / self._period

    def periodic_tail(self, agent: int, numbers: Numbers) -> tuple[int, Any] | None:
        return self._period, power(self._link(agent, numbers)[1], len(self._places[agent]))

    def share(self, agent: int, numbers: Numbers) -> Any:
        return numbers.ratio(len(self._places[agent]), self._period)

    def joint_moment(self, orders: dict[int, int], numbers: Numbers) -> Any:
        require_products(self._period * sum(order + 2 for order in orders.values()))

        def given(slot: int, agent: int, order: int) -> Any:
            last = bisect.bisect_left(self._places[agent], slot) - 1
            since = (slot - 1 - self._places[agent][last]) % self._period + 1
            return sum_moment(
                self._returns(agent, order, numbers)[last], _powers(since, order), order
            )

        slots = range(self._period)
        return (
            sum(math.prod(given(t, *pair) for pair in orders.items()) for t in slots) / self._period
        )

    def state(self, ages: tuple[int, ...], numbers: Numbers) -> Any:
        # Each agent was served when it last succeeded, which leaves few slots to be in.
        slots = set.intersection(
            *({(at + age) % self._period for at in self._places[k]} for k, age in enumerate(ages))
        )
        require_products(len(slots) * len(ages))
        total, links = numbers.zero, [self._link(agent, numbers) for agent in range(len(ages))]
        for slot in sorted(slots):
            total += math.prod(
                success * power(failure, self._tries(agent, slot, ages[agent] - 1))
                for agent, (success, failure) in enumerate(links)
            )
        return total / self._period

    def reach(self, agent: int) -> int:
        tries = int(MARGINAL_DEPTH / decay_rate(self.network.p[agent])) + 1
        return -(-tries // len(self._places[agent])) * self._period

    def _given(self, agent: int, slot: int, ages: Array) -> Array:
        """Return the probabilities of an agent's ages in one slot of the period."""
        p, before = self.network.p[agent], functools.partial(self._places_before, agent)
        then = before(slot - ages + 1)
        return (
            float(p) * (then - before(slot - ages)) * survival(decay_rate(p), before(slot) - then)
        )

    def marginal(self, agent: int, size: int) -> Array:
        """From a success in place i on, the mass falls by p̄ at each place; sum that over i."""
        p, places = self.network.p[agent], np.array(self._places[agent])
        rate, period = decay_rate(p), np.zeros(self._period)
        later, passed = np.append(places, places + self._period), np.zeros(self._period, np.int64)
        for tries in range(min(len(places), int(FLOAT_DEPTH / rate) + 1)):
            waits = later[tries + 1 : tries + 1 + len(places)] - places
            lasting = (
                len(places) - np.bincount(waits, minlength=self._period)[: self._period].cumsum()
            )
            period += (lasting - passed) * survival(rate, np.array(tries))
            passed = lasting
        periods = survival(rate, len(places) * np.arange(-(-size // self._period)))
        return np.outer(periods, period[:size] * float(p / self._period)).ravel()[:size]

    def probabilities(self, ages: Sequence[Array]) -> Array:
        total: Any = 0
        for slot in range(self._period):
            total += math.prod(self._given(agent, slot, own) for agent, own in enumerate(ages))
        return total / self._period

    def components(self) -> Iterator[Component]:
        def ages(slot: int, failures: list[Array]) -> list[Array]:
            found = []
            for agent, count in enumerate(failures):
                places = np.array(self._places[agent])
                periods, place = np.divmod(
                    self._places_before(agent, slot) - 1 - count, len(places)
                )
                found.append(slot - places[place] - periods * self._period)
            return found

        links = self.network.p
        log_mass, rates = (
            sum(map(math.log, links)) - math.log(self._period),
            [*map(decay_rate, links)],
        )
        for slot in range(self._period):
            yield Component(log_mass, rates, functools.partial(ages, slot))
