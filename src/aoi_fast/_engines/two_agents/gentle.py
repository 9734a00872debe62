"""Two agents under a gentle curve: the mean comes from bands, and with long runs so does the rest.

Arrays, `expect` and answers near the ends of a float's range still go by rows.
"""

import contextlib
import math
import operator
from fractions import Fraction
from typing import Any, cast

from aoi_fast._base.errors import LimitError
from aoi_fast._engines.protocol import Engine, Job
from aoi_fast._engines.prover import Ends, relative_distance
from aoi_fast._engines.questions import Moment, Question, Tail, degree, power_of
from aoi_fast._model.policies.named import NamedRule
from aoi_fast._numerics.arithmetic import FLOAT, PAIR, SMALLEST_NORMAL, natural_log

from .band_answers import BandAnswers
from .band_pass import Goal, extent, pass_seconds
from .band_sums import BandSums, Bounded
from .engine import TwoAgents
from .plan import MAX_ROWS
from .quick import QuickMean, quick_mean
from .tuning import (
    BOUND_DEPTH,
    BYTES_PER_COLUMN,
    JUMPED_RUN,
    LOG_OVERFLOW,
    LOG_UNDERFLOW,
    MAX_JUMP_SECONDS,
    QUICK_ACCURACY,
    deeper,
)

_FLOAT_BITS, _KEPT_BITS, _MOST_BITS = 52, 42, 800
_ROW_SECONDS = 1e-7  # generous, as jumps are also the more accurate
_MEAN_GOAL = Goal(_FLOAT_BITS, BOUND_DEPTH - math.log(QUICK_ACCURACY), 1)


def gentle_engine(job: Job) -> TwoAgents | None:
    """Return the engine for a job that bands serve well, or None."""
    rule = job.rule
    slow = None if job.truncation is not None else rule.gentle_agent()
    if slow is None:
        return None
    goal = _MEAN_GOAL

    def has_long_runs() -> bool:
        rows, runs = extent(job, slow, goal)
        return rows > JUMPED_RUN * runs and pass_seconds(job, slow, goal, PAIR) < min(
            rows * _ROW_SECONDS, MAX_JUMP_SECONDS
        )

    def may_go_on() -> bool:
        rows, runs = extent(job, slow, goal)
        return rows <= MAX_ROWS and BYTES_PER_COLUMN * runs <= job.memory and not has_long_runs()

    found = quick_mean(job, rule, slow, may_go_on) if type(rule) is NamedRule else None
    if found is not None:
        return GentleTwoAgents(job, slow, found)
    return JumpingTwoAgents(job, slow, goal) if has_long_runs() else None


class GentleTwoAgents(TwoAgents):
    """Knows its means already, and makes a pass over the rows only for other questions."""

    def __init__(self, job: Job, slow: int, found: QuickMean) -> None:
        Engine.__init__(self, job, found.total, found.rows)
        self._slow, self._found, self._measures = slow, found, {}

    @property
    def direct(self) -> QuickMean:
        return self._found

    @property
    def error_bound(self) -> float:
        return self._found.error_bound

    def mean(self, agent: int) -> float:
        return self._found.y if agent == self._slow else self._found.x


class JumpingTwoAgents(GentleTwoAgents):
    """Answers by jumps over the flat runs, at a cost that follows their number."""

    def __init__(self, job: Job, slow: int, goal: Goal) -> None:
        while True:
            sums = BandSums(job, slow, goal, FLOAT)
            parts, mass = [sums.sum(power_of(agent, 2)) for agent in (0, 1)], sums.mass
            cost = Bounded(
                *(
                    sum(map(operator.mul, job.network.weights, pair), Fraction(0))
                    for pair in zip(*parts, strict=True)
                )
            )
            truncation_error = float(cost.missing / cost.value)
            if truncation_error <= QUICK_ACCURACY:
                break
            goal = goal._replace(
                depth=deeper(goal.depth, math.log(truncation_error / QUICK_ACCURACY))
            )
        total, truth = (
            float(cost.value / mass.value),
            (cost.ends[0] / mass.ends[1], cost.ends[1] / mass.ends[0]),
        )
        bound = relative_distance((Fraction(total),) * 2, truth, truth)
        x, y = (float(parts[agent].value / mass.value) for agent in (1 - slow, slow))
        super().__init__(job, slow, QuickMean(total, x, y, truncation_error, bound, sums.rows))
        self._bands = BandAnswers(job, slow)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_bands": BandAnswers(self.job, self._slow)}

    def answer(self, question: Question, log_floor: float = LOG_UNDERFLOW) -> Any:
        if self._is_nothing(question, log_floor):
            return 0.0
        order = degree(question)
        found = None
        if order * math.log(self._found.rows * (order + 1)) < LOG_OVERFLOW:
            with contextlib.suppress(LimitError):  # rows may still be within their own limit
                found = self._bands.enclose(question, _FLOAT_BITS, in_floats=True)
        # The logarithm of a tail needs digits that a subnormal float has lost.
        if found is None or (isinstance(question, Tail) and 0 < found[0] < SMALLEST_NORMAL):
            return super().answer(question, log_floor)
        return float(found[0])

    def tail_against(self, question: Tail, target: float) -> float:
        return float(self.answer(question))

    def log_tail(self, question: Tail) -> float:
        return natural_log(self.answer(question, -math.inf))

    def covariance(self, first: int, second: int) -> float:
        orders = tuple((first == agent) + (second == agent) for agent in (0, 1))
        product = float(self.answer(Moment(orders)))
        found, bits = product - self.mean(first) * self.mean(second), _FLOAT_BITS
        while abs(found) < product * 2.0 ** (_KEPT_BITS - bits) and bits < _MOST_BITS:  # it cancels
            bits += _FLOAT_BITS
            joint, one, other = (
                cast(Ends, self._bands.enclose(question, bits, in_floats=False))[0]
                for question in (Moment(orders), power_of(first, 2), power_of(second, 2))
            )
            found = float(joint - one * other)
        return found
