"""A fixed schedule of L slots. Given the slot within the period, the agents are independent.

An agent has the places 0 … c − 1 in the period, and g_i slots lead from place i to the next. Its
age is the slots since its last place i, plus the slots R_i from its last success to that place:

    R_i = 0 with the probability p, and else R_i = g_(i−1) + R_(i−1).
"""

import bisect
import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._model.network import Network
from aoi_fast._model.policies.open_loop import Schedule
from aoi_fast._numerics.arithmetic import FLOAT_DEPTH, decay_rate
from aoi_fast._numerics.decimals import Numbers
from aoi_fast._numerics.interval_arithmetic import power

from .law import (
    MARGINAL_DEPTH,
    Component,
    JointLaw,
    Law,
    link_in,
    powers,
    require_products,
    sum_moment,
    survival,
)

_KEPT_RETURNS = 512  # enough for the covariance matrix of 200 agents


@functools.lru_cache(maxsize=256)
def _power_sums(count: int, order: int) -> list[int]:
    """Return Σ j^k over j = 1 … count, for k = 0 … order, by telescoping (j + 1)^(k + 1)."""
    sums: list[int] = []
    for k in range(order + 1):
        lower = sum(math.comb(k + 1, j) * sums[j] for j in range(k))
        sums.append(((count + 1) ** (k + 1) - 1 - lower) // (k + 1))
    return sums


def _polynomial(coefficients: Iterable[Any], x: Any) -> Any:
    """Evaluate by Horner's rule, from the highest power down."""
    return functools.reduce(lambda total, coefficient: total * x + coefficient, coefficients, 0)


def always(network: Network) -> Schedule:
    """Return the schedule that serves every agent in every slot."""
    return Schedule((tuple(range(network.size)),))


class PeriodicLaw(Law):
    """What follows from the agents' places and the moments of the R_i, on any kind of link."""

    def __init__(self, network: Network, schedule: Schedule) -> None:
        super().__init__(network)
        self._period = len(schedule.slots)
        self._places = schedule.places  # by agent, the slots of the period that serve it
        self._returns = functools.lru_cache(_KEPT_RETURNS)(self._return_moments)

    def _gaps(self, agent: int) -> list[int]:
        places = self._places[agent]
        return [b - a for a, b in itertools.pairwise([*places, places[0] + self._period])]

    def _places_before(self, agent: int, slots: Any) -> Any:
        """Count the agent's places from slot 0 up to, but without, each of these slots."""
        places = self._places[agent]
        return slots // self._period * len(places) + np.searchsorted(places, slots % self._period)

    def _tries(self, agent: int, slots: Any, age: int) -> tuple[int, Any]:
        """Count the places within `age` slots before each slot: in whole periods, and the others.

        The first count may be beyond NumPy's integers.
        """
        periods, rest = divmod(age, self._period)
        recent = self._places_before(agent, slots) - self._places_before(agent, slots - rest)
        return periods * len(self._places[agent]), recent

    @abstractmethod
    def _return_moments(self, agent: int, order: int, numbers: Numbers) -> list[list[Any]]:
        """Return E[R_i^k] at [place i][k], for k = 0 … order."""

    def moment(self, agent: int, order: int, numbers: Numbers) -> Any:
        """Sum E[(R_i + j)^order] over each place i, and the slots j = 1 … g_i after it."""
        places = zip(self._returns(agent, order, numbers), self._gaps(agent), strict=True)
        total = sum(sum_moment(back, _power_sums(gap, order), order) for back, gap in places)
        return total / self._period

    def share(self, agent: int, numbers: Numbers) -> Any:
        return numbers.ratio(len(self._places[agent]), self._period)

    def joint_moment(self, orders: dict[int, int], numbers: Numbers) -> Any:
        require_products(self._period * sum(order + 2 for order in orders.values()))

        def given(slot: int, agent: int, order: int) -> Any:
            last = bisect.bisect_left(self._places[agent], slot) - 1
            since = (slot - 1 - self._places[agent][last]) % self._period + 1
            back = self._returns(agent, order, numbers)[last]
            return sum_moment(back, powers(since, order), order)

        slots = range(self._period)
        total = sum(math.prod(given(slot, *pair) for pair in orders.items()) for slot in slots)
        return total / self._period


class CyclicLaw(PeriodicLaw, JointLaw):
    """Plain links under a fixed schedule, which includes a channel for each agent."""

    def __init__(self, network: Network, schedule: Schedule) -> None:
        super().__init__(network, schedule)
        self.tail_period = self._period

    # One agent

    def _return_moments(self, agent: int, order: int, numbers: Numbers) -> list[list[Any]]:
        """Return E[R_i^k] at [place i][k], for k = 0 … order.

        E[R_(i+1)^k] = p̄·(E[R_i^k] + b_i), where b_i has the lower moments of (g_i + R_i)^k. Once
        around the period that gives E[R_0^k] = Σ p̄^(c − i)·b_i/(1 − p̄^c).
        """
        gaps = self._gaps(agent)
        require_products(len(gaps) * order**2)
        success, failure = link_in(numbers, self.network.p[agent])
        some_success = success * _polynomial([1] * len(gaps), failure)  # 1 − p̄^c
        moments = [[numbers.one] for _ in gaps]
        for k in range(1, order + 1):
            lower = [
                sum_moment([*known, 0], powers(gap, k), k)
                for known, gap in zip(moments, gaps, strict=True)
            ]
            value = failure * _polynomial(lower, failure) / some_success
            for known, term in zip(moments, lower, strict=True):
                known.append(value)
                value = failure * (value + term)
        return moments

    def means(self, numbers: Numbers) -> list[Any]:
        means = []
        for agent, p in enumerate(self.network.p):
            if len(self._places[agent]) > 1:
                means.append(self.moment(agent, 1, numbers))
            else:  # L/p − (L − 1)/2, in integers, as a thousand agents may take turns
                top, bottom = p.as_integer_ratio()
                means.append(numbers.ratio((2 * bottom - top) * self._period + top, 2 * top))
        return means

    def tail(self, agent: int, age: int, numbers: Numbers) -> Any:
        """All tries within the last `age` slots have failed: average p̄^tries over the period."""
        failure = numbers.exactly(1 - self.network.p[agent])
        whole, recent = self._tries(agent, np.arange(self._period), age)
        fewest = int(recent.min())
        slots_by_tries = np.bincount(recent - fewest).tolist()
        average = _polynomial(reversed(slots_by_tries), failure) / self._period
        return power(failure, whole + fewest) * average

    def reach(self, agent: int) -> int:
        tries = int(MARGINAL_DEPTH / decay_rate(self.network.p[agent])) + 1
        return -(-tries // len(self._places[agent])) * self._period

    def marginal(self, agent: int, size: int) -> Array:
        """P(a = k) = p/L·Σ_i p̄^(the tries in the k − 1 slots after place i).

        That is summed for k ≤ L, and each later period has c more tries.
        """
        p = self.network.p[agent]
        rate = decay_rate(p)
        places = np.array(self._places[agent])
        count = len(places)
        two_periods = np.append(places, places + self._period)
        masses = np.zeros(self._period)
        fewer = np.zeros(self._period, np.int64)  # at [k − 1]: the places i with fewer tries
        for tries in range(min(count, int(FLOAT_DEPTH / rate) + 1)):
            to_next_try = two_periods[tries + 1 : tries + 1 + count] - places
            passed = np.bincount(to_next_try, minlength=self._period)[: self._period].cumsum()
            at_most = count - passed
            masses += (at_most - fewer) * survival(rate, np.array(tries))
            fewer = at_most
        periods = survival(rate, count * np.arange(-(-size // self._period)))
        return np.outer(periods, masses[:size] * float(p / self._period)).ravel()[:size]

    # All agents

    def state(self, ages: tuple[int, ...], numbers: Numbers) -> Any:
        # Each agent was served when it last succeeded, which leaves few slots to be in.
        slots = set.intersection(
            *({(at + age) % self._period for at in self._places[k]} for k, age in enumerate(ages))
        )
        require_products(len(slots) * len(ages))
        links = [link_in(numbers, p) for p in self.network.p]

        def given(slot: int, agent: int) -> Any:
            whole, recent = self._tries(agent, slot, ages[agent] - 1)
            return links[agent].success * power(links[agent].failure, whole + int(recent))

        terms = (math.prod(given(slot, k) for k in range(len(ages))) for slot in sorted(slots))
        return sum(terms, numbers.zero) / self._period

    def components(self) -> Iterator[Component]:
        """There is one for each slot of the period, and it counts each agent's failures."""

        def ages(slot: int, failures: list[Array]) -> list[Array]:
            found = []
            for agent, count in enumerate(failures):
                places = np.array(self._places[agent])
                last_success = self._places_before(agent, slot) - 1 - count
                periods, place = np.divmod(last_success, len(places))
                found.append(slot - places[place] - periods * self._period)
            return found

        def counts(slot: int, ages: Sequence[Array]) -> list[Array]:
            found = []
            for agent, age in enumerate(ages):
                before = functools.partial(self._places_before, agent)
                then = before(slot - age + 1)
                was_served = then > before(slot - age)
                found.append(np.where(was_served, before(slot) - then, -1))
            return found

        log_mass = sum(map(math.log, self.network.p)) - math.log(self._period)
        rates = list(map(decay_rate, self.network.p))
        for slot in range(self._period):
            yield Component(
                log_mass, rates, functools.partial(ages, slot), functools.partial(counts, slot)
            )
