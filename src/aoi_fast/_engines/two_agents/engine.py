"""The two-agent engine: it deepens the truncation as far as each question needs."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array
from aoi_fast._base.memory import require_memory
from aoi_fast._engines.protocol import Engine, Job, Marginals, Reward
from aoi_fast._engines.questions import Moment, Question, Share, State, Tail, degree, oldest_age
from aoi_fast._engines.shells import DEEPEST, ShellSum
from aoi_fast._model.costs.growth import MAX_AGES
from aoi_fast._numerics.arithmetic import FLOAT, ROUNDING, SLACK, WIDE, Arithmetic, natural_log

from . import sums, window
from .crossing import start_masses
from .far_tail import is_below
from .mean import BoundedMean, converged_mean, truncated_mean
from .measure import Measure
from .plan import Plan, make_plan, require_rows
from .setup import Setup
from .tuning import (
    EXPECT_ACCURACY,
    EXPECT_LEAST_ACCURACY,
    FULL_ACCURACY,
    KEPT_MEASURES,
    LOG_OVERFLOW,
    LOG_UNDERFLOW,
    LOOSE_TOL,
    MAX_STATES,
    QUICK_STATES,
    ROWS_PER_ROUNDING,
    WIDE_DEPTH,
    deeper,
)
from .zeros import give_up_on_plan, is_surely_zero

_QUICK_ROWS = 10**6
_COST_DEPTH = 5.0  # a cost's sum goes this much deeper,
_DOUBLED = 16  # and at most so many times as far
_MARGINAL_BYTES = 72  # for each age: the result, and for each agent its heads and tree


def _log_accuracy(measure: Measure) -> float:
    """Return the log of the share that a sum may leave out: less than rounding costs anyway."""
    return math.log(ROUNDING * (2 + measure.plan.rows / ROWS_PER_ROUNDING))


class TwoAgents(Engine):
    """The distribution of a two-agent network, in float64."""

    arithmetic = "float64"
    bound_is_proved = True

    def __init__(self, job: Job) -> None:
        if job.truncation is not None:
            self.first = truncated_mean(job, job.truncation)
        else:
            loose = job.tol is not None and job.tol > LOOSE_TOL
            self.first = converged_mean(job, min(job.tol or 1, 0.1) / 4 if loose else FULL_ACCURACY)
            if job.tol is not None and loose and self.first.error_bound > job.tol:
                self.first = converged_mean(job, FULL_ACCURACY)
        super().__init__(job, self.first.total, self.first.plan.rows)
        self._measures: dict[tuple[float, Arithmetic], Measure] = {}

    @cached_property
    def first(self) -> BoundedMean:
        """The pass over the rows from which all questions start."""
        return converged_mean(self.job, FULL_ACCURACY)

    @property
    def direct(self) -> Any:
        """What gave the total, with its `error_bound` and its `truncation_error`."""
        return self.first

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_measures": {}}

    @property
    def error_bound(self) -> float:
        return self._sharp_bound

    @cached_property
    def _sharp_bound(self) -> float:
        found = self.first
        if found.truncation_error <= FULL_ACCURACY:
            return found.error_bound
        # The direct bound on the truncation is safe but wide. A converged pass makes it sharp.
        try:
            full = converged_mean(self.job, FULL_ACCURACY)
        except LimitError:
            return found.error_bound
        distance = abs(found.total - full.total) / full.total * (1 + full.error_bound)
        return min(found.error_bound, SLACK * (distance + full.error_bound))

    def _low_moment(self, index: int) -> float:
        totals = self.first.summary.totals
        return totals[index] / (totals[sums.SERVED_X] + totals[sums.SERVED_Y])

    def mean(self, agent: int) -> float:
        return 1 + self._low_moment(sums.SUM_X + self.first.plan.axis(agent))

    def peak_age(self, agent: int) -> float:
        share = self.answer(Share(agent))
        if self.job.truncation is None or share == 0:
            return super().peak_age(agent) if share else math.inf
        measure, axis = self._measure(self.first.plan.depth), self.first.plan.axis(agent)
        return float(measure.moment(1 - axis, axis, axis) / measure.mass / share)

    def covariance(self, first: int, second: int) -> float:
        a, b = self.first.plan.axis(first), self.first.plan.axis(second)
        product = self._low_moment(sums.SUM_X + a) * self._low_moment(sums.SUM_X + b)
        return self._low_moment(sums.SUM_XX + a + b) - product

    def _measure(self, depth: float, arithmetic: Arithmetic = FLOAT) -> Measure:
        """Return a measure at least `depth` deep; no answer depends on earlier questions."""
        plan: Plan = self.first.plan
        rung = math.ceil(2 * math.log2(depth / plan.depth) - 1e-9)
        depth = plan.depth * 2 ** (rung / 2) if rung > 0 else plan.depth
        measure = self._measures.get((depth, arithmetic))
        if measure is None:
            plan = make_plan(self.job, depth) if rung > 0 else plan
            setup = Setup(self.job, plan, arithmetic, 0)
            if rung <= 0 and arithmetic is FLOAT:
                measure = Measure(setup, self.first.starts)
                measure.mass = sum(self.first.summary.totals[: sums.SUM_X])
            else:
                measure = Measure(setup, start_masses(setup))
            self._measures = dict(
                [*list(self._measures.items())[1 - KEPT_MEASURES :], ((depth, arithmetic), measure)]
            )
        return measure

    def _is_nothing(self, question: Question, log_floor: float) -> bool:
        """Say whether an answer is 0 or below the floor; without one, refuse a hopeless depth."""
        if is_surely_zero(self.job, question):
            return True
        if log_floor > -math.inf:
            return is_below(self.job, question, -log_floor)
        depth = -LOG_UNDERFLOW
        while is_below(self.job, question, 2 * depth):
            make_plan(self.job, depth)
            depth *= 4
        return False

    def answer(self, question: Question, log_floor: float = LOG_UNDERFLOW) -> Any:
        fixed = self.job.truncation is not None
        if isinstance(question, Share):
            return self._low_moment(sums.SERVED_X + self.first.plan.axis(question.agent))
        if self._is_nothing(question, log_floor):
            return 0.0
        depth, wide = self.first.plan.depth, False
        while True:
            measure = self._measure(depth, WIDE if wide else FLOAT)
            if not wide and degree(question) * math.log(8 * measure.plan.rows + 1e4) > LOG_OVERFLOW:
                wide = True
                continue
            value = measure.sum(question)
            log_value = natural_log(value)
            left_out = -math.inf if fixed else natural_log(measure.missing(question))
            shortfall = left_out - max(log_value + _log_accuracy(measure), log_floor)
            if left_out > -math.inf and shortfall > 0:
                if shortfall == math.inf and measure.plan.rows > oldest_age(question):
                    give_up_on_plan(self.job, measure.plan, question)
                depth = deeper(measure.plan.depth, shortfall)
                wide = wide or depth > WIDE_DEPTH
            elif not wide and log_value < -WIDE_DEPTH and not self._is_past(measure, question):
                wide = True  # what looks like nothing may have underflowed
            else:
                return value / measure.mass

    def tail_against(self, question: Tail, target: float) -> float:
        measure = self._measure(self.first.plan.depth)
        value = measure.sum(question) / measure.mass
        is_clear = abs(value - target) > 2 * measure.missing() / measure.mass + 1e-200
        return value if is_clear else float(self.answer(question))

    def _is_past(self, measure: Measure, question: Question) -> bool:
        """Say whether a fixed truncation ends before a question's states begin."""
        if self.job.truncation is None or isinstance(question, Moment | Share):
            return False
        slow = measure.plan.slow
        if isinstance(question, State):
            return question.ages[slow] > measure.plan.rows
        return question.agent == slow and question.age >= measure.plan.rows

    def log_tail(self, question: Tail) -> float:
        if self.job.truncation is None and not is_surely_zero(self.job, question):
            if min(self.job.network.p) == 1:  # the chain is one short cycle
                return natural_log(self.answer(question))
            require_rows(question.age)
        return natural_log(self.answer(question, -math.inf))

    def _resolved(self, compute: Callable[[Measure], Array]) -> tuple[Measure, Array]:
        """Deepen until the smallest entry of an array has its relative accuracy."""
        measure = self._measure(self.first.plan.depth)
        while True:
            values = compute(measure)
            if self.job.truncation is not None or measure.plan.depth > DEEPEST or len(values) == 0:
                return measure, values
            left_out = natural_log(measure.missing() / measure.mass)
            smallest = natural_log(float(values.min()))
            shortfall = left_out - max(smallest + _log_accuracy(measure), -DEEPEST)
            if shortfall <= 0:
                return measure, values
            measure = self._measure(deeper(measure.plan.depth, shortfall))

    def _marginal_size(self, agent: int) -> int:
        plan = self.first.plan
        if agent == plan.slow:
            return plan.rows
        decay = plan.rows if self.job.truncation else int(plan.depth / plan.rates[0]) + 1
        return plan.columns + min(decay, plan.rows)

    def marginal(self, agent: int, size: int | None) -> Array:
        size = size or self._marginal_size(agent)
        require_memory(
            _MARGINAL_BYTES * size, self.job.memory, f"a marginal of {size:,} ages", "ask for fewer"
        )
        return self._resolved(lambda measure: window.marginal(measure, agent, size))[1]

    def grid(self, shape: tuple[int, ...]) -> Array:
        def unsettled(measure: Measure) -> Array:
            """Return the roots to which deeper rows could still add."""
            plan, last = measure.plan, self.job.rule.last_threshold
            sizes = [min(size, last(agent)) for agent, size in enumerate(shape)]
            found = window.roots(measure, 1 - plan.slow, sizes[1 - plan.slow])[1:]
            if plan.crossing or sizes[plan.slow] > plan.lump_rows:
                others = window.roots(measure, plan.slow, sizes[plan.slow])[1:]
                return min(found, others, key=lambda values: values.min(initial=1))
            return found

        measure = self._resolved(unsettled)[0]
        grid = window.fill(measure, *(window.roots(measure, *pair) for pair in enumerate(shape)))
        if self.job.truncation is not None:
            window.cut_to_plan(grid, measure)
        return grid

    def log_marginal(self, agent: int, size: int) -> Array | None:
        work = f"a marginal of {size:,} ages"
        require_memory(4 * _MARGINAL_BYTES * size, self.job.memory, work, "ask for fewer")
        last = self.log_tail(Tail(agent, size - 1))
        if last == -math.inf or self.job.truncation is not None:
            return None
        return window.log_marginal(self._measure(self.first.plan.depth - last, WIDE), agent, size)

    def marginals(self, reward: Reward) -> Marginals:
        agent, growth, spare = reward

        def log_marginal(size: int) -> Array:
            """Go so deep that what is left out costs nothing, even at the oldest age."""
            require_memory(
                4 * _MARGINAL_BYTES * size,
                self.job.memory,
                f"a cost of {size:,} ages",
                "ask for less",
            )
            plan = self.first.plan
            depth = plan.depth
            if self.job.truncation is None:
                depth += growth.log_rise(size) + _COST_DEPTH
                if not growth.is_known:  # it may be 0 at all likely ages
                    depth = max(
                        depth, min(DEEPEST / 2 + depth, plan.depth * _QUICK_ROWS / plan.rows)
                    )
            return window.log_marginal(
                self._measure(depth, WIDE if depth > WIDE_DEPTH else FLOAT), agent, size
            )

        size = self._marginal_size(agent) + 1
        if spare is not None:
            size = max(size, min(math.ceil(self.first.plan.depth / spare), MAX_AGES))
        return Marginals(log_marginal, size, size * (_DOUBLED if spare else _DOUBLED * 4))

    def expect(self, f: Callable[..., Any]) -> float:
        plan = self.first.plan
        states = plan.rows * (plan.columns + min(plan.rows, plan.depth / plan.rates[0]) + 1) / 2
        if states > MAX_STATES:
            raise LimitError(
                f"expect would visit about {states:.1g} states, and the limit is {MAX_STATES:.0g};"
                " use moment, tail or marginal, which need only the rows"
            )
        if self.job.truncation is not None:
            return ShellSum(
                f, window.states(self._measure(plan.depth), DEEPEST), DEEPEST, self.job.network
            ).whole()
        # Look as deep as is quick, since a function may start to grow late.
        deepest = min(plan.depth * math.sqrt(MAX_STATES / states), DEEPEST)
        depth = min(plan.depth * max(math.sqrt(QUICK_STATES / states), 1), deepest)
        while True:
            total = ShellSum(f, window.states(self._measure(depth), depth), depth, self.job.network)
            if total.has_converged(EXPECT_ACCURACY) and total.size > 0:
                return total.value
            if depth == deepest:
                if total.has_converged(EXPECT_LEAST_ACCURACY):
                    return total.value
                raise total.failure()
            depth = min(2 * depth, deepest)
