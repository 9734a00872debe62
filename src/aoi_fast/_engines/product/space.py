"""The product of the agents' local chains, within caps.

The first axis is the slow agent's. A *sheet* holds the states, or the rests, of all other axes
for one of its own, and a line of a sheet runs along the last axis. The slow agent's age rises in
each slot until it succeeds, so a pass over its ages covers a whole cycle and holds one age's
sheets. A cycle begins in an *entry*: a rest that the slow agent has after a success.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._base.progress import report
from aoi_fast._engines.protocol import Job
from aoi_fast._model.agent import EMPTY, Layout
from aoi_fast._model.network import agents_of, channels_of, is_observed, takes_turns
from aoi_fast._model.policies.base import needs_local_states, old_rule_of
from aoi_fast._model.policies.rule import Choice
from aoi_fast._numerics.operations import unsigned

from .axis import agent_axis, clock_axis, in_order_of_urgency

SLOW = 0
STATES, RESTS, FAN, STRIDE = range(4)  # the columns of `sizes`; the stride is among a sheet's rests
LOST, WON = FAILURE, SUCCESS = 0, 1
_STATES_PER_CALL = 1 << 23


class Chain(NamedTuple):
    """All axes' tables, padded to one length, and what a pass has to know of the slow one.

    `starts[age]` has its first state and rest of an age, `entries` each rest's number as an entry
    or -1, and `lines` each line's states on the axes between the first and the last.
    """

    sizes: Array
    outcomes: Array
    odds: Array
    targets: Array
    chances: Array
    starts: Array
    entries: Array
    lines: Array


class Work(NamedTuple):
    """One age's sheets of states and of rests, two spare sheets, and a line for each served set."""

    states: Array
    rests: Array
    spare: Array
    mixed: Array
    stamps: Array


def padded(arrays: Sequence[Array], dtype: Any) -> Array:
    """Stack arrays of different shapes, with zeros after each."""
    out = np.zeros((len(arrays), *map(max, zip(*(a.shape for a in arrays), strict=True))), dtype)
    for target, array in zip(out, arrays, strict=True):
        target[tuple(map(slice, array.shape))] = array
    return out


def outer(operation: np.ufunc, parts: Sequence[Array], first: Any) -> Array:
    """Combine one array for each axis into a flat one for all their combinations."""
    return reduce(operation.outer, parts, np.array([first])).ravel()


