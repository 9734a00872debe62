"""Keep a tolerance that float64 cannot: mpmath computes, and the result is rounded once."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array
from aoi_fast._engines.protocol import Engine, Job, Marginals, Reward
from aoi_fast._engines.prover import relative_distance
from aoi_fast._engines.questions import Question, State, Tail, power_of
from aoi_fast._numerics.arithmetic import unbounded_floats

from .engine import TwoAgents
from .gentle import gentle_engine
from .prover import TruncatedProver, TwoProver

_DIGITS = 20


def solve_to_tolerance(job: Job) -> Engine:
    """Return the float64 engine, or the mpmath one if the tolerance takes that."""
    floats = gentle_engine(job) or TwoAgents(job)
    if job.tol is None or floats.direct.error_bound <= job.tol:
        return floats
    too_short = job.truncation is not None and floats.direct.truncation_error > job.tol
    if too_short or floats.error_bound <= job.tol:
        return floats
    try:
        return PreciseTwoAgents(floats)
    except LimitError as error:
        raise LimitError(
            f"float64 can promise only tol={1.1 * floats.error_bound:.1e} here, and with mpmath "
            f"{error}"
        ) from error


class PreciseTwoAgents(Engine):
    """Scalar answers from intervals. Arrays and `expect` stay in float64."""

    arithmetic = "mpmath"
    bound_is_proved = True

    def __init__(self, floats: TwoAgents) -> None:
        self._floats, self._prover = floats, TwoProver(floats.job)
        truth = self._prover.total(_DIGITS)
        rows, total = self._prover.rows, truth[0]
        if floats.job.truncation is not None:
            self._prover, rows = TruncatedProver(floats), floats.job.truncation
            total = self._prover.total(_DIGITS)[0]
        super().__init__(floats.job, float(total), rows)
        self._error = relative_distance((Fraction(self.total),) * 2, truth, truth)

    @property
    def error_bound(self) -> float:
        return self._error

    def quantile(self, agent: int, level: Fraction) -> int:
        return self._floats.quantile(agent, level)

    def mean(self, agent: int) -> float:
        return float(self.answer(power_of(agent, 2)))

    def peak_age(self, agent: int) -> float:
        return self._floats.peak_age(agent) if self.job.truncation else super().peak_age(agent)

    def covariance(self, first: int, second: int) -> float:
        if first != second:
            return self._floats.covariance(first, second)
        return float(self._prover.variance(first, _DIGITS)[0])

    def answer(self, question: Question) -> Any:
        if isinstance(question, State | Tail) and float(self._floats.answer(question)) == 0:
            return 0.0
        value = self._prover.answer(question, _DIGITS)[0]
        return unbounded_floats().mpf(value.numerator) / value.denominator

    def log_tail(self, question: Tail) -> float:
        return self._floats.log_tail(question)

    def marginal(self, agent: int, size: int | None) -> Array:
        return self._floats.marginal(agent, size)

    def grid(self, shape: tuple[int, ...]) -> Array:
        return self._floats.grid(shape)

    def marginals(self, reward: Reward) -> Marginals:
        return self._floats.marginals(reward)

    def expect(self, f: Callable[..., Any]) -> float:
        return self._floats.expect(f)
