"""The backward pass over a grid: from values on the renewal states to those a cycle earlier.

value(state) = reward + Σ over the branches of its action:  chance·value(post-decision state)
value(post-decision state) = Σ over the agents' own moves:  chance·value(next state)
"""

from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._engines.states.space import Boundary
from aoi_fast._numerics.operations import unsigned

from .cursor import Cursor, block_of, enter_line, home_of, list_terms, new_cursor
from .decisions import Branches, Decisions
from .grid import Blocks, Grid, Lines, Sheets, Terms

ROUNDINGS_PER_REWARD = 3  # of a value, as the three parts of its state's reward are added


class Reward(NamedTuple):
    """`constant` + Σ added + Π multiplied + Σ when_served of those served; all by [axis, state]."""

    constant: float
    added: Array
    multiplied: Array
    when_served: Array  # or empty


class Heights(NamedTuple):
    """The Lyapunov function on a sheet's cell is `by_sheet[sheet] + by_cell[rows[sheet], cell]`."""

    by_sheet: Array
    rows: Array
    by_cell: Array


_NONE = np.empty((0, 0))
NO_REWARD = Reward(0.0, _NONE, _NONE, _NONE)
_NO_BOUNDARY = Boundary(Heights(np.empty(0), np.empty(0, np.int64), _NONE), 0.0, 0.0, 1.0, 0.0)
_NO_CHOICES = np.empty((0, 0), np.uint8)


class Tables(NamedTuple):
    """All that a pass reads but its rewards.

    If there are `choices` [state of the slow agent, line and state], it takes the best action in
    each state instead of the one in `decisions`, and notes it there.
    """

    lines: Lines
    blocks: Blocks
    sheets: Sheets
    decisions: Decisions
    choices: Array


class GridBackward:
    """Makes backward passes over a grid. It serves one thread."""

    def __init__(self, grid: Grid, decisions: Decisions, choices: Array = _NO_CHOICES) -> None:
        self._grid = grid
        self._tables = Tables(grid.lines, grid.blocks, grid.sheets, decisions, choices)
        self._cursor = new_cursor(grid, decisions.branches)

    def __call__(
        self,
        values: Array,
        out: Array,
        reward: Reward | None = None,
        boundary: Boundary | None = None,
    ) -> bool:
        size = self._grid.size
        cells = self._cursor.cells
        cells[size : 2 * size] = values
        is_below = True
        for stages in self._grid.stage_ranges("a pass over the states", backward=True):
            is_below &= compiled(_pull)(
                self._tables, reward or NO_REWARD, boundary or _NO_BOUNDARY, self._cursor, stages
            )
        out[:] = cells[:size]
        return is_below


@kernel
def _pull(
    tables: Tables, reward: Reward, boundary: Boundary, cursor: Cursor, stages: tuple[int, int]
) -> bool:
    """Compute a range of stages from its end, and say whether their values stayed below W."""
    lines, blocks, sheets, _, _ = tables
    is_below = True
    for stage in range(stages[1] - 1, stages[0] - 1, -1):
        for chunk in range(len(lines.first_lines) - 1):
            for state in range(sheets.first_states[stage], sheets.first_states[stage + 1]):
                home = home_of(lines, sheets, state, chunk)
                run = 0 if len(tables.choices) else tables.decisions.first_runs[state, chunk]
                for line in range(lines.first_lines[chunk], lines.first_lines[chunk + 1]):
                    enter_line(lines, blocks, cursor, state, home, unsigned(line))
                    run = _expect_outcomes(tables, reward, cursor, state, line, run)
                    if len(reward.added):
                        _add_rewards(reward, cursor, lines.segment_ends[-1])
                    for axis in range(len(cursor.states) - 1, lines.changed[line + 1], -1):
                        _expect_moves(blocks, cursor, unsigned(axis), block_of(lines, axis, chunk))
            first, end = lines.first_cells[chunk], lines.first_cells[chunk + 1]
            for sheet in range(sheets.first_sheets[stage], sheets.first_sheets[stage + 1]):
                if sheets.is_summed[sheet]:  # over the slow agent's own moves
                    span = sheets.first_terms[sheet], sheets.first_terms[sheet + 1]
                    out = sheets.starts[sheet] + first
                    _write_sum(cursor.cells, out, end - first, 0.0, sheets.terms, span, 0)
                is_below &= _apply_boundary(sheets, boundary, sheet, first, end, cursor.cells)
    return is_below


@kernel
def _apply_boundary(
    sheets: Sheets, boundary: Boundary, sheet: int, first: int, end: int, cells: Array
) -> bool:
    """Give a chunk of a sheet W outside, raise it by the margin inside, and check it against W."""
    if len(boundary.tables.by_sheet) == 0:  # a sum with no terms has left 0 outside
        return True
    outside = sheets.outside_cells[first:end]
    values = cells[sheets.starts[sheet] + first : sheets.starts[sheet] + end]
    is_outside = sheets.is_outside[sheet]
    height = boundary.tables.by_sheet[sheet]
    heights = boundary.tables.by_cell[boundary.tables.rows[sheet], first:end]
    is_below = True
    for cell in range(len(values)):  # with no branches, so that it vectorises
        top = boundary.scale * (height + heights[cell]) + boundary.lift
        value = values[cell] + boundary.margin * abs(values[cell])
        is_beyond = is_outside | outside[cell]
        is_below &= is_beyond | (value <= boundary.ceiling * top)
        values[cell] = top if is_beyond else value
    return is_below


