"""Certify the closed forms, by evaluating a `Law` in intervals. Nothing is truncated."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from aoi_fast._base.errors import LimitError
from aoi_fast._engines.protocol import Engine, Job
from aoi_fast._engines.prover import Ends, Prover
from aoi_fast._engines.questions import Moment, Question
from aoi_fast._model.costs.growth import Growth
from aoi_fast._model.network import PLAIN_FEATURES
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, ends, log_ends

from .bursty_turns import BurstyTurnsLaw
from .choice import law_of
from .law import is_joint, narrow

_LOG_SMALLEST = -2e6  # the exact ends of a smaller value would have millions of digits
_UNROUNDED_BITS = 200  # far more than the 30 digits to which a solution's error is measured


def _bits(digits: float) -> int:
    return math.ceil(digits * math.log2(10))


class RenewalProver(Prover):
    """Evaluates a law in intervals."""

    def __init__(
        self,
        job: Job,
        by_rows: Callable[[Job], Prover] | None = None,
        by_states: Callable[[Job], Prover] | None = None,
    ) -> None:
        """Under oldest first, `by_rows` proves two agents' costs, and `by_states` joint answers."""
        super().__init__(job)
        self._by_rows = by_rows
        self._by_states = by_states
        self._law = law_of(job._replace(truncation=None))

    def __reduce__(self) -> tuple[Any, ...]:
        return RenewalProver, (self.job, self._by_rows, self._by_states)

    def enclose(self, question: Question, digits: float) -> Any:
        if self._by_states and is_joint(question) and isinstance(self._law, BurstyTurnsLaw):
            return self._by_states(self.job).enclose(question, digits)
        found = self._law.enclose(question, _bits(digits))
        if -math.inf < log_ends(found)[1] < _LOG_SMALLEST:
            raise LimitError("this value is below 1e-800000, too small to certify; use log10_tail")
        return found

    def weighted_mean(self, ask: Callable[[Question], Any], arithmetic: IntervalArithmetic) -> Any:
        """A law gives all means at once, which is quicker than asking for each."""
        weights = map(arithmetic.exactly, self.job.network.weights)
        return sum(map(operator.mul, weights, self._law.means(arithmetic)))

    def enclose_cost(self, agent: int, growth: Growth, digits: float) -> Any:
        if self._law.tail_period:
            return narrow(partial(self._law.cost, agent, growth), _bits(digits))
        if self._by_rows and self.job.network.size == 2 and self.job.uses_only(PLAIN_FEATURES):
            return self._by_rows(self.job).enclose_cost(agent, growth, digits)
        return super().enclose_cost(agent, growth, digits)

    def peak_age(self, agent: int, digits: int) -> Ends:
        return self.combine(lambda _, numbers: self._law.peak_age(agent, numbers), digits)

    def total_with_bits(self, bits: int) -> tuple[Ends, None]:
        """Enclose the mean at a fixed precision. There is no truncation."""
        return ends(
            self.weighted_mean(partial(self._law.enclose, bits=bits), IntervalArithmetic(bits))
        ), None

    def unrounded_mean(self, engine: Engine, truth: Ends) -> Ends:
        network = self.job.network
        if self.job.truncation is None:
            return truth
        if network.size > 1:
            return super().unrounded_mean(engine, truth)
        low, high = ends(law_of(self.job).enclose(Moment((1,)), _UNROUNDED_BITS))
        return network.weights[0] * low, network.weights[0] * high
