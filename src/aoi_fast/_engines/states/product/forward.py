"""The forward pass over a grid, which is the transpose of the backward one.

    mass(state) = Σ over the agents' own moves:  chance·mass(post-decision state)
    mass(post-decision state) = Σ over the branches that lead to it:  chance·mass(state)

The mass of a post-decision state outside is lost.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel, reordering
from aoi_fast._numerics.vectors import add_multiple, total

from .cursor import Cursor, enter_line, list_terms, new_cursor
from .decisions import Decisions
from .grid import IN_PLACE, Blocks, Grid, Lines, Sheets, padded


class Sums(NamedTuple):
    """The mass that a pass met. It sums only into the arrays that are not empty."""

    by_state: Array  # [axis, state]
    by_action: Array
    by_ages: Array  # flat, for the ages of all axes
    places: Array  # [axis, state]: what its age adds to the place in `by_ages`


NO_SUMS = Sums(np.empty((0, 0)), np.empty(0), np.empty(0), np.empty((0, 0), np.int64))


class GridForward:
    """Makes forward passes over a grid. It serves one thread."""

    def __init__(self, grid: Grid, decisions: Decisions) -> None:
        self._grid = grid
        self._decisions = decisions
        self._cursor = new_cursor(grid, decisions.branches)

    def _begin(self, masses: Array) -> None:
        size = self._grid.size
        self._cursor.cells[:size] = masses
        self._cursor.cells[size : 2 * size] = 0

    def _advance(self, sums: Sums, stages: tuple[int, int]) -> float:
        grid = self._grid
        push = compiled(_push)
        return push(
            grid.lines, grid.blocks, grid.sheets, self._decisions, sums, self._cursor, stages
        )

    def __call__(self, masses: Array, sums: Sums = NO_SUMS) -> tuple[Array, float]:
        """Return the masses on the renewal states a cycle later, and the mass that is lost."""
        self._begin(masses)
        ranges = self._grid.stage_ranges("a pass over the states")
        lost = sum(self._advance(sums, stages) for stages in ranges)
        return self._cursor.cells[self._grid.size : 2 * self._grid.size].copy(), lost

    def by_ages(self, masses: Array) -> Iterator[tuple[int, Array]]:
        """Yield one of the slow agent's ages, and masses by the ages of all axes from it on."""
        ages = [axis.states.states().age for axis in self._grid.axes]
        self._begin(masses)
        for first, end in self._grid.stage_ranges("summing"):
            found = np.zeros([end - first, *(own.max() for own in ages[1:])])
            strides = [stride // found.itemsize for stride in found.strides]
            youngest = [first, *[1] * (len(ages) - 1)]
            places = [
                (own - least) * stride
                for own, least, stride in zip(ages, youngest, strides, strict=True)
            ]
            sums = NO_SUMS._replace(by_ages=found.reshape(-1), places=padded(places, np.int64))
            self._advance(sums, (first, end))
            yield max(first, 1), found[max(first, 1) - first :]  # the stage 0 is no age


@reordering
@kernel
def _push(
    lines: Lines,
    blocks: Blocks,
    sheets: Sheets,
    decisions: Decisions,
    sums: Sums,
    cursor: Cursor,
    stages: tuple[int, int],
) -> float:
    """Move the masses of a range of stages on, and return the mass that is lost."""
    cells = cursor.cells
    size = len(sheets.outside_cells)
    lost = 0.0
    # The last stage only collects the masses of the next cycle.
    for stage in range(stages[0], min(stages[1], len(sheets.first_sheets) - 2)):
        own_sheets = range(sheets.first_sheets[stage], sheets.first_sheets[stage + 1])
        if stage > 0:
            for sheet in own_sheets:
                cells[sheets.starts[sheet] : sheets.starts[sheet] + size] = 0
        for state in range(sheets.first_states[stage], sheets.first_states[stage + 1]):
            _gather_slow_moves(sheets, state, cells)
            run = decisions.first_runs[state]
            for line in range(len(lines.states)):
                enter_line(lines, blocks, cursor, state, sheets.homes[state], line)
                for axis in range(lines.changed[line] + 1, len(cursor.states)):
                    lost += _spread_moves(blocks, cursor, axis)
                run = _spread_outcomes(lines, decisions, sums, cursor, run)
                _count_line(sums, cursor, lines.segment_ends[-1])
        for sheet in own_sheets:
            if sheets.is_outside[sheet]:
                lost += total(cells[sheets.starts[sheet] : sheets.starts[sheet] + size])
    return lost


@kernel
def _gather_slow_moves(sheets: Sheets, state: int, cells: Array) -> None:
    """Sum the sheets that lead to one state of the slow agent, unless its home is one of them."""
    size = len(sheets.outside_cells)
    home = sheets.homes[state]
    if home != sheets.shared_home:
        return
    masses = cells[home : home + size]
    masses[:] = 0
    for term in range(sheets.first_terms[state], sheets.first_terms[state + 1]):
        add_multiple(masses, sheets.terms.chances[term], cells[sheets.terms.offsets[term] :])


@kernel
def _spread_moves(blocks: Blocks, cursor: Cursor, axis: int) -> float:
    """Fill the block of an axis by its moves, and return the mass that is outside on it."""
    cells = cursor.cells
    block = cursor.blocks[axis]
    if blocks.homes[axis] != IN_PLACE:
        cells[block : block + blocks.sizes[axis]] = 0
    lost = 0.0
    for run in range(blocks.first_runs[axis], blocks.first_runs[axis + 1]):
        first = cursor.parents[axis] + blocks.spans[run, 0]
        masses = cells[first : first + blocks.spans[run, 1]]
        if blocks.first_terms[run] == blocks.first_terms[run + 1]:
            lost += total(masses)
        for term in range(blocks.first_terms[run], blocks.first_terms[run + 1]):
            target = block + blocks.terms.offsets[term]
            add_multiple(cells[target : target + len(masses)], blocks.terms.chances[term], masses)
    return lost


@kernel
def _spread_outcomes(
    lines: Lines, decisions: Decisions, sums: Sums, cursor: Cursor, run: int
) -> int:
    """Add a line to the sheets of its outcomes, by the runs from `run` on; return the next run."""
    cells = cursor.cells
    here = cursor.blocks[-1]
    start = 0
    while start < lines.segment_ends[-1]:
        action = int(decisions.runs[run]["action"])
        end = int(decisions.runs[run]["end"])
        masses = cells[here + start : here + end]
        streams, points = list_terms(lines, decisions.branches, cursor, action, start)
        for stream in range(streams):
            target = cursor.streams.offsets[stream]
            add_multiple(
                cells[target : target + len(masses)], cursor.streams.chances[stream], masses
            )
        if points or len(sums.by_action):
            mass = total(masses)
            for point in range(points):
                cells[cursor.points.offsets[point]] += cursor.points.chances[point] * mass
            if len(sums.by_action):
                sums.by_action[action] += mass
        start = end
        run += 1
    return run


@kernel
def _count_line(sums: Sums, cursor: Cursor, width: int) -> None:
    masses = cursor.cells[cursor.blocks[-1] : cursor.blocks[-1] + width]
    last = len(cursor.states) - 1
    if len(sums.by_state):
        mass = total(masses)
        for axis in range(last):
            sums.by_state[axis, cursor.states[axis]] += mass
        add_multiple(sums.by_state[last, :width], 1.0, masses)
    if len(sums.by_ages):
        place = 0
        for axis in range(last):
            place += sums.places[axis, cursor.states[axis]]
        for x in range(width):
            sums.by_ages[place + sums.places[last, x]] += masses[x]
