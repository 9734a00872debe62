"""Float answers from a `Law`. Means come from decimals, and other single answers from intervals."""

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
from aoi_fast._engines.questions import Question, Tail, Valued
from aoi_fast._model.policies.open_loop import Draws
from aoi_fast._numerics.arithmetic import (
    ROUNDING,
    SLACK,
    SMALLEST_NORMAL,
    natural_log,
    unbounded_floats,
)
from aoi_fast._numerics.decimals import decimals
from aoi_fast._numerics.interval_arithmetic import binary_ends, ends
from aoi_fast._numerics.search import first_true

from .choice import law_of
from .expectation import expectation
from .law import JointLaw, is_joint, narrow, require_small
from .oldest_first import OldestFirstLaw

_DIGITS = 50  # of the means. All their roundings together are far below that of a float.
_MOST_DIGITS = 700  # a covariance that cancels all of these is below the range of a float
_KEPT_DIGITS = 25  # that a covariance needs after it has cancelled
_BITS = 64  # of an interval that becomes a float
_TIE_BITS = 0, 500, 4000  # a tail that so many more bits cannot tell from a level ties with it
_CLEAR = 1e-9  # a float tail that is this far from a level is on the right side of it
_NEARLY_SURE = 0.01  # within this of 1, a tail's logarithm needs more than a float
_SUMMED = 1e-12  # a cost whose sum in floats has this relative error needs no intervals
_COARSE = 1e-10  # the states aim at no finer `tol` by themselves
_OLDEST = 10**310  # above any quantile, as a mean is a float
_MOST_COVARIANCES = 200  # agents, for whom the matrix takes n³ steps
_MOST_AXES = 32  # of an array that NumPy broadcasts
_KEPT_ANSWERS = 10_000
_CELLS_PER_SLICE = 1 << 16  # of a grid, whose work arrays then take little memory


def _upper_end(interval: Any) -> Any:
    """Return it as an mpmath number, whose exponent has no limit."""
    return unbounded_floats().mpf(binary_ends(interval)[1])


