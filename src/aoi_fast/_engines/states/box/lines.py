"""The box: all states whose ages are within caps, cut into slices and lines.

The agents are put on axes by their caps. The age on the first axis, the slow agent's, numbers the
*slices*, and the first slice holds the renewal states. The age on the last axis runs along a
*line*, whose *own* agent that is, and the ages between number the lines.

A slot takes a line as a whole to the line that is one older in the next slice, so a pass updates it
in place: the lines lie in a ring, which turns by a fixed number of places from slice to slice. Each
axis has one more age than its cap, which stands for the states outside.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, kernel
from aoi_fast._base.progress import report
from aoi_fast._engines.protocol import Job
from aoi_fast._model.agent import fresh_states
from aoi_fast._model.policies.base import decider_of
from aoi_fast._numerics.operations import unsigned

SLOW = 0  # the slow agent's axis
OUTSIDE = -1  # in place of a line
_AGE_BITS = 31
_STATES_PER_CALL = 1 << 26

# What kernels know about each line
LINE_FACTS = np.dtype(
    [
        ("place", np.int32),  # in the ring, while a pass is in the first slice
        ("older", np.int32),  # the line that is one slot older, or OUTSIDE
        ("at_cap", np.int32),  # a bit for each axis whose age is at its cap
        ("ages_held", np.int32),  # a bit for each of its ages below _AGE_BITS
        # Under an index rule:
        ("rival", np.int32),  # the axis with the largest key among those that number the line,
        ("slow_from", np.int32),  # the first slice in which the slow agent beats that,
        ("own_from", np.int32),  # and the first state in which the line's own agent does
        # Under a table:
        ("cell", np.int32),  # the line's part of it
    ]
)


class Lines(NamedTuple):
    """The lines of a slice, and the decisions on them."""

    facts: Array  # [line], of LINE_FACTS
    ages: Array  # [line, axis − 1]
    strides: Array  # [axis − 1]: places in the ring
    own_from: Array  # [slice]: the first state in which a line's own agent beats the slow one
    table: Array | None  # [slice, cell, state]: the axis served, unless keys decide
    slices: int
    width: int  # the states of a line
    places: int  # in the ring
    turn: int  # the places by which a line moves in a slot


def axis_order(caps: Sequence[int], slow: int | None = None) -> list[int]:
    """Put the largest cap first, and the next largest last, where it makes the lines long."""
    *others, largest = sorted(range(len(caps)), key=lambda agent: (agent == slow, caps[agent]))
    return [largest, *others]


class Box:
    """The states with ages up to some caps.

    Attributes
    ----------
    agents, caps : lists [axis]
    line_ages : array [line, axis − 1]
    """

    def __init__(self, caps: Sequence[int], slow: int | None = None) -> None:
        self.agents = axis_order(caps, slow)
        self.caps = [caps[agent] for agent in self.agents]
        between = self.caps[1:-1]
        ages = np.indices(between, np.int32).reshape(len(between), math.prod(between))
        self.line_ages = np.ascontiguousarray(ages.T) + 1

    @property
    def shape(self) -> tuple[int, int]:
        """That of a slice: its lines, and their states with one for the outside."""
        return len(self.line_ages), self.caps[-1] + 1

    @property
    def states(self) -> int:
        return self.caps[SLOW] * len(self.line_ages) * self.caps[-1]

    def by_agent(self, by_axis: Sequence[Any]) -> list[Any]:
        return [by_axis[self.agents.index(agent)] for agent in range(len(by_axis))]

    def by_axis(self, by_agent: Sequence[Any]) -> list[Any]:
        return [by_agent[agent] for agent in self.agents]

    def per_line(self, by_age: Sequence[Array]) -> list[Array]:
        """Look up each line's ages in arrays [axis][age − 1], for the axes that number it."""
        return [by_age[axis][ages - 1] for axis, ages in enumerate(self.line_ages.T, start=1)]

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
    """A box under a rule. Unless `every_line` is asked for, it skips impossible lines.

    `possible` marks the states of the flat first slice that count.
    """

    def __init__(self, job: Job, caps: Sequence[int], *, every_line: bool = False) -> None:
        super().__init__(caps)
        self.job = job
        own_ages = np.arange(1, self.shape[1] + 1)
        possible = own_ages <= self.caps[-1]
        if not every_line:
            on_lines = job.rule.is_possible(self.by_agent([None, *self.line_ages.T, None]))
            self.line_ages = self.line_ages[np.broadcast_to(on_lines, self.shape[0])]
            first_slice = self.by_agent([1, *self.line_ages.T[:, :, None], own_ages])
            possible = possible & job.rule.is_possible(first_slice)
        self.possible: Array = np.broadcast_to(possible, self.shape).ravel()
        self.lines = self._describe_lines(every_line)

    def first_ages(self, state: int) -> tuple[int, ...]:
        """Return the ages, by agent, of a state of the first slice."""
        line, own = divmod(state, self.shape[1])
        return tuple(self.by_agent([1, *self.line_ages[line].tolist(), own + 1]))

    def _describe_lines(self, every_line: bool) -> Lines:
        ages = self.line_ages
        between = self.caps[1:-1]
        padded = [cap + 1 for cap in between]
        strides = np.array([math.prod(padded[axis + 1 :]) for axis in range(len(padded))])
        turn = int(strides.sum())
        facts = np.zeros(len(ages), LINE_FACTS)
        facts["place"] = places = (ages - 1) @ strides
        facts["at_cap"] = (ages == between) @ (2 << np.arange(len(between)))
        facts["older"] = np.where(facts["at_cap"], OUTSIDE, places.searchsorted(places + turn))
        if not every_line:
            bits = np.where(ages < _AGE_BITS, 1 << np.minimum(ages, _AGE_BITS - 1), 0)
            facts["ages_held"] = np.bitwise_or.reduce(bits, axis=1)
        table = self.job.rule.table
        if table is None:
            own_from = self._rank_lines(facts)
        else:
            own_from = np.empty(0, np.int64)
            table = self._cut_table(table, facts)
        slices, width = self.caps[SLOW], self.caps[-1]
        return Lines(facts, ages, strides, own_from, table, slices, width, math.prod(padded), turn)

    def _rank_lines(self, facts: Array) -> Array:
        """Note where the decider's keys overtake each other, as they rise with the ages."""
        states = list(map(fresh_states, self.by_agent(self.caps)))
        decider = decider_of(self.job.policy, self.job.network, states)
        keys = [decider.keys_of(agent) for agent in self.agents]
        rivals = np.array(self.per_line(keys))
        largest = rivals.max(axis=0)
        facts["rival"] = rivals.argmax(axis=0) + 1
        facts["slow_from"] = keys[SLOW].searchsorted(largest)
        facts["own_from"] = keys[-1].searchsorted(largest)
        return keys[-1].searchsorted(keys[SLOW])

    def _cut_table(self, table: Array, facts: Array) -> Array:
        """Put a table's axes in the box's order, and give it whole lines."""
        table = table.transpose(self.agents)[tuple(map(slice, self.caps))]
        table = table.take(np.arange(self.caps[-1]), -1, mode="clip")
        cells = tuple(self.line_ages.T - 1)
        facts["cell"] = np.ravel_multi_index(cells, table.shape[1:-1], mode="clip")
        axes = np.argsort(self.agents).astype(np.int8)
        return np.ascontiguousarray(axes[table]).reshape(len(table), -1, self.caps[-1])


