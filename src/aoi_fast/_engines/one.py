"""One agent: its age is geometric, so every answer has a closed form."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from .._kernels.fill import SMALLEST_NORMAL
from .._kernels.jit import Array
from .._memory import require_memory
from .._policies.base import first_true
from .arithmetic import decay_rate, natural_log, unbounded_floats
from .intervals import IntervalArithmetic, ends, power
from .protocol import ROUNDING, Engine, Job, Moment, Question, Share, State, Tail, degree
from .shells import DEEPEST, ShellSum

_BATCH = 1 << 20


def geometric_answer(p: Fraction, question: Question, cap: int | None, digits: int) -> Any:
    """Enclose an answer for a geometric age, conditioned on age ≤ `cap` if there is one."""
    # A cap subtracts sums that are up to (order / p)^order times larger than the result.
    order = degree(question)
    cancelled = (order + 2) * (math.ceil((order + 1) / p).bit_length() + 1) if cap else 0
    arithmetic = IntervalArithmetic.with_bits(4 * digits + cancelled + 256)
    success = arithmetic.ratio(*p.as_integer_ratio())
    failure = arithmetic.ratio(*(1 - p).as_integer_ratio())
    past = arithmetic.zero if cap is None else power(failure, cap)
    match question:
        case Share():
            return arithmetic.one
        case Tail(_, age):
            value = power(failure, age) - past if cap is None or age < cap else arithmetic.zero
        case State((age,)):
            inside = cap is None or age <= cap
            value = success * power(failure, age - 1) if inside else arithmetic.zero
        case _:
            moments = [arithmetic.one]  # the age is 1, or after a failure 1 more than a fresh one
            for k in range(1, order + 1):
                shifted = sum(moments[j] * math.comb(k, j) for j in range(k))
                moments.append(1 + failure / success * shifted)
            value = moments[order]
            if cap is not None:
                terms = (
                    m * (math.comb(order, j) * cap ** (order - j)) for j, m in enumerate(moments)
                )
                value -= past * sum(terms)
    return value / (1 - past)


class OneAgent(Engine):
    """The distribution of a single agent's age."""

    arithmetic = "mpmath"
    bound_is_proved = True

    def __init__(self, job: Job) -> None:
        self.job, self.truncation = job, job.truncation
        self._p = job.network.p[0]
        weight = job.network.weights[0]
        self.total = float(weight * self._exact(Moment((1,))))
        distance = abs(Fraction(self.total) * self._p / weight - 1)
        self._error = max(math.nextafter(float(distance), 1), ROUNDING)

    @property
    def error_bound(self) -> float:
        return self._error

    def _exact(self, question: Question) -> Fraction:
        return ends(geometric_answer(self._p, question, self.truncation, 40))[1]

    def mean(self, agent: int) -> float:
        return float(self._exact(Moment((1,))))

    def served_age(self, agent: int) -> float:
        return self.mean(agent)

    def covariance(self, first: int, second: int) -> float:
        if self.truncation is None or self.truncation == 1:
            return 0.0 if self.truncation else float((1 - self._p) / self._p**2)
        return float(self._exact(Moment((2,))) - self._exact(Moment((1,))) ** 2)

    def answer(self, question: Question) -> Any:
        upper = geometric_answer(self._p, question, self.truncation, 20)._mpi_[1]
        return +unbounded_floats().make_mpf(upper)

    def quantile(self, agent: int, level: Fraction) -> int:
        digits = 40 + (level.denominator * self._p.denominator).bit_length() // 3

        def reached(age: int) -> bool:
            tail = geometric_answer(self._p, Tail(agent, age), self.truncation, digits)
            return ends(tail)[0] <= 1 - level

        return first_true(reached, 1, 10**110)

    def log_tail(self, question: Tail) -> float:
        return natural_log(self.answer(question))

    def _probabilities(self, ages: Array) -> Array:
        rate = min(decay_rate(self._p), 1e9)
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
        total = ShellSum(f, (([ages], self._probabilities(ages)) for ages in batches), DEEPEST)
        if self.truncation is not None:
            return total.whole()
        if not total.has_converged(1e-12):
            raise total.failure()
        return total.value
