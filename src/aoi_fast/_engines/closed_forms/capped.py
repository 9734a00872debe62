"""One agent under a fixed truncation: a geometric age G, given that it is at most the cap n.

    E[f(a)] = (E[f(G)] − p̄^n·E[f(n + G)])/(1 − p̄^n)

That subtracts, so even the decimal answers come from intervals.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._engines.questions import Moment
from aoi_fast._model.network import Network
from aoi_fast._model.policies.open_loop import Schedule
from aoi_fast._model.policies.rule import NEVER
from aoi_fast._numerics.arithmetic import decay_rate
from aoi_fast._numerics.decimals import Numbers
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, ends

from .cyclic import CyclicLaw
from .law import Component, link_in, powers, sum_moment


class CappedLaw(CyclicLaw):
    """The schedule that always serves the agent, less the mass past the cap."""

    def __init__(self, network: Network, cap: int) -> None:
        super().__init__(network, Schedule(((0,),)))
        self._cap = cap
        self.tail_period = 0

    def _past(self, numbers: Numbers) -> Any:
        return super().tail(0, self._cap, numbers)

    def means(self, numbers: Numbers) -> list[Any]:
        return [self.moment(0, 1, numbers)]

    def peak_age(self, agent: int, numbers: Numbers) -> Any:
        return self.moment(0, 1, numbers)

    def moment(self, agent: int, order: int, numbers: Numbers) -> Any:
        if self._cap == 1:
            return numbers.one
        if not isinstance(numbers, IntervalArithmetic):
            return numbers.exactly(ends(self.enclose(Moment((order,)), numbers.bits))[1])
        moments = link_in(numbers, self.network.p[0]).moments(order)
        beyond = sum_moment(moments, powers(self._cap, order), order)
        past = self._past(numbers)
        return (moments[order] - past * beyond) / (1 - past)

    def tail(self, agent: int, age: int, numbers: Numbers) -> Any:
        if age >= self._cap:
            return numbers.zero
        past = self._past(numbers)
        return (super().tail(0, age, numbers) - past) / (1 - past)

    def state(self, ages: tuple[int, ...], numbers: Numbers) -> Any:
        if ages[0] > self._cap:
            return numbers.zero
        return super().state(ages, numbers) / (1 - self._past(numbers))

    def reach(self, agent: int) -> int:
        return self._cap

    def marginal(self, agent: int, size: int) -> Array:
        return self.probabilities([np.arange(1, size + 1)])

    def probabilities(self, ages: Sequence[Array]) -> Array:
        return np.where(ages[0] <= min(self._cap, NEVER), super().probabilities(ages), 0)

    def components(self) -> Iterator[Component]:
        (whole,) = super().components()
        cap = float(min(self._cap, 1e300))
        kept = -math.expm1(-cap * decay_rate(self.network.p[0]))
        yield whole._replace(log_mass=whole.log_mass - math.log(kept), most=cap)
