"""Three or more agents whose rule comes down to serving the oldest."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._base.memory import require_memory
from aoi_fast._engines.protocol import Engine, Job
from aoi_fast._engines.questions import Question, Tail
from aoi_fast._numerics.arithmetic import (
    FASTEST_RATE,
    ROUNDING,
    SMALLEST_NORMAL,
    decay_rate,
    unbounded_floats,
)
from aoi_fast._numerics.interval_arithmetic import binary_ends

from .cycle import age_covariance, cycle_answer, mean_age

_DIGITS = 20
_DEPTH = 40  # a marginal ends where about exp(-this) of its mass is left


class OldestFirst(Engine):
    """Closed forms for all but `expect`, which needs the states and goes to `by_states`."""

    arithmetic = "mpmath"
    bound_is_proved = True
    error_bound = ROUNDING  # the exact total is rounded once

    def __init__(self, job: Job, by_states: Callable[[Job], Engine]) -> None:
        self._p, self._by_states = job.network.p, by_states
        self._mean, count = mean_age(self._p), len(self._p)
        self._found: dict[Question, Any] = {}
        spread = (_DEPTH + math.sqrt(2 * _DEPTH * count)) / decay_rate(min(self._p))
        self._oldest = math.ceil(sum(1 / p for p in self._p) + spread)
        super().__init__(job, float(self._mean * sum(job.network.weights)), self._oldest)

    def mean(self, agent: int) -> float:
        return float(self._mean)

    def covariance(self, first: int, second: int) -> float:
        return float(age_covariance(self._p, first, second))

    def answer(self, question: Question) -> Any:
        if isinstance(question, Tail):  # all agents have the same
            question = Tail(0, question.age)
        if question not in self._found:
            self._found[question] = binary_ends(cycle_answer(self._p, question, _DIGITS))[1]
        return unbounded_floats().mpf(self._found[question])

    def marginal(self, agent: int, size: int | None) -> Array:
        """Return P(T ≥ age) / E[T], summed over whose turn it is. Each age adds roundings."""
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
        ages, values = list(np.ix_(*(np.arange(1, size + 1) for size in shape))), np.zeros(shape)
        cycle, rates = sum(1 / p for p in self._p), [decay_rate(p) for p in self._p]
        firsts = ages[0]
        for index, served in itertools.product(range(shape[0]), range(len(shape))):
            ages[0] = firsts[index : index + 1]  # a slice at a time, which takes little memory
            mass: Any = float(1 / (self._p[served] * cycle))
            for agent, p in enumerate(self._p):
                failures = ages[agent - 1] - 1 - (0 if agent == served else ages[agent])
                lasts = np.exp(-min(rates[agent], FASTEST_RATE) * np.maximum(failures, 0))
                mass = mass * (float(p) * lasts * (failures >= 0))
            values[index : index + 1] += mass
        return values

    @functools.cached_property
    def _states(self) -> Engine:
        return self._by_states(self.job)

    def expect(self, f: Callable[..., Any]) -> float:
        return self._states.expect(f)
