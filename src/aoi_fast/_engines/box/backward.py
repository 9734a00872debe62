"""The backward pass: what a cycle of the slow agent adds up to, from each state.

    h(a) = g(a) + p·h(a after a success) + (1 − p)·h(a after a failure)

A success of the slow agent leads to given values on the first slice, and every other slot to the
next slice. So one pass from the last slice to the first gives new values for the first.
"""

from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, Number, kernel
from aoi_fast._model.slot import Links
from aoi_fast._numerics.arithmetic import Arithmetic
from aoi_fast._numerics.operations import add, as_float, like, load, mul, store, unsigned

from .geometry import (
    AGES_HELD,
    OLDER,
    SLOW,
    Lines,
    RuledBox,
    is_skipped,
    leaves,
    line_start,
    next_run,
    turn_of,
)

_NO_RESET = 30  # an axis that no box has


class Reward(NamedTuple):
    """g = by_axis[served] + slice_terms + line_terms + slice_factors·line_factors·by_age."""

    by_axis: Array
    slice_terms: Array
    line_terms: Array
    slice_factors: Array
    line_factors: Array
    by_age: Array


class Wall(NamedTuple):
    """The value of a state outside: the sum over the axes of `heights[axis, age - 1]`.

    A root inside has to stay below `ceiling` times that sum. Each value is lifted by `margin`
    times its size, against rounding.
    """

    heights: Array
    by_line: Array
    ceiling: float
    margin: float


class Backward:
    """Makes backward passes over a box, in one arithmetic. It serves one thread."""

    def __init__(self, box: RuledBox, arithmetic: Arithmetic) -> None:
        self._box, self._code, self._zero = box, arithmetic.code, arithmetic.zero
        p = box.by_axis(box.job.network.p)
        self.links = Links(arithmetic.array(p), arithmetic.array(1 - link for link in p))
        self._ring = arithmetic.zeros((box.lines.sizes[2] + 1) * box.shape[1])

    def __call__(
        self, first: Array, out: Array, reward: Reward | None = None, wall: Wall | None = None
    ) -> bool:
        """Write the new first slice, and say whether the later ones stayed below the wall.

        Without a wall, the states outside count as 0. The entries of `first` past the ends of
        the lines are overwritten.
        """
        lines, buffers, below = self._box.lines, (first, out, self._ring), True
        for rows in self._box.slice_ranges("a pass over the box", backward=True):
            below &= self._code(_pull)(lines, self.links, reward, wall, buffers, self._zero, rows)
        return below


@kernel
def _pull(
    lines: Lines,
    links: Links,
    reward: Reward | None,
    wall: Wall | None,
    buffers: tuple[Array, Array, Array],
    zero: Number,
    rows: tuple[int, int],
) -> bool:
    """Compute a range of slices, from its end."""
    first, out, ring = buffers
    slices, width, places, _ = lines.sizes
    own, spare, below = unsigned(len(links.success) - 1), places * (width + 1), True
    if rows[1] == slices:
        for line in range(len(lines.facts)):
            height = _line_height(wall, line, 0) + _height(wall, own, width)
            store(first, line * (width + 1) + width, like(zero, height))
    for row in range(rows[1] - 1, rows[0] - 1, -1):
        turn = turn_of(lines, row)
        for line in range(unsigned(len(lines.facts))):
            if is_skipped(lines, line, row):
                continue
            at = line_start(lines, line, turn, SLOW)
            if leaves(lines, line, row, _NO_RESET):
                _build_wall(lines, wall, (line, row, _NO_RESET), ring, at, zero)
            term, factor = _line_reward(reward, line, row, zero)
            own_term = mul(load(links.success, own), load(ring, unsigned(at)))
            own_term = add(_served_reward(reward, own, term), own_term)
            start = 0
            while start < width:
                axis, stop, end = next_run(lines, lines.table, line, row, start)
                source, won = ring, spare
                if leaves(lines, line, row, axis):
                    _build_wall(lines, wall, (line, row, axis), ring, spare, zero)
                elif axis == SLOW:
                    source, won = first, int(lines.facts[line, OLDER]) * (width + 1)
                else:
                    won = line_start(lines, line, turn, axis)
                success, failure = (
                    load(links.success, unsigned(axis)),
                    load(links.failure, unsigned(axis)),
                )
                rival = _served_reward(reward, axis, term), success, failure
                owner = own_term, load(links.failure, own), factor
                _pull_runs(ring, source, (at, won), (start, stop, end), rival, owner, reward, wall)
                start = end
            height = _line_height(wall, line, row)
            store(ring, unsigned(at + width), like(zero, height + _height(wall, own, width)))
            if row > 0:
                roots = width if lines.facts[line, AGES_HELD] & 2 else 1
                below &= _is_below(wall, height, ring, at, roots)
            else:
                for x in range(unsigned(width)):
                    store(out, line * unsigned(width + 1) + x, load(ring, unsigned(at) + x))
    return below


