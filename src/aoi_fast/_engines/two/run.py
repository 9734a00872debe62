"""The unnormalised distribution on the states of one plan, and sums over it."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..._kernels import sums
from ..._kernels.geometric import X, Y
from ..._kernels.jit import Array
from ..._kernels.recursion import AGENT, LENGTH
from ..._progress import report
from ..protocol import Moment, Question, Share, State, Tail, degree
from .bounds import missing_sum
from .sweep import Chunk, Links, Sweep

_KEPT_ROWS = 500_000  # a longer run is repeated for each question, which takes no memory


class Run:
    """A distribution scaled to one success of Y, given the masses of the roots (x, 1)."""

    def __init__(self, links: Links, classes: Array) -> None:
        self.links, self.plan, self.classes = links, links.plan, classes
        self._kept: list[Chunk] | None = None
        self._escaped: Any = None
        self._widest = links
        self._sums: dict[Question, Any] = {}

    def chunks(self) -> Iterator[Chunk]:
        """Yield all segments."""
        if self._kept is not None:
            for index, chunk in enumerate(self._kept):
                report("sums", index / len(self._kept))
                yield chunk
            return
        sweep = Sweep(self.links, self.classes)
        kept: list[Chunk] | None = [] if self.plan.rows <= _KEPT_ROWS else None
        for part in (sweep.rows(), sweep.lump()):
            for chunk in part:
                if kept is not None:
                    kept.append(chunk)
                yield chunk
        self._escaped = self.links.arithmetic.scalar(sweep.escaped)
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
                oldest = plan.rows + len(plan.turns) + 1  # keeps the kernel's integers small
                return self._reduce(sums.tail, self.links, plan.axis(agent), min(age, oldest))
            case State(ages):
                return self._state(*plan.on_axes(ages))

    def missing(self, question: Question | None = None) -> Any:
        """Bound what the other states add to a question's sum, or to the mass."""
        # Theorem 1 needs the true class masses, and of several, only intervals hold those.
        exact_start = self.plan.crossing == 0 or self.links.arithmetic.dtype is object
        if isinstance(question, State) and exact_start:
            x, y = self.plan.on_axes(question.ages)
            if y <= self.plan.lump_rows and x - y <= self.plan.crossing:
                return self.links.arithmetic.scalar(self.links.arithmetic.zero)
        if self._escaped is None:
            for _ in self.chunks():
                pass
        p, q = [self.links.arithmetic.scalar(value) for value in self.links.success]
        lost = self._escaped + self.links.power(X, self.plan.lump_rows)
        return missing_sum(self.plan, p, q, lost, degree(question) if question else 0)

    def moment(self, x_order: int, y_order: int, agent: int) -> Any:
        """Return Σ f·x^x_order·y^y_order over the states in which `agent` is served."""
        links = self._widest
        if links.order < x_order + y_order:
            links = self._widest = Links(links.job, self.plan, links.arithmetic, x_order + y_order)
        work = links.arithmetic.zeros(x_order + y_order + 1)
        return self._reduce(sums.moment, links, x_order, y_order, agent, work)

    def _reduce(self, function: Any, links: Links, *arguments: Any) -> Any:
        arithmetic = links.arithmetic
        total = arithmetic.scalar(arithmetic.zero)
        for chunk in self.chunks():
            table = links.table, links.split
            part = arithmetic.code(function)(*chunk, *table, *arguments, arithmetic.zero)
            total += arithmetic.scalar(part)
        return total

    def _state(self, x: int, y: int) -> Any:
        arithmetic = self.links.arithmetic
        found = arithmetic.scalar(arithmetic.zero)
        if y > self.plan.rows or x > y + len(self.plan.turns):
            return found
        for segments, masses in self.chunks():
            steps = y - segments[:, Y]
            inside = (x - segments[:, X] == steps) & (steps >= 0) & (steps < segments[:, LENGTH])
            for index in np.flatnonzero(inside):
                decay = self.links.power(segments[index, AGENT], steps[index])
                found = arithmetic.scalar(masses[index]) * decay
        return found
