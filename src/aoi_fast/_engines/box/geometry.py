"""The box: all states whose ages are within caps, cut into slices and lines.

The agents are put on axes by their caps. The age on the first axis, the slow agent's, numbers the
slices. The age on the last axis runs along a line, and those between number the lines. A slot
takes a line as a whole to the line that is one older in the next slice, so a pass updates it in
place: the lines lie in a ring, which turns by `older` places from slice to slice. Each axis has
one more age than its cap, which stands for the states outside.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, kernel
from aoi_fast._base.progress import report
from aoi_fast._engines.protocol import Job
from aoi_fast._model.policies.lookup import Lookup, rank_keys
from aoi_fast._model.slot import NOBODY, step_all
from aoi_fast._numerics.operations import unsigned

SLOW = 0  # an axis
OUTSIDE = -1  # in place of a line
# What kernels know about each line:
(
    PLACE,  # in the ring, in the first slice
    OLDER,  # the line that is one slot older
    AT_CAP,  # a bit for each axis whose age is at its cap
    AGES_HELD,  # a bit for each of its ages below _AGE_BITS; bit 1 marks a line of roots
    RIVAL,  # under an index rule: the axis with the highest index among those that number it,
    SLOW_FROM,  # the first slice in which the slow agent beats that,
    OWN_FROM,  # and the first state in which the line's own agent does
) = range(7)
CELL = RIVAL  # under a table: the line's part of it
_AGE_BITS = 31
_STATES_PER_CALL = 1 << 26


class Lines(NamedTuple):
    """The lines of a slice, and the decisions on them."""

    facts: Array
    ages: Array  # [line, axis - 1]
    strides: Array  # in the ring, by axis - 1
    own_from: Array  # by slice: the first state in which the line's own agent beats the slow one
    table: Array | None  # [slice, cell, state]: the axis served
    sizes: tuple[int, int, int, int]  # slices, states of a line, places in the ring, and `older`


class Box:
    """The states with ages up to `caps`. A vector on its first slice has the shape `shape`."""

    def __init__(self, caps: Sequence[int], slow: int | None = None) -> None:
        self.agents = axis_order(caps, slow)
        self.caps = [caps[agent] for agent in self.agents]
        between = self.caps[1:-1]
        ages = np.indices(between, np.int32).reshape(len(between), math.prod(between))
        self.line_ages = np.ascontiguousarray(ages.T) + 1

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.line_ages), self.caps[-1] + 1

    @property
    def states(self) -> int:
        return self.caps[SLOW] * len(self.line_ages) * self.caps[-1]

    def by_agent(self, by_axis: Sequence[Any]) -> list[Any]:
        return [by_axis[self.agents.index(agent)] for agent in range(len(by_axis))]

    def by_axis(self, by_agent: Sequence[Any]) -> list[Any]:
        return [by_agent[agent] for agent in self.agents]

    def per_line(self, by_age: Sequence[Array]) -> list[Array]:
        """Look up each line's ages in arrays by axis, which start at age 1."""
        return [by_age[axis][ages - 1] for axis, ages in enumerate(self.line_ages.T, start=1)]

    def capped_moves(self) -> Array:
        """Return at [line, axis] the line that its success leads to, if ages stop at the caps."""
        between = self.caps[1:-1]
        strides = np.array([math.prod(between[axis + 1 :]) for axis in range(len(between))], int)
        winners = [NOBODY, *range(len(between))]
        moved = (np.minimum(step_all(self.line_ages, winner), between) for winner in winners)
        return np.column_stack([(ages - 1).astype(int) @ strides for ages in moved])

    def slice_ranges(self, task: str, *, backward: bool) -> Iterator[tuple[int, int]]:
        """Cut the slices, counted from 0, into ranges that a kernel finishes soon."""
        count = self.caps[SLOW]
        step = _STATES_PER_CALL * count // self.states + 1
        starts = range(0, count, step)
        for done, start in enumerate(reversed(starts) if backward else starts):
            if done:
                report(task, done / len(starts))
            yield start, min(start + step, count)