@kernel
def _pull_runs(
    ring: Array,
    source: Array,
    starts: tuple[int, int],
    runs: tuple[int, int, int],
    rival: tuple[Number, Number, Number],
    own: tuple[Number, Number, Number],
    reward: Reward | None,
    wall: Wall | None,
) -> None:
    """Update a rival's run of a line and the own agent's after it, in one loop that vectorises."""
    at, after, won_after = unsigned(starts[0]), unsigned(starts[0] + 1), unsigned(starts[1] + 1)
    (term, success, failure), (own_term, own_failure, factor) = rival, own
    for x in range(unsigned(runs[0]), unsigned(runs[2])):
        is_rivals = np.int32(x) < np.int32(runs[1])
        value = add(term, mul(success, load(source, won_after + x)))
        value = value if is_rivals else own_term
        value = add(value, mul(failure if is_rivals else own_failure, load(ring, after + x)))
        if reward is not None:
            value = add(value, mul(factor, load(reward.by_age, x)))
        if wall is not None:
            value = add(value, like(value, wall.margin * abs(as_float(value))))
        store(ring, at + x, value)


@kernel
def _line_reward(reward: Reward | None, line: int, row: int, zero: Number) -> tuple[Number, Number]:
    """Return the reward's constant part on a line, and its factor on `by_age`."""
    if reward is None:
        return zero, zero
    term = add(load(reward.slice_terms, row), load(reward.line_terms, line))
    return term, mul(load(reward.slice_factors, row), load(reward.line_factors, line))


@kernel
def _served_reward(reward: Reward | None, axis: int, term: Number) -> Number:
    if reward is None:
        return term
    return add(term, load(reward.by_axis, unsigned(axis)))


@kernel
def _height(wall: Wall | None, axis: int, age: int) -> float:
    """Return one axis's part of the wall, at an age counted from 0."""
    if wall is None:
        return 0.0
    return wall.heights[axis, unsigned(age)]


@kernel
def _line_height(wall: Wall | None, line: int, row: int) -> float:
    if wall is None:
        return 0.0
    return wall.by_line[line] + wall.heights[SLOW, row]


@kernel
def _build_wall(
    lines: Lines,
    wall: Wall | None,
    move: tuple[int, int, int],
    ring: Array,
    at: int,
    zero: Number,
) -> None:
    """Write the line outside to which a slot takes a line, if the axis `reset` succeeds."""
    line, row, reset = move
    own = len(lines.strides) + 1
    height = _height(wall, SLOW, 0 if reset == SLOW else row + 1)
    for axis in range(1, own):
        height += _height(wall, axis, 0 if reset == axis else lines.ages[line, axis - 1])
    for x in range(lines.sizes[1] + 1):
        store(ring, unsigned(at + x), like(zero, height + _height(wall, own, x)))


@kernel
def _is_below(wall: Wall | None, height: float, ring: Array, at: int, count: int) -> bool:
    if wall is None:
        return True
    below, own = True, wall.heights[-1]
    for x in range(unsigned(count)):
        below &= as_float(load(ring, unsigned(at) + x)) <= wall.ceiling * (height + own[x])
    return below
