"""The box engine: the mean comes from its bounds, and all else from forward passes."""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import partial

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._engines.levels import Batch, Distribution, Level, from_two_starts, level_of
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.prover import relative_distance
from aoi_fast._engines.questions import Moment, State
from aoi_fast._engines.refining import RefiningEngine, tolerance_of
from aoi_fast._numerics.arithmetic import FLOAT, ROUNDING, SMALLEST_NORMAL, Arithmetic

from .forward import Forward, Tally
from .geometry import SLOW, RuledBox
from .prover import bracket_total
from .rewards import cycle_sums, summand_at
from .sizing import Budget, budget_for
from .supersolution import LARGEST_VALUE
from .switches import find_switches
from .tuning import STATES_PER_SECOND

_GROWTH = 2.5  # of the states, from level to level


class BoxDistribution(Distribution):
    """The distribution that given masses on the first slice spread over a box."""

    def __init__(self, box: RuledBox, arithmetic: Arithmetic, first: Array) -> None:
        self._box, self._arithmetic, self._first = box, arithmetic, first
        slices, width = box.caps[SLOW], box.shape[1]
        tally = Tally(
            np.zeros(box.shape[0]), np.zeros((slices, width)), np.zeros((slices, len(box.caps)))
        )
        lost = Forward(box, arithmetic)(first, tally)[1]
        marginals = np.zeros((len(box.caps), slices + 1))
        marginals[SLOW, :slices], marginals[-1, :width] = tally.by_age.sum(1), tally.by_age.sum(0)
        for axis, ages in enumerate(box.line_ages.T, start=1):
            marginals[axis] = np.bincount(ages - 1, tally.by_line, slices + 1)
        by_agent = np.argsort(box.agents)
        super().__init__(marginals[by_agent, :slices], tally.by_axis.sum(0)[by_agent], lost)

    def _slices(self) -> Iterator[Array]:
        return Forward(self._box, self._arithmetic).slices(self._first)

    def batches(self) -> Iterator[Batch]:
        box = self._box
        negligible = self.lost * self.time / box.states
        for row, masses in enumerate(self._slices()):
            lines, own = np.nonzero(masses > max(negligible, SMALLEST_NORMAL * self.time))
            ages = [np.full(len(own), row + 1), *box.line_ages[lines].T, own + 1]
            yield Batch(box.by_agent(ages), masses[lines, own].astype(float) / self.time)

    def joint(self, question: Moment | State) -> float:
        if not summand_at(question, self._box.by_agent(self._box.caps)) < LARGEST_VALUE:
            return math.inf
        return float((self._first * cycle_sums(self._box, question)).sum()) / self.time

    def grid(self, shape: tuple[int, ...]) -> Array:
        box, out = self._box, np.zeros(shape)
        by_axis = out.transpose(box.agents)
        inside = np.flatnonzero((box.line_ages <= by_axis.shape[1:-1]).all(axis=1))
        width = min(by_axis.shape[-1], box.caps[-1])
        cells = (*box.line_ages[inside].T - 1, slice(width))
        for target, masses in zip(by_axis, self._slices(), strict=False):
            target[cells] = masses[inside, :width] / self.time
        return out

    def lost_ages(self) -> Batch:
        corner = self._box.by_agent(self._box.caps)
        return Batch([np.array([cap + 1.0]) for cap in corner], np.array([self.lost]))


def _from_two_starts(box: RuledBox, budget: Budget, tol: float, work: float) -> Level:
    """Settle where the schedules are too many to follow."""
    arithmetic, youngest = budget.arithmetic, np.arange(len(box.possible)) == box.possible.argmax()
    starts = youngest.astype(arithmetic.dtype), box.possible.astype(arithmetic.dtype)
    effort = tol, budget.history // 2 + 1, budget.threads > 1
    new_cycle, weigh = partial(Forward, box, arithmetic), partial(BoxDistribution, box, arithmetic)
    return from_two_starts(new_cycle, [starts], lambda parts: weigh(parts[0]), effort, work)


class BoxEngine(RefiningEngine):
    """The long-run distribution of three or more agents, from the states of a box."""

    def __init__(self, job: Job) -> None:
        tol = tolerance_of(job)
        self._bracket = bracket_total(job, tol - 2 * ROUNDING, need_proof=False)
        ends = self._bracket.ends
        super().__init__(job, float((ends[0] + ends[1]) / 2), max(self._bracket.caps), tol)
        self._error = relative_distance((Fraction(self.total),) * 2, ends, ends)

    @property
    def error_bound(self) -> float:
        return self._error

    @property
    def bound_is_proved(self) -> bool:
        return self._bracket.is_proved

    def _make_level(self, index: int) -> Level | None:
        job, caps = self.job, self._bracket.caps
        if index:
            caps = [math.ceil(cap * _GROWTH ** (index / len(caps))) for cap in caps]
        budget = budget_for(job, caps, self._tol if index == 0 else 0)
        if budget is None:
            return None
        box = RuledBox(job, caps)
        work, switches = box.states / STATES_PER_SECOND, find_switches(box)
        if switches is None:
            return _from_two_starts(box, budget, self._tol, work)
        weigh = partial(BoxDistribution, box, FLOAT)
        extremes = switches.settled.extremes(switches.families)
        return level_of(switches.settled, switches.labels, extremes, weigh, work)
