"""What the two passes share: going from line to line, and listing where a run of states leads."""

from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, kernel
from aoi_fast._model.chain import DELIVERED, FAILED, IDLE, OUTCOMES
from aoi_fast._numerics.operations import unsigned

from .decisions import Branches
from .grid import IN_PLACE, SLOW, Blocks, Grid, Lines, Sheets, Terms

_OUTCOMES = len(OUTCOMES)


class Cursor(NamedTuple):
    """One thread's cells, and what it knows of the line in hand."""

    cells: Array
    states: Array  # [axis]
    idle: Array  # [axis]: the cell to which the axes before it lead, if they are all idle
    blocks: Array  # [axis]: the first cell of its block
    parents: Array  # [axis]: where the expectation of that block over its moves lies
    # An *event* is an outcome of an axis, at axis·3 + outcome. IDLE has the odds 1 and no shift.
    odds: Array  # [event]
    shifts: Array  # [event]: what it adds to the cell, against IDLE
    streams: Terms  # of the run in hand: outcomes that lead from neighbours to neighbours,
    points: Terms  # and those that lead all its states to one cell


def new_cursor(grid: Grid, branches: Branches) -> Cursor:
    axes = len(grid.axes)
    most = int(np.diff(branches.firsts).max())
    return Cursor(
        np.zeros(grid.spare + grid.shape[-1]),
        np.zeros(axes, np.int64),
        np.zeros(axes, np.int64),
        np.zeros(axes, np.int64),
        np.zeros(axes, np.int64),
        np.ones(_OUTCOMES * axes),
        np.zeros(_OUTCOMES * axes, np.int64),
        Terms(np.zeros(most, np.int64), np.zeros(most)),
        Terms(np.zeros(most, np.int64), np.zeros(most)),
    )


@kernel
def _note_state(lines: Lines, cursor: Cursor, axis: int, state: int) -> int:
    """Note the events of an axis, and return the cell to which it leads if idle."""
    idle = lines.after[axis, state, IDLE]
    events = _OUTCOMES * axis
    for outcome in (FAILED, DELIVERED):
        cursor.odds[unsigned(events + outcome)] = lines.odds[axis, state, outcome]
        cursor.shifts[unsigned(events + outcome)] = lines.after[axis, state, outcome] - idle
    return int(cursor.idle[axis] + idle)


@kernel
def home_of(lines: Lines, sheets: Sheets, slow_state: int, chunk: int) -> int:
    """Return the first cell of a chunk in the home of one of the slow agent's states."""
    within = lines.first_cells[chunk] if sheets.is_in_sheet[slow_state] else 0
    return int(sheets.homes[slow_state] + within)


@kernel
def block_of(lines: Lines, axis: int, chunk: int) -> int:
    """Return the number of an axis's block."""
    chunks = len(lines.first_lines) - 1
    return unsigned(chunk if axis == 1 else chunks + axis - 2)


@kernel
def enter_line(
    lines: Lines, blocks: Blocks, cursor: Cursor, slow_state: int, home: int, line: int
) -> None:
    """Move on from the line before. `home` is that of the slow agent's state."""
    for axis in range(unsigned(lines.changed[line]), unsigned(len(cursor.states) - 1)):
        if axis == SLOW:
            state = unsigned(slow_state)
            parent = home
        else:
            state = unsigned(lines.states[line, axis])
            parent = cursor.blocks[axis] + lines.places[line, axis]
        inner = axis + unsigned(1)
        cursor.states[axis] = state
        cursor.idle[inner] = _note_state(lines, cursor, axis, state)
        cursor.parents[inner] = parent
        cursor.blocks[inner] = parent if blocks.homes[inner] == IN_PLACE else blocks.homes[inner]


@kernel
def list_terms(
    lines: Lines, branches: Branches, cursor: Cursor, action: int, start: int
) -> tuple[int, int]:
    """List the cells to which an action leads a run from `start` on; count streams and points."""
    idle = _note_state(lines, cursor, unsigned(len(cursor.states) - 1), unsigned(start))
    streams = points = 0
    for branch in range(unsigned(branches.firsts[action]), unsigned(branches.firsts[action + 1])):
        chance = branches.chances[branch]
        cell = idle
        for channel in range(unsigned(branches.events.shape[1])):
            event = branches.events[branch, channel]
            chance *= cursor.odds[event]
            cell += cursor.shifts[event]
        if chance == 0:
            continue
        if not lines.advances[unsigned(start), branches.last_outcomes[branch]]:
            cursor.points.offsets[unsigned(points)] = cell
            cursor.points.chances[unsigned(points)] = chance
            points += 1
        elif streams and cell == cursor.streams.offsets[0]:  # as where a failure is like IDLE
            cursor.streams.chances[0] += chance
        else:
            cursor.streams.offsets[unsigned(streams)] = cell
            cursor.streams.chances[unsigned(streams)] = chance
            streams += 1
    return streams, points
