"""The forward pass: where the mass on the first slice goes in a cycle of the slow agent.

Mass that leaves the box is dropped, and counted.
"""

from collections.abc import Iterator
from typing import NamedTuple

from aoi_fast._base.jit import Array, compiled, kernel, reordering
from aoi_fast._base.progress import report
from aoi_fast._engines.orbits import LEAST_LOSS
from aoi_fast._model.slot import Links, links_of
from aoi_fast._numerics.arithmetic import Arithmetic
from aoi_fast._numerics.operations import unsigned

from .geometry import (
    OLDER,
    PLACE,
    SLOW,
    Lines,
    RuledBox,
    is_skipped,
    leaves,
    line_start,
    next_run,
    turn_of,
)

_STATES_PER_BATCH = 1 << 18


class Tally(NamedTuple):
    """The mass that a pass met: by slice, by line, and in each slice by age and by axis served."""

    by_line: Array
    by_age: Array
    by_axis: Array


class Forward:
    """Makes forward passes over a box, in compiled floats. It serves one thread."""

    def __init__(self, box: RuledBox, arithmetic: Arithmetic) -> None:
        self._box, self._arithmetic = box, arithmetic
        links = links_of(box.job.network)
        self._links = Links(*(side[box.agents].astype(arithmetic.dtype) for side in links))
        self._ring = arithmetic.zeros((box.lines.sizes[2], box.shape[1]))

    def _begin(self, first: Array) -> Array:
        """Put masses on the first slice, and return an empty one for the next cycle."""
        self._ring[self._box.lines.facts[:, PLACE]] = first.reshape(self._box.shape)
        return self._arithmetic.zeros(len(first))

    def _advance(self, out: Array, tally: Tally | None, rows: tuple[int, int]) -> float:
        return compiled(_push)(self._box.lines, self._links, tally, out, self._ring.ravel(), rows)

    def __call__(self, first: Array, tally: Tally | None = None) -> tuple[Array, float]:
        """Return the masses on the first slice a cycle later, and the mass that left the box."""
        out = self._begin(first)
        ranges = self._box.slice_ranges("a pass over the box", backward=False)
        # Some mass always leaves, even if it underflows.
        return out, sum((self._advance(out, tally, rows) for rows in ranges), LEAST_LOSS)

    def slices(self, first: Array) -> Iterator[Array]:
        """Yield the masses on each slice in turn, with one line in each row."""
        lines, out = self._box.lines, self._begin(first)
        for row in range(self._box.caps[SLOW]):
            yield self._ring.take(lines.facts[:, PLACE] + turn_of(lines, row), 0, mode="wrap")
            self._advance(out, None, (row, row + 1))
            report("summing", row / self._box.caps[SLOW])


@reordering
@kernel
def _push(
    lines: Lines, links: Links, tally: Tally | None, out: Array, ring: Array, rows: tuple[int, int]
) -> float:
    """Move the masses of a range of slices on, and return the mass that leaves the box."""
    width, own, lost = lines.sizes[1], len(links.success) - 1, 0.0
    for row in range(rows[0], rows[1]):
        turn = turn_of(lines, row)
        for line in range(len(lines.facts)):
            if is_skipped(lines, line, row):
                continue
            at = line_start(lines, line, turn, SLOW)
            masses, start, renewed = ring[at : at + width + 1], 0, 0.0
            _count_line(tally, line, row, masses)
            while start < width:
                axis, stop, end = next_run(lines, lines.table, line, row, start)
                run, own_run, p = masses[start:stop], masses[stop:end], links.success[axis]
                if tally is not None:
                    tally.by_axis[row, axis] += _sum(run)
                    tally.by_axis[row, own] += _sum(own_run)
                if leaves(lines, line, row, axis):
                    lost += p * _sum(run)
                else:
                    if axis == SLOW:
                        target, won = out, int(lines.facts[line, OLDER]) * (width + 1)
                    else:
                        target, won = ring, line_start(lines, line, turn, axis)
                    if stop == width:  # the last state ages out of the box
                        lost += p * run[-1]
                    _add_to(target[won + start + 1 : won + min(stop + 1, width)], p, run)
                renewed += links.success[own] * _sum(own_run)
                _scale(run, links.failure[axis])
                _scale(own_run, links.failure[own])
                start = end
            for x in range(width):
                masses[unsigned(width - x)] = masses[unsigned(width - x - 1)]
            masses[0] = renewed
            gone = masses if leaves(lines, line, row, own) else masses[width:]
            lost += _sum(gone)
            gone[:] = 0
    return lost


@kernel
def _count_line(tally: Tally | None, line: int, row: int, masses: Array) -> None:
    if tally is not None:
        tally.by_line[line] += _sum(masses)
        _add_to(tally.by_age[row], 1.0, masses)


@kernel
def _sum(values: Array) -> float:
    total = 0.0
    for x in range(len(values)):
        total += values[x]
    return total


@kernel
def _add_to(target: Array, factor: float, values: Array) -> None:
    for x in range(len(target)):
        target[x] += factor * values[x]


@kernel
def _scale(values: Array, factor: float) -> None:
    for x in range(len(values)):
        values[x] *= factor
