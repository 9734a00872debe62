"""The two-agent engine: it deepens the truncation as far as each question needs."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

from ..._errors import LimitError
from ..._kernels import sums
from ..._kernels.jit import Array
from ..._memory import require_memory
from ..arithmetic import FLOAT, WIDE, Arithmetic, natural_log
from ..protocol import (
    ROUNDING,
    Engine,
    Job,
    Moment,
    Question,
    Share,
    State,
    Tail,
    degree,
    oldest_age,
)
from ..shells import DEEPEST, ShellSum
from . import window
from .bounds import SLACK
from .core import FULL_ACCURACY, converged_core, deeper, fixed_core
from .crossing import class_masses
from .plan import Plan, make_plan, require_rows
from .run import Run
from .sweep import Links
from .zeros import give_up_on_zero, is_surely_zero

_FLOAT_DEPTH = 550.0  # any deeper, and underflow could cost digits
_LOG_UNDERFLOW = -750.0
_QUICK_STATES, _MAX_STATES = 4e6, 4e9


def _log_accuracy(run: Run) -> float:
    """Return the log of the share that a sum may leave out: less than rounding costs anyway."""
    return math.log(ROUNDING * (2 + run.plan.rows / 500))


class TwoAgents(Engine):
    """The distribution of a two-agent network, in float64."""

    arithmetic = "float64"
    bound_is_proved = True

    def __init__(self, job: Job) -> None:
        self.job = job
        if job.truncation is not None:
            self.core = fixed_core(job, job.truncation)
        else:
            loose = job.tol is not None and job.tol > 1e-12
            self.core = converged_core(job, min(job.tol or 1, 0.1) / 4 if loose else FULL_ACCURACY)
            if job.tol is not None and loose and self.core.error_bound > job.tol:
                self.core = converged_core(job, FULL_ACCURACY)
        self.total = self.core.total
        self.truncation = self.core.plan.rows
        self._runs: dict[tuple[float, Arithmetic], Run] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_runs": {}}

    @cached_property
    def error_bound(self) -> float:
        core = self.core
        if core.truncation_error <= FULL_ACCURACY:
            return core.error_bound
        # The direct bound on the truncation is safe but wide. A converged run makes it sharp.
        try:
            full = converged_core(self.job, FULL_ACCURACY)
        except LimitError:
            return core.error_bound
        distance = abs(core.total - full.total) / full.total * (1 + full.error_bound)
        return min(core.error_bound, SLACK * (distance + full.error_bound))

    def _low_moment(self, index: int) -> float:
        totals = self.core.summary.totals
        return totals[index] / (totals[sums.SERVED_X] + totals[sums.SERVED_Y])

    def mean(self, agent: int) -> float:
        return 1 + self._low_moment(sums.SUM_X + self.core.plan.axis(agent))

    def served_age(self, agent: int) -> float:
        run, axis = self._run(self.core.plan.depth), self.core.plan.axis(agent)
        return float(run.moment(1 - axis, axis, axis) / run.mass)

    def covariance(self, first: int, second: int) -> float:
        a, b = self.core.plan.axis(first), self.core.plan.axis(second)
        product = self._low_moment(sums.SUM_X + a) * self._low_moment(sums.SUM_X + b)
        return self._low_moment(sums.SUM_XX + a + b) - product

    def _run(self, depth: float, arithmetic: Arithmetic = FLOAT) -> Run:
        """Return a run at least `depth` deep; the answers do not depend on earlier questions."""
        plan: Plan = self.core.plan
        rung = math.ceil(2 * math.log2(depth / plan.depth) - 1e-9)
        depth = plan.depth * 2 ** (rung / 2) if rung > 0 else plan.depth
        run = self._runs.get((depth, arithmetic))
        if run is None:
            plan = make_plan(self.job, depth) if rung > 0 else plan
            links = Links(self.job, plan, arithmetic, 0)
            if rung <= 0 and arithmetic is FLOAT:
                run = Run(links, self.core.classes)
                run.mass = sum(self.core.summary.totals[: sums.SUM_X])
            else:
                run = Run(links, class_masses(links))
            self._runs = dict([*list(self._runs.items())[-3:], ((depth, arithmetic), run)])
        return run

    def answer(self, question: Question, log_floor: float = _LOG_UNDERFLOW) -> Any:
        fixed = self.job.truncation is not None
        if isinstance(question, Share):
            return self._low_moment(sums.SERVED_X + self.core.plan.axis(question.agent))
        if is_surely_zero(self.job, question):
            return 0.0
        depth, wide = self.core.plan.depth, False
        while True:
            run = self._run(depth, WIDE if wide else FLOAT)
            if not wide and degree(question) * math.log(8 * run.plan.rows + 1e4) > 500:
                wide = True
                continue
            value = run.sum(question)
            log_value = natural_log(value)
            left_out = -math.inf if fixed else natural_log(run.missing(question))
            shortfall = left_out - max(log_value + _log_accuracy(run), log_floor)
            if left_out > -math.inf and shortfall > 0:
                if shortfall == math.inf and run.plan.rows > oldest_age(question):
                    give_up_on_zero(self.job, run.plan, question)
                depth = deeper(run.plan.depth, shortfall)
                wide = wide or depth > _FLOAT_DEPTH
            elif not wide and log_value < -_FLOAT_DEPTH and not self._is_past(run, question):
                wide = True  # what looks like nothing may have underflowed
            else:
                return value / run.mass

    def tail_against(self, question: Tail, target: float) -> float:
        run = self._run(self.core.plan.depth)
        value = run.sum(question) / run.mass
        is_clear = abs(value - target) > 2 * run.missing() / run.mass + 1e-200
        return value if is_clear else float(self.answer(question))

    def _is_past(self, run: Run, question: Question) -> bool:
        """Say whether a fixed truncation ends before a question's states begin."""
        if self.job.truncation is None or isinstance(question, Moment | Share):
            return False
        slow = run.plan.slow
        if isinstance(question, State):
            return question.ages[slow] > run.plan.rows
        return question.agent == slow and question.age >= run.plan.rows

    def log_tail(self, question: Tail) -> float:
        if self.job.truncation is None and not is_surely_zero(self.job, question):
            if min(self.job.network.p) == 1:  # the chain is one short cycle
                return natural_log(self.answer(question))
            require_rows(question.age)
        return natural_log(self.answer(question, -math.inf))

    def _resolved(self, compute: Callable[[Run], Array]) -> tuple[Run, Array]:
        """Deepen until the smallest entry of an array has its relative accuracy."""
        run = self._run(self.core.plan.depth)
        while True:
            values = compute(run)
            if self.job.truncation is not None or run.plan.depth > DEEPEST or len(values) == 0:
                return run, values
            left_out = natural_log(run.missing() / run.mass)
            smallest = natural_log(float(values.min()))
            shortfall = left_out - max(smallest + _log_accuracy(run), -DEEPEST)
            if shortfall <= 0:
                return run, values
            run = self._run(deeper(run.plan.depth, shortfall))

    def marginal(self, agent: int, size: int | None) -> Array:
        plan = self.core.plan
        if size is None:
            size = plan.rows
            if agent != plan.slow:
                decay = plan.rows if self.job.truncation else int(plan.depth / plan.rates[0]) + 1
                size = len(plan.turns) + min(decay, plan.rows)
        require_memory(72 * size, self.job.memory, f"a marginal of {size:,} ages", "ask for fewer")
        return self._resolved(lambda run: window.marginal(run, agent, size))[1]

    def grid(self, shape: tuple[int, ...]) -> Array:
        def unsettled(run: Run) -> Array:
            """Return the roots to which deeper rows could still add."""
            plan, last = run.plan, self.job.policy._last_threshold
            sizes = [min(size, last(agent)) for agent, size in enumerate(shape)]
            found = window.roots(run, 1 - plan.slow, sizes[1 - plan.slow])[1:]
            if plan.crossing or sizes[plan.slow] > plan.lump_rows:
                others = window.roots(run, plan.slow, sizes[plan.slow])[1:]
                return min(found, others, key=lambda values: values.min(initial=1))
            return found

        run = self._resolved(unsettled)[0]
        grid = window.fill(run, *(window.roots(run, *pair) for pair in enumerate(shape)))
        if self.job.truncation is not None:
            window.cut_to_plan(grid, run)
        return grid

    def expect(self, f: Callable[..., Any]) -> float:
        plan = self.core.plan
        states = plan.rows * (len(plan.turns) + min(plan.rows, plan.depth / plan.rates[0]) + 1) / 2
        if states > _MAX_STATES:
            raise LimitError(
                f"expect would visit about {states:.1g} states, and the limit is {_MAX_STATES:.0g};"
                " use moment, tail or marginal, which need only the rows"
            )
        if self.job.truncation is not None:
            return ShellSum(f, window.states(self._run(plan.depth), DEEPEST), DEEPEST).whole()
        # Look as deep as is quick, since a function may start to grow late.
        deepest = min(plan.depth * math.sqrt(_MAX_STATES / states), DEEPEST)
        depth = min(plan.depth * max(math.sqrt(_QUICK_STATES / states), 1), deepest)
        while True:
            total = ShellSum(f, window.states(self._run(depth), depth), depth)
            if total.has_converged(1e-15) and total.size > 0:
                return total.value
            if depth == deepest:
                if total.has_converged(1e-12):
                    return total.value
                raise total.failure()
            depth = min(2 * depth, deepest)