class RuledBox(Box):
    """A box under a rule. Unless `every_line` is asked for, it skips impossible lines."""

    def __init__(self, job: Job, caps: Sequence[int], *, every_line: bool = False) -> None:
        super().__init__(caps)
        self.job, rule = job, job.rule
        if not every_line:
            known = self.by_agent([None, *self.line_ages.T, None])
            self.line_ages = self.line_ages[
                np.flatnonzero(np.ones(self.shape[0]) * rule.is_possible(known))
            ]
        own_ages = np.arange(1, self.shape[1] + 1)
        first_slice = self.by_agent([1, *self.line_ages.T[:, :, None], own_ages])
        # The states of the first slice that count.
        self.possible: Array = (own_ages <= self.caps[-1]) & np.ones(self.shape, bool)
        if not every_line:
            self.possible &= rule.is_possible(first_slice)
        self.possible = self.possible.ravel()
        self.lines = self._describe_lines(rule.lookup(caps), every_line)

    def first_ages(self, state: int) -> tuple[int, ...]:
        """Return the ages, by agent, of a state of the first slice."""
        line, own = divmod(state, self.shape[1])
        return tuple(self.by_agent([1, *self.line_ages[line].tolist(), own + 1]))

    def _describe_lines(self, lookup: Lookup, every_line: bool) -> Lines:
        ages, between = self.line_ages, self.caps[1:-1]
        padded = [cap + 1 for cap in between]
        strides = np.array([math.prod(padded[axis + 1 :]) for axis in range(len(padded))])
        facts, older = np.zeros((len(ages), OWN_FROM + 1), np.int32), int(strides.sum())
        facts[:, PLACE] = (ages - 1) @ strides
        facts[:, AT_CAP] = (ages == between) @ (2 << np.arange(len(between)))
        successors = np.searchsorted(facts[:, PLACE], facts[:, PLACE] + older)
        facts[:, OLDER] = np.where(facts[:, AT_CAP], OUTSIDE, successors)
        if not every_line:
            held = (ages < _AGE_BITS) << np.minimum(ages, _AGE_BITS - 1)
            facts[:, AGES_HELD] = np.bitwise_or.reduce(held, axis=1)
        own_from, table = np.empty(0, np.int64), None
        if len(lookup.decisions):
            table = self._cut_table(lookup, facts)
        else:
            own_from = self._rank_lines(lookup, facts)
        sizes = self.caps[SLOW], self.caps[-1], math.prod(padded), older
        return Lines(facts, ages, strides, own_from, table, sizes)

    def _rank_lines(self, lookup: Lookup, facts: Array) -> Array:
        keys = self.by_axis(rank_keys(lookup))
        rivals = np.array(self.per_line(keys))
        facts[:, RIVAL], highest = rivals.argmax(axis=0) + 1, rivals.max(axis=0)
        slow, own = keys[SLOW][: self.caps[SLOW]], keys[-1][: self.caps[-1]]
        facts[:, SLOW_FROM] = np.searchsorted(slow, highest)
        facts[:, OWN_FROM] = np.searchsorted(own, highest)
        return np.searchsorted(own, slow)

    def _cut_table(self, lookup: Lookup, facts: Array) -> Array:
        table = lookup.decisions.reshape(lookup.limits).transpose(self.agents)
        table = table[tuple(map(slice, self.caps))].take(np.arange(self.caps[-1]), -1, mode="clip")
        cells = tuple(self.line_ages.T - 1)
        facts[:, CELL] = np.ravel_multi_index(cells, table.shape[1:-1], mode="clip")
        axes = np.argsort(self.agents).astype(np.int8)
        return np.ascontiguousarray(axes[table]).reshape(len(table), -1, self.caps[-1])


def axis_order(caps: Sequence[int], slow: int | None = None) -> list[int]:
    """Put the largest cap first, and the next largest last, where it makes the lines long."""
    *others, largest = sorted(range(len(caps)), key=lambda agent: (agent == slow, caps[agent]))
    return [largest, *others]


@kernel
def is_skipped(lines: Lines, line: int, row: int) -> bool:
    """Say whether a line holds the slow agent's age too, so that its states are impossible."""
    return row + 1 < _AGE_BITS and lines.facts[line, AGES_HELD] >> (row + 1) & 1 == 1


@kernel
def next_run(
    lines: Lines, table: Array | None, line: int, row: int, start: int
) -> tuple[int, int, int]:
    """Return how a line goes on from `start`: a rival's axis, and the ends of two runs.

    The rival is served in the first run, and the line's own agent in the second. Under an index
    rule that is the whole line. A table can have several rivals, so its second run may be empty.
    """
    width = lines.sizes[1]
    if table is not None:
        served = table[unsigned(min(row, len(table) - 1)), unsigned(lines.facts[line, CELL])]
        own, axis, stop = len(lines.strides) + 1, int(served[unsigned(start)]), start
        while axis != own and stop < width and served[unsigned(stop)] == axis:
            stop += 1
        # By causality, the own agent's run goes on to the end.
        is_last = stop == width or served[unsigned(stop)] == own
        return SLOW if axis == own else axis, stop, width if is_last else stop
    if row >= lines.facts[line, SLOW_FROM]:
        return SLOW, int(lines.own_from[unsigned(row)]), width
    return int(lines.facts[line, RIVAL]), int(lines.facts[line, OWN_FROM]), width


@kernel
def turn_of(lines: Lines, row: int) -> int:
    """Return how far the ring has turned in a slice."""
    _, _, places, older = lines.sizes
    return -row * older % places


@kernel
def line_start(lines: Lines, line: int, turn: int, reset: int) -> int:
    """Return where a line lies in the ring, or where a success of the axis `reset` takes it."""
    _, width, places, _ = lines.sizes
    place = lines.facts[line, PLACE] + turn
    if reset != SLOW:
        place -= lines.ages[line, unsigned(reset - 1)] * lines.strides[unsigned(reset - 1)]
    place += places if place < 0 else -places if place >= places else 0
    return int(place * (width + 1))


@kernel
def leaves(lines: Lines, line: int, row: int, reset: int) -> bool:
    """Say whether a slot takes a line out of the box, if the axis `reset` succeeds in it."""
    at_cap = lines.facts[line, AT_CAP] | (row + 1 == lines.sizes[0])
    return bool(at_cap & ~(1 << reset) != 0)
