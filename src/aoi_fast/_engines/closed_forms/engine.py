"""The renewal engine: float answers from a closed form."""

import functools
import math
import operator
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._base.memory import require_memory
from aoi_fast._base.progress import report
from aoi_fast._engines.costing import sum_by_doubling
from aoi_fast._engines.protocol import Engine, Job, Reward
from aoi_fast._engines.prover import relative_distance
from aoi_fast._engines.questions import Moment, Question, State, Tail, Valued
from aoi_fast._engines.refining import least_accuracy, tolerance_of
from aoi_fast._numerics.arithmetic import (
    ROUNDING,
    SLACK,
    SMALLEST_NORMAL,
    natural_log,
    unbounded_floats,
)
from aoi_fast._numerics.decimals import decimals
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, binary_ends, ends
from aoi_fast._numerics.search import first_true

from .choice import law_of
from .expectation import expectation
from .law import JointLaw, Law, narrow, require_small
from .oldest_first import OldestFirstLaw

_DIGITS = 50  # of the means. All their roundings together are far below that of a float.
_COVARIANCE_DIGITS, _KEPT_DIGITS = (_DIGITS, 14 * _DIGITS), 25
_BITS = 64
_TIE_BITS = 0, 500, 4000  # a tail that so many more bits cannot tell from a level ties with it
_CLEAR = 1e-9  # a float tail that is this far from a level is on the right side of it
_EXPECT_ACCURACY = 1e-12  # with one or two agents
_MOST_COVARIANCES, _MOST_AXES = 200, 32  # agents
_NEARLY_SURE = 0.01  # within this of 1, a tail's logarithm needs more than a float
_OLDEST = 10**310
_KEPT_ANSWERS = 10_000
_CELLS_PER_SLICE = 1 << 16


def start_engine(by_states: Callable[[Job], Engine], job: Job) -> Engine:
    """Solve a job that has a closed form."""
    law = law_of(job)
    return (
        JointEngine(job, law, by_states)
        if isinstance(law, JointLaw)
        else MarginalEngine(job, law, by_states)
    )


