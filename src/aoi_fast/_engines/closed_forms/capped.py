"""One agent under a fixed truncation: a geometric age, given that it is at most the cap."""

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
from aoi_fast._numerics.interval_arithmetic import ends, power

from .cyclic import CyclicLaw
from .law import Component, geometric_moments, sum_moment

_MEAN_BITS = 400


class CappedLaw(CyclicLaw):
    """The mass past the cap, p̄^cap, is taken away. That subtracts, so it needs intervals."""

    def __init__(self, network: Network, cap: int) -> None:
        super().__init__(network, Schedule(((0,),)))
        self._cap, self._kept = cap, -math.expm1(-min(cap, 10**300) * decay_rate(network.p[0]))

    def _past(self, numbers: Numbers) -> Any:
        return power(self._link(0, numbers)[1], self._cap)

    def means(self, numbers: Numbers) -> list[Any]:
        return [numbers.exactly(ends(self.enclose(Moment((1,)), _MEAN_BITS))[1])]

    def moment(self, agent: int, order: int, numbers: Numbers) -> Any:
        if self._cap == 1:
            return numbers.one
        moments, past = geometric_moments(*self._link(0, numbers), order), self._past(numbers)
        beyond = sum_moment(moments, [self._cap**k for k in range(order + 1)], order)
        return (moments[order] - past * beyond) / (1 - past)

    def tail(self, agent: int, age: int, numbers: Numbers) -> Any:
        if age >= self._cap:
            return numbers.zero
        return (super().tail(0, age, numbers) - self._past(numbers)) / (1 - self._past(numbers))

    def state(self, ages: tuple[int, ...], numbers: Numbers) -> Any:
        inside = super().state(ages, numbers) if ages[0] <= self._cap else numbers.zero
        return inside / (1 - self._past(numbers))

    def periodic_tail(self, agent: int, numbers: Numbers) -> None:
        return None

    def reach(self, agent: int) -> int:
        return self._cap

    def marginal(self, agent: int, size: int) -> Array:
        return self.probabilities([np.arange(1, size + 1)])

    def probabilities(self, ages: Sequence[Array]) -> Array:
        return super().probabilities(ages) * (ages[0] <= min(self._cap, NEVER)) / self._kept

    def components(self) -> Iterator[Component]:
        (whole,) = super().components()
        yield whole._replace(
            log_mass=whole.log_mass - math.log(self._kept), most=min(self._cap, 1e300)
        )
