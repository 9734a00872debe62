"""One agent: its age is geometric, so every answer has a closed form."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._base.memory import require_memory
from aoi_fast._engines.protocol import Engine, Job
from aoi_fast._engines.questions import Moment, Question, State, Tail
from aoi_fast._engines.shells import DEEPEST, ShellSum
from aoi_fast._numerics.arithmetic import (
    FASTEST_RATE,
    ROUNDING,
    SMALLEST_NORMAL,
    decay_rate,
    unbounded_floats,
)
from aoi_fast._numerics.interval_arithmetic import binary_ends, ends
from aoi_fast._numerics.search import first_true

from .geometric import geometric_answer

_BATCH = 1 << 20
_DIGITS = 40  # enough for a variance that cancels half of them


class OneAgent(Engine):
    """The distribution of a single agent's age."""

    arithmetic = "mpmath"
    bound_is_proved = True

    def __init__(self, job: Job) -> None:
        self._p = job.network.p[0]
        weight = job.network.weights[0]
        mean = ends(geometric_answer(self._p, Moment((1,)), job.truncation, _DIGITS))[1]
        super().__init__(job, float(weight * mean), job.truncation)
        distance = abs(Fraction(self.total) * self._p / weight - 1)
        self._error = max(math.nextafter(float(distance), 1), ROUNDING)

    @property
    def error_bound(self) -> float:
        return self._error

    def _exact(self, question: Question) -> Fraction:
        return ends(geometric_answer(self._p, question, self.truncation, _DIGITS))[1]

    def mean(self, agent: int) -> float:
        return float(self._exact(Moment((1,))))

    def peak_age(self, agent: int) -> float:
        return self.mean(agent)

    def covariance(self, first: int, second: int) -> float:
        if self.truncation is None or self.truncation == 1:
            return 0.0 if self.truncation else float((1 - self._p) / self._p**2)
        return float(self._exact(Moment((2,))) - self._exact(Moment((1,))) ** 2)

    def answer(self, question: Question) -> Any:
        upper = binary_ends(geometric_answer(self._p, question, self.truncation, _DIGITS // 2))[1]
        return unbounded_floats().mpf(upper)

    def quantile(self, agent: int, level: Fraction) -> int:
        digits = 40 + (level.denominator * self._p.denominator).bit_length() // 3

        def reached(age: int) -> bool:
            tail = geometric_answer(self._p, Tail(agent, age), self.truncation, digits)
            return ends(tail)[0] <= 1 - level

        return first_true(reached, 1, 10**110)

    def _probabilities(self, ages: Array) -> Array:
        rate = min(decay_rate(self._p), FASTEST_RATE)
        values: Array = float(self.answer(State((1,)))) * np.exp(-rate * (ages - 1))
        values[(values < SMALLEST_NORMAL) | (ages > (self.truncation or math.inf))] = 0
        return values

    def marginal(self, agent: int, size: int | None) -> Array:
        size = size or self.truncation or int(40 / decay_rate(self._p)) + 1
        require_memory(32 * size, self.job.memory, f"a marginal of {size:,} ages", "ask for fewer")
        return self._probabilities(np.arange(1, size + 1))

    def grid(self, shape: tuple[int, ...]) -> Array:
        return self.marginal(0, shape[0])

    def expect(self, f: Callable[..., Any]) -> float:
        size = int((DEEPEST + math.log(self._p)) / decay_rate(self._p)) + 1
        size = min(size, self.truncation or size)
        require_memory(size, self.job.memory, f"a sum over {size:,} ages", "use moment or tail")
        batches = (np.arange(a, min(a + _BATCH, size + 1)) for a in range(1, size + 1, _BATCH))
        total = ShellSum(
            f, (([ages], self._probabilities(ages)) for ages in batches), DEEPEST, self.job.network
        )
        if self.truncation is not None:
            return total.whole()
        if not total.has_converged(1e-12):
            raise total.failure()
        return total.value