class RenewalEngine(Engine):
    """The answers of a closed form. Joint questions that it lacks go to `by_states`."""

    arithmetic = "mpmath"
    bound_is_proved = True

    def __init__(self, job: Job, by_states: Callable[[Job], Engine]) -> None:
        self._law = law = law_of(job)
        self._by_states = by_states
        # Agents with one distribution share these, by their `representative`.
        self._moments = functools.lru_cache(_KEPT_ANSWERS)(law.moment)
        self._tails: dict[Tail, Any] = {}
        with (numbers := decimals(_DIGITS)).in_use():
            self._means = law.means(numbers)
            weights = map(numbers.exactly, job.network.weights)
            total = float(sum(map(operator.mul, weights, self._means)))
        oldest = law.reach(0) if isinstance(law, OldestFirstLaw) else job.truncation
        super().__init__(job, total, oldest)

    def __reduce__(self) -> tuple[Any, ...]:
        return RenewalEngine, (self.job, self._by_states)

    @functools.cached_property
    def _states(self) -> Engine:
        """A coarse `tol` may be what lets the states fit, and a fine one was for the formulas."""
        is_coarse = (self.job.tol or 0) >= _COARSE and not isinstance(self.job.open_loop, Draws)
        return self._by_states(self.job if is_coarse else self.job._replace(tol=None))

    @property
    def error_bound(self) -> float:
        if self.job.truncation is None:
            return SLACK * ROUNDING
        truth = self.job.network.weights[0] / self.job.network.p[0]  # only one agent is truncated
        total = Fraction(self.total)
        return max(relative_distance((total, total), (truth, truth), (truth, truth)), ROUNDING)

    def mean(self, agent: int) -> float:
        return float(self._means[agent])

    def peak_age(self, agent: int) -> float:
        return float(_upper_end(narrow(partial(self._law.peak_age, agent), _BITS)))

    def covariance(self, first: int, second: int) -> float:
        """Return E[a·b] − E[a]·E[b] from decimals, as a matrix has too many for intervals."""
        if first != second:
            if not self._law.is_joint:
                return self._states.covariance(first, second)
            require_small(self.job.network, _MOST_COVARIANCES)
        one, other = map(self._law.representative, (first, second))
        for digits in (_DIGITS, _MOST_DIGITS):
            with (numbers := decimals(digits)).in_use():
                if first == second:
                    product = self._moments(one, 2, numbers)
                else:
                    product = self._law.joint_moment({first: 1, second: 1}, numbers)
                found = product - self._moments(one, 1, numbers) * self._moments(other, 1, numbers)
                if abs(found) > product.scaleb(_KEPT_DIGITS - digits):
                    return float(found)
        return 0.0

    def answer(self, question: Question) -> Any:
        if isinstance(question, Tail):
            return self._tail(Tail(self._law.representative(question.agent), question.age))
        if is_joint(question) and not self._law.is_joint:
            return self._states.answer(question)
        return _upper_end(self._law.enclose(question, _BITS))

    def _tail(self, question: Tail) -> Any:
        if len(self._tails) > _KEPT_ANSWERS:
            self._tails = {}
        found = self._tails.get(question)
        if found is None:
            found = self._law.quick_tail(question.agent, question.age)
        if found is None:
            found = _upper_end(self._law.enclose(question, _BITS))
        self._tails[question] = found
        return found

    def log_tail(self, question: Tail) -> float:
        found = self.answer(question)
        if found < 1 - _NEARLY_SURE:
            return natural_log(found)
        # The mass up to this age is at least that of age 1, which tells the bits that cancel.
        bits = _BITS + math.ceil(math.log2(2 * self.mean(question.agent)))
        return math.log1p(float(ends(self._law.enclose(question, bits))[1] - 1))

    def quantile(self, agent: int, level: Fraction) -> int:
        """Search with floats, and then settle the last digits and exact ties with intervals."""
        target = 1 - level
        bits = 2 * _BITS + (level.denominator * self.job.network.p[agent].denominator).bit_length()

        def is_reached(age: int) -> bool:
            tail = Tail(agent, age)
            rough = float(self.answer(tail))
            if abs(rough / target - 1) > _CLEAR:
                return rough <= target
            for more in _TIE_BITS:
                low, high = ends(self._law.enclose(tail, bits + age.bit_length() + more))
                if not low <= target < high:
                    break
            return low <= target

        guess = super().quantile(agent, level)
        if not is_reached(guess):
            return first_true(is_reached, guess + 1, _OLDEST)
        return guess + 1 - first_true(lambda back: not is_reached(guess - back), 1, guess)

    def marginal_size(self, agent: int) -> int:
        return self._law.reach(agent)

    def marginal(self, agent: int, size: int | None) -> Array:
        size = size or self.marginal_size(agent)
        require_memory(32 * size, self.job.memory, f"a marginal of {size:,} ages", "ask for fewer")
        values = self._law.marginal(agent, size)
        return np.where(values < SMALLEST_NORMAL, 0.0, values)

    def summed_cost(self, reward: Reward) -> Valued | None:
        """A periodic tail gives the cost exactly, however close to divergence it is.

        That takes a sum for each slot of the period, and a long one for a power. So the floats go
        first, unless both the tail and the cost are geometric.
        """
        period = self._law.tail_period
        if period == 0 or reward.spare is None:
            return None
        if period > 1 or reward.growth.factor[0] == 1:
            found = sum_by_doubling(reward, self.marginals(reward))
            if found.error <= _SUMMED * found.size < math.inf:
                return found
        exact = narrow(partial(self._law.cost, reward.agent, reward.growth), _BITS)
        value = float(_upper_end(exact))
        return Valued(value, value, ROUNDING * value)

    def grid(self, shape: tuple[int, ...]) -> Array:
        if not self._law.is_joint:
            return self._states.grid(shape)
        require_small(self.job.network, _MOST_AXES)
        firsts, *others = np.ix_(*(np.arange(1, size + 1) for size in shape))
        values = np.zeros(shape)
        step = _CELLS_PER_SLICE // math.prod(shape[1:]) + 1
        for start in range(0, shape[0], step):
            found = self._law.probabilities([firsts[start : start + step], *others])
            values[start : start + step] = np.where(found < SMALLEST_NORMAL, 0.0, found)
            report("joint distribution", start / shape[0])
        return values

    def expect(self, f: Callable[..., Any]) -> float:
        if not isinstance(self._law, JointLaw):
            return self._states.expect(f)
        return expectation(self.job, self._law, f)
