"""The backward pass over a box: what a cycle of the slow agent adds up to, from each state.

    h(a) = g(a) + p·h(a after a success) + (1 − p)·h(a after a failure)

A success of the slow agent leads to the given values on the first slice, and every other slot to
the next slice. So one pass from the last slice to the first gives new values for the first.
"""

from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, Number, kernel
from aoi_fast._engines.states.space import Boundary
from aoi_fast._model.chain import Odds
from aoi_fast._numerics.arithmetic import Arithmetic
from aoi_fast._numerics.operations import add, as_float, like, load, mul, store, unsigned

from .lines import SLOW, Lines, RuledBox, holds_age, leaves, line_start, next_runs, turn_of

ROUNDINGS_PER_VALUE = 7  # a successor's value is rounded five times, and its raise once
_NOBODY = 30  # succeeds: an axis that no box has


class Reward(NamedTuple):
    """g = by_served + by_slice + by_line + slice_factors·line_factors·by_age."""

    by_served: Array  # [axis]
    by_slice: Array
    by_line: Array
    slice_factors: Array
    line_factors: Array
    by_age: Array  # [state of a line]


class Heights(NamedTuple):
    """The Lyapunov function, which is a sum over the axes."""

    by_age: Array  # [axis, age − 1], up to one past the largest cap
    by_line: Array  # [line]: the sum over the axes that number it


class Slices(NamedTuple):
    """The values that a pass works on."""

    first: Array  # h on the first slice
    out: Array  # h′ there
    ring: Array  # h on the slice in hand, and then a spare line


class Step(NamedTuple):
    """Serving one agent on a run: h = constant + success·h(success) + failure·h(failure)."""

    constant: Number
    success: Number
    failure: Number


class Runs(NamedTuple):
    """Two runs of a line, as positions on it, and where its values lie in their arrays."""

    start: int  # of the rival's run
    stop: int  # of that run, where the own agent's begins
    end: int
    line: int  # in the ring, where the line's failures lead too
    won: int  # the line to which the rival's success leads


class BoxBackward:
    """Makes backward passes over a box, in one arithmetic. It serves one thread."""

    def __init__(self, box: RuledBox, arithmetic: Arithmetic) -> None:
        self._box = box
        self._arithmetic = arithmetic
        p = box.by_axis(box.job.network.p)
        self.odds = Odds(arithmetic.array(p), arithmetic.array(1 - link for link in p))
        self._ring = arithmetic.zeros((box.lines.places + 1) * box.shape[1])

    def __call__(
        self,
        values: Array,
        out: Array,
        reward: Reward | None = None,
        boundary: Boundary | None = None,
    ) -> bool:
        pull = self._arithmetic.code(_pull)
        zero = self._arithmetic.zero
        slices = Slices(values, out, self._ring)
        is_below = True
        for rows in self._box.slice_ranges("a pass over the box", backward=True):
            is_below &= pull(self._box.lines, self.odds, reward, boundary, slices, zero, rows)
        return is_below


@kernel
def _pull(
    lines: Lines,
    odds: Odds,
    reward: Reward | None,
    boundary: Boundary | None,
    slices: Slices,
    zero: Number,
    rows: tuple[int, int],
) -> bool:
    """Compute a range of slices from its end, and say whether its roots stayed below W."""
    first, out, ring = slices
    width = lines.width
    own = unsigned(len(odds.success) - 1)
    spare = lines.places * (width + 1)
    is_below = True
    if rows[1] == lines.slices:  # the pass begins, and each line of `first` ends outside
        for line in range(len(lines.facts)):
            outside = _boundary_value(boundary, _line_height(boundary, line, 0), width)
            store(first, line * (width + 1) + width, like(zero, outside))
    for row in range(rows[1] - 1, rows[0] - 1, -1):
        turn = turn_of(lines, row)
        for line in range(unsigned(len(lines.facts))):
            if holds_age(lines, line, row + 1):
                continue
            at = line_start(lines, line, turn, SLOW)
            if leaves(lines, line, row, _NOBODY):
                _write_outside(lines, boundary, line, row, _NOBODY, ring, at, zero)
            term, factor = _line_reward(reward, line, row, zero)
            # The own agent's success leads to one state, so it goes into the constant.
            own_success = mul(load(odds.success, own), load(ring, unsigned(at)))
            own_constant = add(_served_reward(reward, own, term), own_success)
            own_step = Step(own_constant, zero, load(odds.failure, own))
            start = 0
            while start < width:
                axis, stop, end = next_runs(lines, lines.table, line, row, start)
                source = ring
                if leaves(lines, line, row, axis):
                    won = spare
                    _write_outside(lines, boundary, line, row, axis, ring, spare, zero)
                elif axis == SLOW:
                    source = first
                    won = int(lines.facts[line]["older"]) * (width + 1)
                else:
                    won = line_start(lines, line, turn, axis)
                rival_step = Step(
                    _served_reward(reward, axis, term),
                    load(odds.success, unsigned(axis)),
                    load(odds.failure, unsigned(axis)),
                )
                runs = Runs(start, stop, end, at, won)
                _pull_runs(ring, source, runs, rival_step, own_step, factor, reward, boundary)
                start = end
            height = _line_height(boundary, line, row)
            store(ring, unsigned(at + width), like(zero, _boundary_value(boundary, height, width)))
            if row > 0:  # a slot from outside can only lead to a root, which has an age of 1
                roots = width if holds_age(lines, line, 1) else 1
                is_below &= _is_below(boundary, height, ring, at, roots)
            else:
                for x in range(unsigned(width)):
                    store(out, line * unsigned(width + 1) + x, load(ring, unsigned(at) + x))
    return is_below


