"""Three or more agents whose rule comes down to serving the oldest."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._base.memory import require_memory
from aoi_fast._engines.protocol import Engine, Job
from aoi_fast._engines.questions import Moment, Question
from aoi_fast._numerics.arithmetic import ROUNDING, SMALLEST_NORMAL, decay_rate, unbounded_floats
from aoi_fast._numerics.interval_arithmetic import binary_ends, ends

from .cycle import cycle_answer, mean_age

_DIGITS = 40  # enough for a covariance that cancels half of them
_DEPTH = 40  # a marginal ends where about exp(-this) of its mass is left


class OldestFirst(Engine):
    """Closed forms for all but `expect`, which needs the states and goes to `by_states`."""

    arithmetic = "mpmath"
    bound_is_proved = True
    error_bound = ROUNDING  # the exact total is rounded once

    def __init__(self, job: Job, by_states: Callable[[Job], Engine]) -> None:
        self._p, self._by_states = job.network.p, by_states
        self._mean, count = mean_age(self._p), len(self._p)
        spread = (_DEPTH + math.sqrt(2 * _DEPTH * count)) / decay_rate(min(self._p))
        self._oldest = math.ceil(sum(1 / p for p in self._p) + spread)
        super().__init__(job, float(self._mean * sum(job.network.weights)), self._oldest)

    def mean(self, agent: int) -> float:
        return float(self._mean)

    def covariance(self, first: int, second: int) -> float:
        orders = tuple((first == k) + (second == k) for k in range(len(self._p)))
        # The moments exceed a variance by at most the inverse of the rarest failure.
        rarest = min((1 - p for p in self._p if p < 1), default=Fraction(1))
        digits = _DIGITS + math.ceil(1 / rarest).bit_length()
        low, high = (
            end - self._mean**2 for end in ends(cycle_answer(self._p, Moment(orders), digits))
        )
        return 0.0 if low <= 0 <= high else float(high)

    def answer(self, question: Question) -> Any:
        upper = binary_ends(cycle_answer(self._p, question, _DIGITS // 2))[1]
        return unbounded_floats().mpf(upper)

    def marginal(self, agent: int, size: int | None) -> Array:
        """Return P(T ≥ age) / E[T], as a sum over whose turn it is at that age."""
        from scipy.signal import lfilter

        size = size or self._oldest
        require_memory(32 * size, self.job.memory, f"a marginal of {size:,} ages", "ask for fewer")
        begins, values = np.zeros(size), np.zeros(size)
        begins[0] = 1 / sum(1 / p for p in self._p)
        for p in self._p:
            turn = lfilter([1.0], [1.0, -float(1 - p)], begins)
            values += turn
            begins[0], begins[1:] = 0, float(p) * turn[:-1]
        values[values < SMALLEST_NORMAL] = 0
        return values

    def grid(self, shape: tuple[int, ...]) -> Array:
        cells = math.prod(shape)
        require_memory(24 * cells, self.job.memory, f"a grid of {cells:,} states", "ask for fewer")
        ages, values = np.ix_(*(np.arange(1, size + 1) for size in shape)), np.zeros(shape)
        cycle = sum(1 / p for p in self._p)
        for served, own in enumerate(self._p):
            mass: Any = float(1 / (own * cycle))
            for agent, p in enumerate(self._p):
                failures = ages[agent - 1] - 1 - (0 if agent == served else ages[agent])
                mass = mass * (float(p) * float(1 - p) ** np.maximum(failures, 0) * (failures >= 0))
            values += mass
        return values

    @functools.cached_property
    def _states(self) -> Engine:
        return self._by_states(self.job)

    def expect(self, f: Callable[..., Any]) -> float:
        return self._states.expect(f)
