"""Answer questions in float64 from the rows, each with as deep a measure as it needs.

A rare event needs more rows than the mean does. So each answer is deepened until Theorem 2's bound
on what it leaves out is less than what rounding costs anyway. Under a fixed truncation the answers
are those of the truncated distribution, and nothing is left out.
"""

import math
from collections.abc import Callable
from typing import Any

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array
from aoi_fast._base.memory import require_memory
from aoi_fast._engines.protocol import Job, Marginals, Reward
from aoi_fast._engines.questions import Question, Share, State, Tail, degree, oldest_age
from aoi_fast._engines.shells import DEEPEST, ShellSum
from aoi_fast._engines.two_agents.axes import X, Y
from aoi_fast._engines.two_agents.depth import LOG_OVERFLOW, WIDE_DEPTH, Attempt, deepen, shortfall
from aoi_fast._model.costs.growth import MAX_AGES
from aoi_fast._numerics.arithmetic import (
    FLOAT,
    FLOAT_DEPTH,
    ROUNDING,
    WIDE,
    Arithmetic,
    natural_log,
)

from . import window
from .mean import FirstPass
from .measure import Measure
from .plan import make_plan
from .setup import Setup
from .starts import start_masses

_KEPT_MEASURES = 4  # each may hold some tens of megabytes
_ROWS_PER_ROUNDING = 500  # the truncation may cost as much as one rounding for so many rows
_CLEAR_GAP = 1e-200  # a tail that is closer to a target than this may have underflowed
_MARGINAL_BYTES = 72  # for each age: the result, and for each agent its heads and tree
_LOG_MARGINAL_BYTES = 4 * _MARGINAL_BYTES  # with wide numbers, and the arrays of logarithms

# `expect` visits single states: the first number takes a fraction of a second, the second minutes.
_QUICK_STATES, _MAX_STATES = 4e6, 4e9
# It aims at the first relative error, and at the greatest depth it settles for the second.
_EXPECT_ACCURACY, _EXPECT_LEAST_ACCURACY = 1e-15, 1e-12

_COST_DEPTH = 5.0  # a cost's marginal leaves out exp(this) times less than the mean does
_QUICK_ROWS = 10**6  # so many rows take some tens of milliseconds
# A cost's sum gives up at so many times its first ages: if it is known to be finite, and if not.
_FINITE_REACH, _UNKNOWN_REACH = 16, 64


def _log_accuracy(measure: Measure) -> float:
    """Return the log of the share that a sum may leave out."""
    return math.log(ROUNDING * (2 + measure.plan.rows / _ROWS_PER_ROUNDING))


def require_room(job: Job, size: int, item_bytes: int = _LOG_MARGINAL_BYTES) -> None:
    """Refuse a marginal that is beyond the memory budget."""
    require_memory(item_bytes * size, job.memory, f"a marginal of {size:,} ages", "ask for fewer")