@kernel
def _pull_runs(
    ring: Array,
    source: Array,
    runs: Runs,
    rival: Step,
    own: Step,
    factor: Number,
    reward: Reward | None,
    boundary: Boundary | None,
) -> None:
    """Update a rival's run of a line and the own agent's after it, in one loop that vectorises."""
    here = unsigned(runs.line)
    failed = unsigned(runs.line + 1)
    won = unsigned(runs.won + 1)
    for x in range(unsigned(runs.start), unsigned(runs.end)):
        is_rivals = np.int32(x) < np.int32(runs.stop)
        value = add(rival.constant, mul(rival.success, load(source, won + x)))
        value = value if is_rivals else own.constant
        failure = rival.failure if is_rivals else own.failure
        value = add(value, mul(failure, load(ring, failed + x)))
        if reward is not None:
            value = add(value, mul(factor, load(reward.by_age, x)))
        if boundary is not None:
            value = add(value, like(value, boundary.margin * abs(as_float(value))))
        store(ring, here + x, value)


@kernel
def _line_reward(reward: Reward | None, line: int, row: int, zero: Number) -> tuple[Number, Number]:
    """Return the reward's constant part on a line, and its factor on `by_age`."""
    if reward is None:
        return zero, zero
    term = add(load(reward.by_slice, row), load(reward.by_line, line))
    return term, mul(load(reward.slice_factors, row), load(reward.line_factors, line))


@kernel
def _served_reward(reward: Reward | None, axis: int, term: Number) -> Number:
    if reward is None:
        return term
    return add(term, load(reward.by_served, unsigned(axis)))


@kernel
def _line_height(boundary: Boundary | None, line: int, row: int) -> float:
    """Return the Lyapunov function on a line, without its own agent's term."""
    if boundary is None:
        return 0.0
    return boundary.tables.by_line[line] + boundary.tables.by_age[SLOW, row]


@kernel
def _boundary_value(boundary: Boundary | None, line_height: float, x: int) -> float:
    """Return W at a position on a line."""
    if boundary is None:
        return 0.0
    return boundary.scale * (line_height + boundary.tables.by_age[-1, unsigned(x)]) + boundary.lift


@kernel
def _write_outside(
    lines: Lines,
    boundary: Boundary | None,
    line: int,
    row: int,
    reset: int,
    ring: Array,
    at: int,
    zero: Number,
) -> None:
    """Write W on the line outside to which a slot takes a line, if the axis `reset` succeeds."""
    height = 0.0
    if boundary is not None:
        by_age = boundary.tables.by_age
        height = by_age[SLOW, 0 if reset == SLOW else row + 1]
        for axis in range(1, len(lines.strides) + 1):
            height += by_age[axis, 0 if reset == axis else lines.ages[line, axis - 1]]
    for x in range(lines.width + 1):
        store(ring, unsigned(at + x), like(zero, _boundary_value(boundary, height, x)))


@kernel
def _is_below(boundary: Boundary | None, height: float, ring: Array, at: int, count: int) -> bool:
    """Check the first values of a line against W."""
    if boundary is None:
        return True
    is_below = True
    for x in range(unsigned(count)):
        ceiling = boundary.ceiling * _boundary_value(boundary, height, x)
        is_below &= as_float(load(ring, unsigned(at) + x)) <= ceiling
    return is_below