@kernel
def holds_age(lines: Lines, line: int, age: int) -> bool:
    """Say whether a line is known to hold an age. No possible state has one age twice."""
    return age < _AGE_BITS and lines.facts[line]["ages_held"] >> age & 1 == 1


@kernel
def next_runs(
    lines: Lines, table: Array | None, line: int, row: int, start: int
) -> tuple[int, int, int]:
    """Return how a line goes on from `start`: a rival's axis, and the ends of two runs.

    The rival is served in the first run, and the line's own agent in the second. Under an index
    rule that is the whole line. A table can have several rivals, so its second run may be empty.
    """
    facts = lines.facts[line]
    if table is not None:
        served = table[unsigned(min(row, len(table) - 1)), unsigned(facts["cell"])]
        own = len(lines.strides) + 1
        axis = int(served[unsigned(start)])
        if axis == own:
            return SLOW, start, lines.width
        stop = start
        while stop < lines.width and served[unsigned(stop)] == axis:
            stop += 1
        # By causality, the own agent's run goes on to the end.
        is_last = stop == lines.width or served[unsigned(stop)] == own
        return axis, stop, lines.width if is_last else stop
    if row >= facts["slow_from"]:
        return SLOW, int(lines.own_from[unsigned(row)]), lines.width
    return int(facts["rival"]), int(facts["own_from"]), lines.width


@kernel
def turn_of(lines: Lines, row: int) -> int:
    """Return how far the ring has turned in a slice."""
    return -row * lines.turn % lines.places


@kernel
def line_start(lines: Lines, line: int, turn: int, reset: int) -> int:
    """Return where a line lies in the ring, or where a success of the axis `reset` takes it."""
    place = lines.facts[line]["place"] + turn
    if reset != SLOW:
        place -= lines.ages[line, unsigned(reset - 1)] * lines.strides[unsigned(reset - 1)]
    if place < 0:
        place += lines.places
    elif place >= lines.places:
        place -= lines.places
    return int(place * (lines.width + 1))


@kernel
def leaves(lines: Lines, line: int, row: int, reset: int) -> bool:
    """Say whether a slot takes a line out of the box, if the axis `reset` succeeds in it."""
    at_cap = lines.facts[line]["at_cap"]
    if row + 1 == lines.slices:
        at_cap |= 1 << SLOW
    return bool(at_cap & ~(1 << reset) != 0)