@kernel
def _write_sum(
    cells: Array,
    out: int,
    length: int,
    constant: float,
    terms: Terms,
    span: tuple[int, int],
    base: int,
) -> None:
    """Set cells[out + x] to constant + Σ chance·cells[base + offset + x], over a span of terms."""
    first, end = span
    to = unsigned(out)
    if first == end:
        for x in range(unsigned(length)):
            cells[to + x] = constant
    for term in range(first, end, 2):  # two at a time; an odd one is paired with nothing
        partner = min(term + 1, end - 1)
        a = unsigned(base + terms.offsets[unsigned(term)])
        b = unsigned(base + terms.offsets[unsigned(partner)])
        chance_a = terms.chances[unsigned(term)]
        chance_b = terms.chances[unsigned(partner)] if partner > term else 0.0
        if term == first:
            for x in range(unsigned(length)):
                cells[to + x] = constant + (chance_a * cells[a + x] + chance_b * cells[b + x])
        else:
            for x in range(unsigned(length)):
                cells[to + x] += chance_a * cells[a + x] + chance_b * cells[b + x]


@kernel
def _expect_outcomes(
    tables: Tables, reward: Reward, cursor: Cursor, state: int, line: int, run: int
) -> int:
    """Write a line's values without its rewards, from the runs from `run` on; return the next."""
    lines, branches, cells = tables.lines, tables.decisions.branches, cursor.cells
    width = lines.segment_ends[-1]
    here = cursor.blocks[-1]
    is_choosing = len(tables.choices) > 0
    for attempt in range(len(branches.firsts) - 1 if is_choosing else 1):
        out = len(cells) - width if attempt else here  # the spare line
        start = segment = 0
        while start < width:
            if is_choosing:
                action = attempt
                end = lines.segment_ends[segment]
                segment += 1
            else:
                action = int(tables.decisions.runs[unsigned(run)]["action"])
                end = int(tables.decisions.runs[unsigned(run)]["end"])
                run += 1
            streams, points = list_terms(lines, branches, cursor, action, start)
            constant = 0.0
            for point in range(unsigned(points)):
                cell = unsigned(cursor.points.offsets[point])
                constant += cursor.points.chances[point] * cells[cell]
            _write_sum(cells, out + start, end - start, constant, cursor.streams, (0, streams), 0)
            if len(reward.when_served):
                _pay_for_service(reward, branches, cursor, action, start, cells[out : out + end])
            start = end
        if is_choosing:
            chosen = tables.choices[state, line * width : (line + 1) * width]
            _keep_better(attempt, cells[out : out + width], cells[here : here + width], chosen)
    return run


@kernel
def _keep_better(action: int, tried: Array, best: Array, chosen: Array) -> None:
    for x in range(len(best)):
        is_better = (tried[x] < best[x]) | (action == 0)
        chosen[x] = action if is_better else chosen[x]
        best[x] = tried[x] if is_better else best[x]


@kernel
def _pay_for_service(
    reward: Reward, branches: Branches, cursor: Cursor, action: int, start: int, values: Array
) -> None:
    shares = branches.shares[action]
    paid = 0.0
    for axis in range(len(shares) - 1):
        paid += shares[axis] * reward.when_served[axis, cursor.states[axis]]
    own = reward.when_served[-1]
    for x in range(unsigned(start), unsigned(len(values))):
        values[x] += paid + shares[-1] * own[x]


@kernel
def _add_rewards(reward: Reward, cursor: Cursor, width: int) -> None:
    added = reward.constant
    factor = 1.0
    for axis in range(len(cursor.states) - 1):
        added += reward.added[axis, cursor.states[axis]]
        factor *= reward.multiplied[axis, cursor.states[axis]]
    values = cursor.cells[cursor.blocks[-1] : cursor.blocks[-1] + width]
    own_added = reward.added[-1]
    own_factors = reward.multiplied[-1]
    for x in range(len(values)):
        values[x] += added + own_added[x] + factor * own_factors[x]


@kernel
def _expect_moves(blocks: Blocks, cursor: Cursor, axis: int, block: int) -> None:
    """Take a complete block's expectation over the moves of its axis."""
    end = blocks.first_runs[block + unsigned(1)]
    for run in range(unsigned(blocks.first_runs[block]), unsigned(end)):
        out = cursor.parents[axis] + blocks.spans[run, 0]
        span = blocks.first_terms[run], blocks.first_terms[run + unsigned(1)]
        length = blocks.spans[run, 1]
        _write_sum(cursor.cells, out, length, 0.0, blocks.terms, span, cursor.blocks[axis])