class RenewalEngine(Engine):
    """The answers about single agents."""

    arithmetic = "mpmath"
    bound_is_proved = True

    def __init__(self, job: Job, law: Law, by_states: Callable[[Job], Engine]) -> None:
        self._law, self._by_states, numbers = law, by_states, decimals(_DIGITS)
        self._found: dict[Any, Any] = {}
        with numbers.in_use():
            self._means = self._law.means(numbers)
            weights = map(numbers.exactly, job.network.weights)
            total = float(sum(map(operator.mul, weights, self._means)))
        oldest = self._law.reach(0) if isinstance(self._law, OldestFirstLaw) else job.truncation
        super().__init__(job, total, oldest)

    def __reduce__(self) -> tuple[Any, ...]:
        return start_engine, (self._by_states, self.job)

    @property
    def error_bound(self) -> float:
        if self.job.truncation is None:
            return SLACK * ROUNDING
        truth = (self.job.network.weights[0] / self.job.network.p[0],) * 2
        return max(relative_distance((Fraction(self.total),) * 2, truth, truth), ROUNDING)

    def mean(self, agent: int) -> float:
        return float(self._means[agent])

    def peak_age(self, agent: int) -> float:
        if self.job.truncation is not None:
            return self.mean(agent)
        return float(ends(narrow(partial(self._law.peak_age, agent), _BITS))[1])

    def covariance(self, first: int, second: int) -> float:
        if first != second:
            require_small(self.job.network, _MOST_COVARIANCES)
        for digits in _COVARIANCE_DIGITS:
            with (numbers := decimals(digits)).in_use():
                one, other = (self._moment(agent, 1, digits) for agent in (first, second))
                if first == second:
                    product = self._moment(first, 2, digits)
                else:
                    product = self._law.product({first: 1, second: 1}, numbers)
                if abs(found := product - one * other) > product.scaleb(_KEPT_DIGITS - digits):
                    return float(found)
        return 0.0

    def _moment(self, agent: int, order: int, digits: int) -> Any:
        """Return a moment in decimals. A truncation subtracts, so it takes an interval."""
        key, numbers = (self._law.representative(agent), order, digits), decimals(digits)
        if self.job.truncation is not None:
            return numbers.exactly(ends(self._law.enclose(Moment((order,)), 4 * digits))[1])
        if (found := self._found.get(key)) is None:
            self._found[key] = found = self._law.moment(agent, order, numbers)
        return found

    def answer(self, question: Question) -> Any:
        if not isinstance(question, Tail):
            return self._upper_end(question)
        question = Tail(self._law.representative(question.agent), question.age)
        if len(self._found) > _KEPT_ANSWERS:
            self._found = {}
        if (found := self._found.get(question)) is None:
            found = self._law.quick_tail(question.agent, question.age)
            self._found[question] = found = self._upper_end(question) if found is None else found
        return found

    def _upper_end(self, question: Question) -> Any:
        return unbounded_floats().mpf(binary_ends(self._law.enclose(question, _BITS))[1])

    def log_tail(self, question: Tail) -> float:
        found = self.answer(question)
        if found < 1 - _NEARLY_SURE:
            return natural_log(found)
        # The mass up to this age is at least that of age 1, which tells the bits that cancel.
        bits = _BITS + math.ceil(math.log2(2 * self.mean(question.agent)))
        return math.log1p(float(ends(self._law.enclose(question, bits))[1] - 1))

    def quantile(self, agent: int, level: Fraction) -> int:
        """Search with floats, and then settle the last digits and exact ties with intervals."""
        target, links = 1 - level, self.job.network.p
        bits = 2 * _BITS + (level.denominator * links[agent].denominator).bit_length()

        def is_reached(age: int) -> bool:
            rough = self.tail_against(Tail(agent, age), float(target))
            if abs(rough / target - 1) > _CLEAR:
                return rough <= target
            for more in _TIE_BITS:
                low, high = ends(
                    self._law.enclose(Tail(agent, age), bits + age.bit_length() + more)
                )
                if not low <= target < high:
                    break
            return low <= target

        guess = super().quantile(agent, level)
        if not is_reached(guess):
            return first_true(is_reached, guess + 1, _OLDEST)
        return guess + 1 - first_true(lambda back: not is_reached(guess - back), 1, guess)

    def marginal_size(self, agent: int) -> int:
        return self._law.reach(agent)

    def summed_cost(self, reward: Reward) -> Valued:
        agent, growth, spare = reward
        periodic = spare is not None and self._law.periodic_tail(
            agent, IntervalArithmetic.with_bits(_BITS)
        )
        if not (periodic and periodic[0] == 1 and growth.factor[0] > 1):
            found = sum_by_doubling(reward, self.marginals(reward))
            if not periodic or found.error <= _EXPECT_ACCURACY * found.size < math.inf:
                return found
        exact = narrow(partial(self._law.cost, agent, growth), _BITS)
        value = float(unbounded_floats().mpf(binary_ends(exact)[1]))
        return Valued(value, value, ROUNDING * value)

    def marginal(self, agent: int, size: int | None) -> Array:
        size = size or self._law.reach(agent)
        require_memory(32 * size, self.job.memory, f"a marginal of {size:,} ages", "ask for fewer")
        values = self._law.marginal(agent, size)
        return values * (values >= SMALLEST_NORMAL)


class JointEngine(RenewalEngine):
    """Closed forms for all questions."""

    _law: JointLaw

    def grid(self, shape: tuple[int, ...]) -> Array:
        require_small(self.job.network, _MOST_AXES)
        ages, values = list(np.ix_(*(np.arange(1, size + 1) for size in shape))), np.zeros(shape)
        firsts, step = ages[0], _CELLS_PER_SLICE // math.prod(shape[1:]) + 1
        for start in range(0, shape[0], step):  # a slice at a time, which takes little memory
            ages[0] = firsts[start : start + step]
            found = self._law.probabilities(ages)
            values[start : start + step] = found * (found >= SMALLEST_NORMAL)
            report("joint distribution", start / shape[0])
        return values

    def expect(self, f: Callable[..., Any]) -> float:
        is_small = self.job.network.size <= 2
        enough = (
            _EXPECT_ACCURACY
            if is_small
            else least_accuracy(tolerance_of(self.job._replace(tol=None)))
        )
        return expectation(self.job, self._law, f, enough)


class MarginalEngine(RenewalEngine):
    """Closed forms for single agents, and the chain's states for joint questions."""

    @functools.cached_property
    def _states(self) -> Engine:
        return self._by_states(self.job._replace(tol=None))

    def covariance(self, first: int, second: int) -> float:
        if first == second:
            return super().covariance(first, second)
        return self._states.covariance(first, second)

    def answer(self, question: Question) -> Any:
        is_mixed = isinstance(question, Moment) and max(question.orders) < sum(question.orders)
        if is_mixed or isinstance(question, State):
            return self._states.answer(question)
        return super().answer(question)

    def grid(self, shape: tuple[int, ...]) -> Array:
        return self._states.grid(shape)

    def expect(self, f: Callable[..., Any]) -> float:
        return self._states.expect(f)
