"""What all provers share: combining enclosures until a width is met.

A prover encloses the answer to one `Question` in an interval of mpmath. Totals, variances and peak
ages are formulas of such answers. Results leave as `Ends`, which are exact and need no context.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any

from aoi_fast._base.errors import LimitError
from aoi_fast._model.costs.growth import Growth
from aoi_fast._numerics.arithmetic import ROUNDING, natural_log
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, ends

from .protocol import Engine, Job
from .questions import Question, Share, power_of

LN10 = math.log(10)
_MEASURING_DIGITS = 30  # give the error of a float's 16 digits with many digits of its own
Ends = tuple[Fraction, Fraction]  # of an interval
# Takes a function that encloses any question, and the arithmetic in which to combine the answers
Formula = Callable[[Callable[[Question], Any], IntervalArithmetic], Any]


def log_width(interval: Any) -> float:
    """Return about the logarithm of an interval's width relative to its lower end."""
    low, high = ends(interval)
    if low == high:
        return -math.inf
    if low <= 0:
        return math.inf
    return natural_log((high - low) / low)


def half_width(ends: Ends | None) -> float:
    """Return about an interval's half-width, relative to its lower end."""
    if ends is None or not ends[1] >= ends[0] > ends[1] * Fraction(1, 10**300):
        return math.inf
    return float((ends[1] - ends[0]) / (2 * ends[0]))


def relative_distance(first: Ends, second: Ends, truth: Ends) -> float:
    """Bound |a − b|/c from above, for a, b and c in these three intervals."""
    distance = max(first[1] - second[0], second[1] - first[0]) / truth[0]
    return math.nextafter(float(distance), math.inf) if distance else 0.0


class Prover(ABC):
    """Encloses the answers of the untruncated chain. A new prover implements `enclose`."""

    def __init__(self, job: Job) -> None:
        self.job = job

    @abstractmethod
    def enclose(self, question: Question, digits: float) -> Any:
        """Return an mpmath interval of relative width at most 10^-digits."""

    def unrounded_mean(self, engine: Engine, truth: Ends) -> Ends:
        """Enclose the mean that `engine` would have found in exact arithmetic, given the truth.

        An engine that iterates stops where it likes, so only its last rounding counts as such.
        """
        total = Fraction(engine.total)
        return total * (1 - Fraction(ROUNDING)), total * (1 + Fraction(ROUNDING))

    def finest(self, digits: int) -> int:
        """Return the digits to which a solution's own error is worth measuring."""
        return max(digits, _MEASURING_DIGITS)

    def combine(self, formula: Formula, digits: int) -> Ends:
        """Evaluate a formula of answers, with more digits for as long as it cancels some.

        A digit can be dear, so this asks for just those that were lacking, and at most doubles.
        The small margins leave room for the rounding of the formula and of its printed ends.
        """
        working = digits + 0.1
        while True:
            arithmetic = _arithmetic_for(working)
            result = formula(partial(self._enclosed_in, arithmetic, working), arithmetic)
            shortfall = log_width(result) / LN10 + digits + 0.05
            if shortfall <= 0:
                return ends(result)
            working += min(shortfall + 0.2, working)

    def _enclosed_in(
        self, arithmetic: IntervalArithmetic, digits: float, question: Question
    ) -> Any:
        found = self.enclose(question, digits)
        return arithmetic.between(found, found)

    def answer(self, question: Question, digits: int) -> Ends:
        return self.combine(lambda ask, _: ask(question), digits)

    def total(self, digits: int) -> Ends:
        """Enclose Σ w·E[a]."""
        return self.combine(self.weighted_mean, digits)

    def average(self, digits: int) -> Ends:
        """Enclose Σ w·E[a]/Σ w. Its ends are rounded outward to binary numbers, as all are."""
        arithmetic = _arithmetic_for(digits)
        weight = sum(self.job.network.weights)
        low, high = (arithmetic.exactly(end / weight) for end in self.total(digits))
        return ends(arithmetic.between(low, high))

    def weighted_mean(self, ask: Callable[[Question], Any], arithmetic: IntervalArithmetic) -> Any:
        """The `Formula` of the total."""
        weights = self.job.network.weights
        return sum(
            arithmetic.exactly(weight) * ask(power_of(agent, len(weights)))
            for agent, weight in enumerate(weights)
        )

    def enclose_cost(self, agent: int, growth: Growth, digits: float) -> Any:
        """Enclose the mean of a named cost that no question gives."""
        raise LimitError(
            "here only whole powers and deadlines can be certified; other costs can be for up to "
            "two agents in the plain model, and under a fixed schedule or draws without bursts "
            "or a buffer"
        )

    def variance(self, agent: int, digits: int) -> Ends:
        """Enclose E[a²] − E[a]²."""
        first, second = (power_of(agent, self.job.network.size, order) for order in (1, 2))
        return self.combine(lambda ask, _: ask(second) - ask(first) * ask(first), digits)

    def peak_age(self, agent: int, digits: int) -> Ends:
        """Enclose 1/(p·share), which is the mean time between an agent's successes."""
        p = self.job.network.p[agent]
        return self.combine(
            lambda ask, numbers: 1 / (numbers.exactly(p) * ask(Share(agent))), digits
        )


def _arithmetic_for(digits: float) -> IntervalArithmetic:
    """Return intervals whose rounding is far below so many digits."""
    return IntervalArithmetic.with_bits(int(4 * digits) + 64)
