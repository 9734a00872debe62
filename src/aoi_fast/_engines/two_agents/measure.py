"""The unnormalised distribution on the states of one plan, and sums over it."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._base.progress import report
from aoi_fast._engines.questions import Moment, Question, Share, State, Tail, degree
from aoi_fast._numerics.interval_arithmetic import log_ends

from . import sums
from .attenuation import X, Y
from .bounds import missing_sum
from .row_pass import RowPass
from .segments import AGENT, LENGTH, Segments
from .setup import Setup
from .tuning import KEPT_ROWS


class Measure:
    """A distribution scaled to one success of Y, given the masses of the roots (x, 1)."""

    def __init__(self, setup: Setup, starts: Array) -> None:
        self.setup, self.plan, self.starts = setup, setup.plan, starts
        self._kept: list[Segments] | None = None
        self._escaped: Any = None
        self._widest = setup
        self._sums: dict[Question, Any] = {}

    def chunks(self) -> Iterator[Segments]:
        """Yield all segments."""
        if self._kept is not None:
            for index, chunk in enumerate(self._kept):
                report("sums", index / len(self._kept))
                yield chunk
            return
        row_pass = RowPass(self.setup, self.starts)
        kept: list[Segments] | None = [] if self.plan.rows <= KEPT_ROWS else None
        for part in (row_pass.rows(), row_pass.lump()):
            for chunk in part:
                if kept is not None:
                    kept.append(chunk)
                yield chunk
        self._escaped = self.setup.arithmetic.scalar(row_pass.escaped)
        self._kept = kept

    @cached_property
    def mass(self) -> Any:
        """The sum of all probabilities, by which answers are divided."""
        return self.moment(0, 0, sums.ANY_AGENT)

    def sum(self, question: Question) -> Any:
        """Return a question's sum over the states of the plan."""
        if not isinstance(question, Moment):
            return self._sum(question)
        if question not in self._sums:  # means are asked for again and again
            self._sums[question] = self._sum(question)
        return self._sums[question]

    def _sum(self, question: Question) -> Any:
        plan = self.plan
        match question:
            case Moment(orders):
                return self.moment(*plan.on_axes(orders), sums.ANY_AGENT)
            case Share(agent):
                return self.moment(0, 0, plan.axis(agent))
            case Tail(agent, age):
                oldest = plan.rows + plan.columns + 1  # keeps the kernel's integers small
                return self._reduce(sums.tail, self.setup, plan.axis(agent), min(age, oldest))
            case State(ages):
                return self._state(*plan.on_axes(ages))

    def missing(self, question: Question | None = None) -> Any:
        """Bound what the other states add to a question's sum, or to the mass."""
        # Theorem 1 needs the true masses of the starts, and of several, only intervals hold those.
        exact_start = self.plan.crossing == 0 or self.setup.arithmetic.dtype is object
        if isinstance(question, State) and exact_start:
            x, y = self.plan.on_axes(question.ages)
            if y <= self.plan.lump_rows and x - y <= self.plan.crossing:
                return self.setup.arithmetic.scalar(self.setup.arithmetic.zero)
        if self._escaped is None:
            for _ in self.chunks():
                pass
        p, q = [self.setup.arithmetic.scalar(value) for value in self.setup.success]
        lost = self._escaped + self.setup.attenuation(X, self.plan.lump_rows)
        return missing_sum(self.plan, p, q, lost, degree(question) if question else 0)

    def moment(self, x_order: int, y_order: int, agent: int) -> Any:
        """Return Σ f·x^x_order·y^y_order over the states in which `agent` is served."""
        setup = self._widest
        if setup.order < x_order + y_order:
            setup = self._widest = Setup(setup.job, self.plan, setup.arithmetic, x_order + y_order)
        work = setup.arithmetic.zeros(x_order + y_order + 1)
        return self._reduce(sums.moment, setup, x_order, y_order, agent, work)

    def _reduce(self, function: Any, setup: Setup, *arguments: Any) -> Any:
        arithmetic = setup.arithmetic
        total = arithmetic.scalar(arithmetic.zero)
        for chunk in self.chunks():
            part = arithmetic.code(function)(chunk, setup.tables, *arguments, arithmetic.zero)
            total += arithmetic.scalar(part)
        return total

    def _state(self, x: int, y: int) -> Any:
        arithmetic = self.setup.arithmetic
        found = arithmetic.scalar(arithmetic.zero)
        if y > self.plan.rows or x > y + self.plan.columns:
            return found
        for spans, masses in self.chunks():
            steps = y - spans[:, Y]
            inside = (x - spans[:, X] == steps) & (steps >= 0) & (steps < spans[:, LENGTH])
            for index in np.flatnonzero(inside):
                decay = self.setup.attenuation(spans[index, AGENT], steps[index])
                found = arithmetic.scalar(masses[index]) * decay
        return found


def normalised(measure: Measure, part: Any, missing: Any) -> Any:
    """Enclose a mean of the infinite chain, from its sum in intervals and a bound on the rest."""
    arithmetic: Any = measure.setup.arithmetic
    # A cycle between two successes of Y lasts at least one slot.
    least = measure.mass if log_ends(measure.mass)[0] > 0 else arithmetic.one
    return arithmetic.between(part, part + missing) / arithmetic.between(
        least, measure.mass + measure.missing()
    )


def enclosure(measure: Measure, question: Question) -> Any:
    """Enclose an answer of the infinite chain."""
    return normalised(measure, measure.sum(question), measure.missing(question))
