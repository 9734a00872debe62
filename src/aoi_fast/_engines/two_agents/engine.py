"""The two-agent engine. It knows its means, and hands each other question to rows or to bands."""

import contextlib
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array
from aoi_fast._engines.protocol import Engine, Job, Marginals, Reward
from aoi_fast._engines.prover import Prover
from aoi_fast._engines.questions import Moment, Question, State, Tail
from aoi_fast._numerics.arithmetic import FLOAT_DEPTH, SLACK, natural_log, unbounded_floats

from .axes import Axes
from .bands.answers import BandAnswers
from .bounds import Means
from .depth import LOG_UNDERFLOW
from .limits import require_rows
from .long_tails import LongTails
from .negligible import is_below, is_surely_zero
from .rows.answers import RowAnswers, require_room
from .rows.mean import FULL_ACCURACY, FirstPass, first_pass
from .rows.plan import make_plan

PRECISE_DIGITS = 20  # of an interval, so that rounding it to a float is all of the error
_MOST_CANCELLED = 2.0**-10  # a difference below this share of its terms has lost too many bits


class TwoAgents(Engine):
    """The distribution of a two-agent network.

    Attributes
    ----------
    means
        What `solve` has found.
    first
        The pass over the rows that it made for that, if it made one.
    jumps
        Given if the curve has such long flat runs that bands give single numbers more quickly.
    prover
        Given if float64 cannot keep the tolerance. Single numbers then come from its intervals,
        and are rounded once. Arrays and `expect` stay in float64.
    """

    bound_is_proved = True

    def __init__(
        self,
        job: Job,
        means: Means,
        first: FirstPass | None = None,
        jumps: BandAnswers | None = None,
        prover: Prover | None = None,
    ) -> None:
        super().__init__(job, means.total, means.rows)
        self.means = means
        self.first = first
        self.jumps = jumps
        self.prover = prover

    @cached_property
    def _rows(self) -> RowAnswers:
        return RowAnswers(self.first or first_pass(self.job))

    @cached_property
    def _long_tails(self) -> LongTails | None:
        job = self.job
        slow = job.rule.gentle_agent()
        # With two perfect links a tail ends, and so has no logarithm to follow.
        if slow is None or job.truncation is not None or min(job.network.p) == 1:
            return None
        return LongTails(Axes(job, slow), self.jumps, self.means.rows)

    @property
    def arithmetic(self) -> str:
        return "mpmath" if self.prover else "float64"

    @cached_property
    def error_bound(self) -> float:
        """The bound of the means' own pass, or a sharper one where its truncation matters.

        Theorem 2 is safe but wide. If a pass to full accuracy finds μ₂ with the bound b₂, the
        triangle inequality gives |μ̃ − μ₂|·(1 + b₂)/μ₂ + b₂.
        """
        if self.means.truncation_error <= FULL_ACCURACY:
            return self.means.error_bound
        try:
            full = first_pass(self.job._replace(truncation=None)).means
        except LimitError:
            return self.means.error_bound
        distance = abs(self.total - full.total) / full.total * (1 + full.error_bound)
        return min(self.means.error_bound, SLACK * (distance + full.error_bound))

    def mean(self, agent: int) -> float:
        return self.means.second if agent else self.means.first

    def answer(self, question: Question) -> Any:
        if self.prover is None:
            return self._in_floats(question)
        if isinstance(question, State | Tail) and float(self._in_floats(question)) == 0:
            return 0.0  # intervals would take long to find the same
        value = self.prover.answer(question, PRECISE_DIGITS)[0]
        return unbounded_floats().mpf(value.numerator) / value.denominator

    def _in_floats(self, question: Question, log_floor: float = LOG_UNDERFLOW) -> Any:
        """Return an answer with its relative accuracy, unless it is below exp(log_floor)."""
        if is_surely_zero(self.job, question) or is_below(self.job, question, -log_floor):
            return 0.0
        if isinstance(question, Tail) and (log_tail := self._by_rows(question)) is not None:
            is_normal = log_tail > -FLOAT_DEPTH
            return math.exp(log_tail) if is_normal else unbounded_floats().exp(log_tail)
        return self._by_sums(question, log_floor)

    def _by_sums(self, question: Question, log_floor: float) -> Any:
        """Return an answer from jumps, or else from segments."""
        found = self.jumps.answer(question, self.means.rows) if self.jumps else None
        return self._rows.answer(question, log_floor) if found is None else found

    def _by_rows(self, question: Tail) -> float | None:
        """Return a tail's logarithm, if a pass of the long tails is the way to it."""
        if (tails := self._long_tails) and tails.suits_rows(question):
            with contextlib.suppress(LimitError):  # it may go further than was estimated
                return tails.by_rows(question)
        return None

    def tail_against(self, question: Tail, target: float) -> float:
        is_long = self.jumps or (self._long_tails and self._long_tails.suits_rows(question))
        rough = None if is_long else self._rows.rough_tail(question, target)
        return float(self._in_floats(question)) if rough is None else rough

    def log_tail(self, question: Tail) -> float:
        job = self.job
        # With two perfect links the chain is one cycle, in which no state is that rare.
        if min(job.network.p) == 1 or is_surely_zero(job, question):
            return natural_log(self._in_floats(question))
        if (found := self._by_rows(question)) is not None:
            return found
        tails = self._long_tails
        if tails and tails.needs_estimate(question) and (found := tails.estimate(question)):
            return found
        try:
            return self._log_by_sums(question)
        except LimitError:
            if tails and (found := tails.estimate(question)):
                return found
            raise

    def _log_by_sums(self, question: Tail) -> float:
        job = self.job
        # Refuse at once what would be refused after many passes.
        if job.truncation is None and self.jumps is None:
            require_rows(question.age)
        least_depth = -LOG_UNDERFLOW
        while is_below(job, question, 2 * least_depth):
            make_plan(job, least_depth)  # which raises if it is beyond a limit
            least_depth *= 4
        return natural_log(self._by_sums(question, -math.inf))

    def covariance(self, first: int, second: int) -> float:
        if self.prover and first == second:
            return float(self.prover.variance(first, PRECISE_DIGITS)[0])
        if self.jumps is None:
            return self._rows.covariance(first, second)
        product = Moment(((first, second).count(0), (first, second).count(1)))
        mean_product = float(self._in_floats(product))
        found = mean_product - self.mean(first) * self.mean(second)
        if abs(found) < _MOST_CANCELLED * mean_product:
            return self.jumps.covariance(product, first, second)
        return found

    def peak_age(self, agent: int) -> float:
        return self._rows.peak_age(agent) if self.job.truncation else super().peak_age(agent)

    def log_marginal(self, agent: int, size: int) -> Array | None:
        require_room(self.job, size)
        log_last_tail = self.log_tail(Tail(agent, size - 1))
        if log_last_tail == -math.inf or self.job.truncation:
            return None
        return self._rows.log_marginal(agent, size, log_last_tail)

    def marginal(self, agent: int, size: int | None) -> Array:
        return self._rows.marginal(agent, size)

    def marginals(self, reward: Reward) -> Marginals:
        return self._rows.marginals(reward)

    def grid(self, shape: tuple[int, ...]) -> Array:
        return self._rows.grid(shape)

    def expect(self, f: Callable[..., Any]) -> float:
        return self._rows.expect(f)
