"""The distribution on the states of one plan, not yet divided by its mass, and sums over it."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from aoi_fast._base.jit import Array, Function
from aoi_fast._base.progress import report
from aoi_fast._engines.questions import Moment, Question, Share, State, Tail, degree
from aoi_fast._engines.two_agents.axes import X, Y

from . import sums
from .row_pass import RowPass
from .segments import AGENT, LENGTH, Segments
from .setup import Setup

_KEPT_ROWS = 500_000  # a longer pass is repeated for each question, which takes no memory


class Measure:
    """f, scaled to one success of Y, from given masses of the starts.

    An answer is `sum(question) / mass`. Both are scalars of the setup's arithmetic.
    """

    def __init__(self, setup: Setup, starts: Array) -> None:
        self.setup = setup
        self.plan = setup.plan
        self._starts = starts
        self._zero = setup.arithmetic.scalar(setup.arithmetic.zero)
        self._kept: list[Segments] | None = None
        self._escaped: Any = None  # known after the first pass
        self._highest = setup  # the setup whose tables reach the highest order so far
        self._moments: dict[tuple[int, int, int], Any] = {}

    def chunks(self) -> Iterator[Segments]:
        """Yield all segments, from memory or from a new pass."""
        if self._kept is not None:
            for index, chunk in enumerate(self._kept):
                report("sums", index / len(self._kept))
                yield chunk
            return
        row_pass = RowPass(self.setup, self._starts)
        kept = []
        for chunk in itertools.chain(row_pass.rows(), row_pass.lump()):
            if self.plan.rows <= _KEPT_ROWS:
                kept.append(chunk)
            yield chunk
        self._escaped = self.setup.arithmetic.scalar(row_pass.escaped)
        self._kept = kept or None

    @cached_property
    def mass(self) -> Any:
        return self.moment(0, 0)

    def sum(self, question: Question) -> Any:
        """Return a question's sum over the states of the plan."""
        match self.plan.axes.relabelled(question):
            case Moment(orders):
                return self.moment(*orders)
            case Share(axis):
                return self.moment(0, 0, axis)
            case Tail(axis, age):
                oldest = self.plan.rows + self.plan.columns + 1  # keeps the kernel's integers small
                return self._reduce(sums.tail, self.setup, axis, min(age, oldest))
            case State(ages):
                return self._state(*ages)

    def missing(self, question: Question | None = None) -> Any:
        """Bound what the paths that escape add to a question's sum, or to the mass."""
        # By Theorem 1 they add nothing to a state above the lump. That needs the true masses of
        # the starts, and where there are several, only intervals hold those.
        has_true_starts = self.plan.crossing == 0 or self.setup.arithmetic.dtype is object
        if isinstance(question, State) and has_true_starts:
            x, y = self.plan.axes.reordered(question.ages)
            if y <= self.plan.lump_rows and x - y <= self.plan.crossing:
                return self._zero
        if self._escaped is None:
            for _ in self.chunks():
                pass
        return self.setup.missing(self._escaped, degree(question) if question else 0)

    def moment(self, x_order: int, y_order: int, served: int = sums.ANY_AGENT) -> Any:
        """Return Σ f·x^x_order·y^y_order over the states in which `served` is served."""
        key = x_order, y_order, served
        if key not in self._moments:  # the means are asked for again and again
            order = x_order + y_order
            setup = self._highest
            if setup.order < order:
                setup = self._highest = Setup(self.plan, setup.arithmetic, order)
            work = setup.arithmetic.zeros(order + 1)
            self._moments[key] = self._reduce(sums.moment, setup, *key, work)
        return self._moments[key]

    def _reduce(self, kernel: Function, setup: Setup, *arguments: Any) -> Any:
        """Add up a kernel of `sums` over all chunks."""
        arithmetic = setup.arithmetic
        total = self._zero
        for chunk in self.chunks():
            part = arithmetic.code(kernel)(chunk, setup.tables, *arguments, arithmetic.zero)
            total += arithmetic.scalar(part)
        return total

    def _state(self, x: int, y: int) -> Any:
        """Return f(x, y), from the segment that holds this state, if one does."""
        found = self._zero
        if y > self.plan.rows or x > y + self.plan.columns:
            return found
        for spans, masses in self.chunks():
            steps = y - spans[:, Y]
            holds = (x - spans[:, X] == steps) & (steps >= 0) & (steps < spans[:, LENGTH])
            for index in np.flatnonzero(holds):
                decay = self.setup.attenuation(spans[index, AGENT], steps[index])
                found = self.setup.arithmetic.scalar(masses[index]) * decay
        return found