class Space:
    """A job's chain on given layouts. `agents` has each axis's agent, or None for a clock."""

    def __init__(self, job: Job, layouts: list[Layout]) -> None:
        self.job, self.layouts, models = job, layouts, agents_of(job.network)
        slow = max(range(len(layouts)), key=lambda agent: layouts[agent].ages)
        others = sorted(set(range(len(layouts))) - {slow}, key=lambda agent: layouts[agent].size)
        clock = [None] if job.open_loop or not others else []
        self.agents: list[int | None] = [slow, *clock, *others]
        timer, self._sets = clock_axis(job.open_loop)
        self.axes = [timer if k is None else agent_axis(models[k], layouts[k]) for k in self.agents]
        self.axes[-1], self.last_places = in_order_of_urgency(
            self.axes[-1], is_observed(job.network)
        )

        own, ages = self.axes[SLOW], np.arange(layouts[slow].ages + 3)
        self.entered = np.unique(own.won[own.states.packet != EMPTY])
        entries = np.full(len(own.first), -1)
        entries[self.entered] = np.arange(len(self.entered))
        shape, rests = (
            [len(axis.lost) for axis in self.axes],
            [len(axis.first) for axis in self.axes],
        )
        fans = [axis.targets.shape[1] for axis in self.axes]
        strides = [math.prod(rests[k + 1 :]) for k in range(len(rests))]
        self.shape, self.entry_shape = tuple(shape), (len(self.entered), strides[SLOW])
        self.chain = Chain(
            np.array([shape, rests, fans, strides]).T.copy(),
            padded([np.array([axis.lost, axis.won]) for axis in self.axes], np.uint32),
            padded([np.array([axis.failure, axis.success]) for axis in self.axes], float),
            padded([axis.targets.T for axis in self.axes], np.uint32),
            padded([axis.chances.T for axis in self.axes], float),
            np.column_stack([own.states.age.searchsorted(ages), own.rests.age.searchsorted(ages)]),
            entries,
            np.indices([1, *shape[1:-1]], np.int32).reshape(len(shape) - 1, -1).T.copy(),
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def last_age(self) -> int:
        return len(self.chain.starts) - 3

    def by_axis(self, values: Sequence[Any], clock: Any) -> list[Any]:
        """Reorder one value for each agent."""
        return [clock if agent is None else values[agent] for agent in self.agents]

    def by_agent(self, values: Sequence[Any]) -> list[Any]:
        """Reorder one value for each axis."""
        return [values[self.agents.index(agent)] for agent in range(len(self.layouts))]

    @property
    def outside_entries(self) -> Array:
        return self.on_entries(np.logical_or, [axis.outside for axis in self.axes])

    def on_entries(self, operation: np.ufunc, parts: Sequence[Array]) -> Array:
        """Combine one array on each axis's rests."""
        return reduce(operation.outer, parts[1:], parts[SLOW][self.entered]).reshape(
            self.entry_shape
        )

    def new_work(self) -> Work:
        sizes, (states, rests) = self.chain.sizes[1:], np.diff(self.chain.starts, axis=0).max(0)
        widest, sets = sizes[:, [STATES, RESTS]].max(1).prod(), 1 << len(sizes)
        return Work(
            np.empty((states, sizes[:, STATES].prod())),
            np.empty((rests, self.entry_shape[1])),
            np.empty((2, widest)),
            np.empty((sets, sizes[-1, RESTS])),
            np.empty((2, sets), np.int64),
        )

    def age_ranges(self, task: str) -> Iterator[tuple[int, int]]:
        """Cut the slow agent's ages, from 0 on, into ranges that take a kernel a short time."""
        step = max(_STATES_PER_CALL * self.last_age // self.size, 1)
        for start in range(0, self.last_age + 1, step):
            yield start, min(start + step, self.last_age + 1)
            report(task, start / self.last_age)

    @cached_property
    def outside(self) -> Array:
        """Marks the rests of a sheet from which a next state can be beyond the caps."""
        return outer(np.logical_or, [axis.outside for axis in self.axes[1:]], False)

    @cached_property
    def possible(self) -> Array:
        """Marks the entries within the caps, unless the rule is known never to lead there."""
        inside = ~self.on_entries(np.logical_or, [axis.outside for axis in self.axes])
        job = self.job
        if job.open_loop or needs_local_states(job.policy) or not takes_turns(job.network):
            return inside
        ages = [axis.rests.age for axis in self.axes]
        grids = self.by_agent(np.ix_(ages[SLOW][self.entered], *ages[1:]))
        shape = len(self.entered), *map(len, ages[1:])
        return inside & np.broadcast_to(job.rule.is_possible(grids), shape).reshape(
            self.entry_shape
        )

    def axis_masks(self) -> Array:
        """Map each set of agents, as bits, to the set of their axes."""
        sets = np.arange(1 << len(self.layouts))
        bits = (
            (sets >> agent & 1) << axis
            for axis, agent in enumerate(self.agents)
            if agent is not None
        )
        return np.array(sum(bits), np.uint8)

    def _choice(self) -> Choice:
        """Return the policy's choice by axes."""
        nothing = [np.zeros(size, np.int64) for size in self.shape]
        if self.job.open_loop:
            cells = self.by_axis(self.by_agent(nothing), np.arange(len(self._sets)))
            return Choice(
                nothing, cells, np.array([sum(1 << k for k in own) for own in self._sets])
            )
        states = [axis.states for axis in self.by_agent(self.axes)]
        keys, cells, masks = old_rule_of(self.job.policy).choice(self.job.network, states)
        none = np.zeros(1, np.int64)
        return Choice(self.by_axis(keys, none), self.by_axis(cells, none), masks)

    @cached_property
    def decisions(self) -> Array:
        """For each of the slow agent's states and each cell of a sheet, the axes served as bits."""
        keys, cells, masks = self._choice()
        out = np.empty((self.shape[SLOW], self.size // self.shape[SLOW]), np.uint8)
        tables = padded(keys, np.int64), padded(cells, np.int64), self.axis_masks()[masks]
        for start, stop in self.age_ranges("deciding"):
            states = self.chain.starts[start, STATES], self.chain.starts[stop, STATES]
            compiled(_decide)(self.chain, *tables, channels_of(self.job.network), states, out)
        return out


@kernel
def state_on(chain: Chain, axis: int, slow_state: int, line: int) -> int:
    """Return a line's state on any axis but the last."""
    return slow_state if axis == SLOW else chain.lines[line, axis]


@kernel
def _decide(
    chain: Chain,
    keys: Array,
    cells: Array,
    masks: Array,
    channels: int,
    states: tuple[int, int],
    out: Array,
) -> None:
    """On a line, the last agent either takes the place of the least of those served, or not."""
    last = len(chain.sizes) - 1
    width = chain.sizes[last, STATES]
    for slow_state in range(*states):
        for line in range(len(chain.lines)):
            cell, in_table = 0, True
            for axis in range(last):
                own = cells[axis, state_on(chain, axis, slow_state, line)]
                cell, in_table = cell + own, in_table and own >= 0
            served = surely = least = 0
            for _ in range(channels):
                surely, least, chosen = served, 0, 0
                for axis in range(last):
                    key = keys[axis, state_on(chain, axis, slow_state, line)]
                    if key > least and not served >> axis & 1:
                        least, chosen = key, 1 << axis
                served |= chosen
            row, own_keys = out[slow_state, line * width : (line + 1) * width], keys[last]
            for x in range(width):
                row[x] = surely | 1 << last if own_keys[x] > least else served
            for x in range(width * in_table):
                if cells[last, x] >= 0:
                    row[x] = masks[cell + cells[last, x]]


@kernel
def outcome(
    chain: Chain, slow_state: int, line: int, served: int, winners: int
) -> tuple[float, int]:
    """Return the chance that just these of the served succeed, and the next line of rests."""
    chance, offset = 1.0, 0
    for axis in range(len(chain.sizes) - 1):
        state, won = unsigned(state_on(chain, axis, slow_state, line)), winners >> axis & 1
        if served >> axis & 1:
            chance *= chain.odds[axis, won, state]
        if axis != SLOW:
            offset += chain.outcomes[axis, won, state] * chain.sizes[axis, STRIDE]
    return chance, offset


@kernel
def add_multiple(target: Array, source: Array, factor: float) -> None:
    for index in range(len(target)):
        target[index] += factor * source[index]


@kernel
def set_multiple(target: Array, source: Array, factor: float) -> None:
    for index in range(len(target)):
        target[index] = factor * source[index]


@kernel
def run_end(decisions: Array, start: int, width: int) -> int:
    """Return where the decision on a line next changes."""
    stop, own = start + 1, decisions[unsigned(start)]
    while stop < width and decisions[unsigned(stop)] == own:
        stop += 1
    return stop