class RowAnswers:
    """The answers of a job, beginning with the plan of its first pass."""

    def __init__(self, first: FirstPass) -> None:
        self.first = first
        self._plan = first.plan
        self._axes = first.plan.axes
        self._job = first.plan.axes.job
        self._is_fixed = self._job.truncation is not None
        self._measures: dict[tuple[float, Arithmetic], Measure] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return RowAnswers, (self.first,)

    def _measure(self, depth: float = 0, arithmetic: Arithmetic = FLOAT) -> Measure:
        """Return a measure at least `depth` deep, and no shallower than the first pass.

        The depths form a ladder, with the factor √2 from rung to rung. So similar questions share
        a measure, and yet no answer depends on which questions came before it.
        """
        plan = self._plan
        rung = math.ceil(2 * math.log2(max(depth / plan.depth, 1)) - 1e-9)
        depth = plan.depth * 2 ** (rung / 2)
        measure = self._measures.get((depth, arithmetic))
        if measure is None:
            setup = Setup(make_plan(self._job, depth) if rung else plan, arithmetic, 0)
            if rung == 0 and arithmetic is FLOAT:
                measure = Measure(setup, self.first.starts)
                measure.mass = self.first.summary.totals.mass
            else:
                measure = Measure(setup, start_masses(setup))
            # A new dict, as another thread may be reading the old one
            latest = list(self._measures.items())[1 - _KEPT_MEASURES :]
            self._measures = dict(latest) | {(depth, arithmetic): measure}
        return measure

    # Single numbers

    def answer(self, question: Question, log_floor: float) -> Any:
        """Return an answer with its relative accuracy, unless it is below exp(log_floor)."""
        if isinstance(question, Share):
            totals = self.first.summary.totals
            is_y = self._axes.axis(question.agent) == Y
            return (totals.served_y if is_y else totals.served_x) / totals.mass

        def attempt(depth: float, *, wide: bool = False) -> Attempt[Any]:
            wide = wide or depth > WIDE_DEPTH
            measure = self._measure(depth, WIDE if wide else FLOAT)
            plan = measure.plan
            log_largest_term = degree(question) * math.log(8 * plan.rows + 1e4)  # with its bound's
            if not wide and log_largest_term > LOG_OVERFLOW:
                return attempt(depth, wide=True)
            value = measure.sum(question)
            log_value = natural_log(value)
            missing = 0 if self._is_fixed else measure.missing(question)
            lack = shortfall(missing, max(log_value + _log_accuracy(measure), log_floor))
            if lack == math.inf and plan.rows > oldest_age(question):
                plan.give_up_on_zero(question)
            if not wide and lack <= 0 and log_value < -WIDE_DEPTH and not self._is_past(question):
                return attempt(depth, wide=True)  # what looks like nothing may have underflowed
            return Attempt((value, measure), lack, plan.depth)

        value, measure = deepen(attempt, self._plan.depth).result
        return value / measure.mass

    def _is_past(self, question: Question) -> bool:
        """Say whether a fixed truncation ends before a question's states begin."""
        match self._axes.relabelled(question):
            case State((_, y)) if self._is_fixed:
                return y > self._plan.rows
            case Tail(axis, age) if self._is_fixed:
                return axis == Y and age >= self._plan.rows
        return False

    def rough_tail(self, question: Tail, target: float) -> float | None:
        """Return a tail from the first plan, if that tells on which side of `target` it lies."""
        measure = self._measure()
        value = measure.sum(question) / measure.mass
        error = 2 * measure.missing() / measure.mass  # once for the sum, and once for the mass
        return value if abs(value - target) > error + _CLEAR_GAP else None

    def covariance(self, first: int, second: int) -> float:
        return self.first.summary.totals.covariance(self._axes.axis(first), self._axes.axis(second))

    def peak_age(self, agent: int) -> float:
        """Return E[a | served] on the first plan."""
        share = self.answer(Share(agent), 0)
        if share == 0:
            return math.inf
        measure = self._measure()
        axis = self._axes.axis(agent)
        orders = (1, 0) if axis == X else (0, 1)
        return float(measure.moment(*orders, served=axis) / measure.mass / share)

    # Arrays

    def _resolved(self, compute: Callable[[Measure], Array]) -> tuple[Measure, Array]:
        """Deepen until the smallest entry of an array, down to exp(−DEEPEST), is accurate."""

        def attempt(depth: float) -> Attempt[tuple[Measure, Array]]:
            measure = self._measure(depth)
            values = compute(measure)
            missing = 0 if self._is_fixed or len(values) == 0 else measure.missing() / measure.mass
            log_allowed = natural_log(float(values.min(initial=1))) + _log_accuracy(measure)
            lack = shortfall(missing, max(log_allowed, -DEEPEST))
            return Attempt((measure, values), lack, measure.plan.depth)

        return deepen(attempt, self._plan.depth, FLOAT_DEPTH).result

    def _marginal_size(self, agent: int) -> int:
        """Return the ages that hold all but a negligible mass."""
        plan = self._plan
        if self._axes.axis(agent) == Y:
            return plan.rows
        failures = plan.rows if self._is_fixed else int(plan.depth / self._axes.rates[X]) + 1
        return plan.columns + min(failures, plan.rows)

    def marginal(self, agent: int, size: int | None) -> Array:
        size = size or self._marginal_size(agent)
        require_room(self._job, size, _MARGINAL_BYTES)
        return self._resolved(lambda measure: window.marginal(measure, agent, size))[1]

    def log_marginal(self, agent: int, size: int, log_last_tail: float) -> Array:
        """Return the logarithms of a marginal, given that of the mass from its last age on."""
        measure = self._measure(self._plan.depth - log_last_tail, WIDE)
        return window.log_marginal(measure, agent, size)

    def grid(self, shape: tuple[int, ...]) -> Array:
        # Each entry is a root times known factors, so the grid is as accurate as its roots.
        sizes = [min(size, self._job.rule.last_threshold(k)) for k, size in enumerate(shape)]

        def unsettled(measure: Measure) -> Array:
            """Return the roots to which deeper rows could add, on the axis with the smallest."""
            plan = measure.plan
            slow = plan.axes.slow
            x_roots = window.roots(measure, 1 - slow, sizes[1 - slow])[1:]
            if not plan.crossing and sizes[slow] <= plan.lump_rows:  # Theorem 1
                return x_roots
            y_roots = window.roots(measure, slow, sizes[slow])[1:]
            return min(x_roots, y_roots, key=lambda values: values.min(initial=1))

        return window.joint(self._resolved(unsettled)[0], *shape)

    # Functions of the ages

    def marginals(self, reward: Reward) -> Marginals:
        """Offer marginals so deep that what they leave out costs nothing, even at the last age."""
        plan = self._plan

        def log_masses(size: int) -> Array:
            require_room(self._job, size)
            depth = plan.depth
            if not self._is_fixed:
                depth += reward.growth.log_rise(size) + _COST_DEPTH
                if not reward.growth.is_known:  # it may be 0 at all likely ages, so look further
                    quick_depth = plan.depth * _QUICK_ROWS / plan.rows
                    depth = max(depth, min(depth + DEEPEST / 2, quick_depth))
            measure = self._measure(depth, WIDE if depth > WIDE_DEPTH else FLOAT)
            return window.log_marginal(measure, reward.agent, size)

        size = self._marginal_size(reward.agent) + 1
        if reward.spare is not None:  # the terms of the sum fall at this rate
            size = max(size, min(math.ceil(plan.depth / reward.spare), MAX_AGES))
        return Marginals(
            log_masses, size, size * (_FINITE_REACH if reward.spare else _UNKNOWN_REACH)
        )

    def expect(self, f: Callable[..., Any]) -> float:
        """Sum a function over single states, until an estimate of the rest is small enough."""
        plan, network = self._plan, self._job.network
        widest = plan.columns + min(plan.rows, plan.depth / self._axes.rates[X]) + 1
        states = plan.rows * widest / 2  # they fill a triangle, and so grow as depth²
        if states > _MAX_STATES:
            raise LimitError(
                f"expect would visit about {states:.1g} states, and the limit is {_MAX_STATES:.0g};"
                " use moment, tail or marginal, which need only the rows"
            )
        if self._is_fixed:
            return ShellSum(f, window.states(self._measure(), DEEPEST), DEEPEST, network).whole()

        def attempt(depth: float) -> Attempt[ShellSum]:
            total = ShellSum(f, window.states(self._measure(depth), depth), depth, network)
            is_done = total.has_converged(_EXPECT_ACCURACY) and total.size > 0
            return Attempt(total, 0 if is_done else math.inf, depth)

        # Look as deep as is quick from the start, since a function may begin to grow late.
        quick = plan.depth * max(math.sqrt(_QUICK_STATES / states), 1)
        deepest = min(plan.depth * math.sqrt(_MAX_STATES / states), DEEPEST)
        total = deepen(attempt, min(quick, deepest), deepest, growth=2).result
        if not total.has_converged(_EXPECT_LEAST_ACCURACY):
            raise total.failure()
        return total.value
