"""The forward pass over a box: where the mass on the first slice goes in a cycle.

    f(a after a success) += p·f(a),    f(a after a failure) += (1 − p)·f(a)

Mass that leaves the box is dropped, and counted.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel, reordering
from aoi_fast._base.progress import report
from aoi_fast._engines.orbits import LEAST_LOSS
from aoi_fast._model.chain import Odds
from aoi_fast._numerics.arithmetic import Arithmetic
from aoi_fast._numerics.operations import unsigned
from aoi_fast._numerics.vectors import add_multiple, scale, total

from .lines import SLOW, Lines, RuledBox, holds_age, leaves, line_start, next_runs, turn_of


class Sums(NamedTuple):
    """The mass that a pass met."""

    by_line: Array  # [line]
    by_age: Array  # [slice, state of a line]
    by_served: Array  # [slice, axis]


class BoxForward:
    """Makes forward passes over a box, in compiled floats. It serves one thread."""

    def __init__(self, box: RuledBox, arithmetic: Arithmetic) -> None:
        self._box = box
        self._arithmetic = arithmetic
        p = box.by_axis(box.job.network.p)
        self._odds = Odds(arithmetic.array(p), arithmetic.array(1 - link for link in p))
        self._ring = arithmetic.zeros((box.lines.places, box.shape[1]))

    def _begin(self, masses: Array) -> Array:
        """Put masses on the first slice, and return an empty one for the next cycle."""
        self._ring[self._box.lines.facts["place"]] = masses.reshape(self._box.shape)
        return self._arithmetic.zeros(len(masses))

    def _advance(self, out: Array, sums: Sums | None, rows: tuple[int, int]) -> float:
        return compiled(_push)(self._box.lines, self._odds, sums, out, self._ring.ravel(), rows)

    def __call__(self, masses: Array, sums: Sums | None = None) -> tuple[Array, float]:
        """Return the masses on the first slice a cycle later, and the mass that left the box."""
        out = self._begin(masses)
        lost = LEAST_LOSS  # some mass always leaves, even if it underflows
        for rows in self._box.slice_ranges("a pass over the box", backward=False):
            lost += self._advance(out, sums, rows)
        return out, lost

    def slices(self, masses: Array) -> Iterator[Array]:
        """Yield the masses on each slice in turn, as [line, state of a line]."""
        lines = self._box.lines
        out = self._begin(masses)
        for row in range(lines.slices):
            places = lines.facts["place"] + turn_of(lines, row)
            yield np.take(self._ring, places, 0, mode="wrap")[:, : lines.width]
            self._advance(out, None, (row, row + 1))
            report("summing", row / lines.slices)


@reordering
@kernel
def _push(
    lines: Lines, odds: Odds, sums: Sums | None, out: Array, ring: Array, rows: tuple[int, int]
) -> float:
    """Move the masses of a range of slices on, and return the mass that leaves the box."""
    width = lines.width
    own = len(odds.success) - 1
    lost = 0.0
    for row in range(rows[0], rows[1]):
        turn = turn_of(lines, row)
        for line in range(len(lines.facts)):
            if holds_age(lines, line, row + 1):
                continue
            at = line_start(lines, line, turn, SLOW)
            masses = ring[at : at + width + 1]
            if sums is not None:
                sums.by_line[line] += total(masses)
                add_multiple(sums.by_age[row], 1.0, masses)
            own_successes = 0.0
            start = 0
            while start < width:
                axis, stop, end = next_runs(lines, lines.table, line, row, start)
                run = masses[start:stop]
                own_run = masses[stop:end]
                success = odds.success[axis]
                if sums is not None:
                    sums.by_served[row, axis] += total(run)
                    sums.by_served[row, own] += total(own_run)
                if leaves(lines, line, row, axis):
                    lost += success * total(run)
                else:
                    if axis == SLOW:
                        target = out
                        won = int(lines.facts[line]["older"]) * (width + 1)
                    else:
                        target = ring
                        won = line_start(lines, line, turn, axis)
                    if stop == width:  # the last state ages out of the box
                        lost += success * run[-1]
                    add_multiple(target[won + start + 1 : won + min(stop + 1, width)], success, run)
                own_successes += odds.success[own] * total(own_run)
                scale(run, odds.failure[axis])
                scale(own_run, odds.failure[own])
                start = end
            # What has failed stays on the line, whose own agent is now one slot older.
            for x in range(width):
                masses[unsigned(width - x)] = masses[unsigned(width - x - 1)]
            masses[0] = own_successes
            gone = masses if leaves(lines, line, row, own) else masses[width:]
            lost += total(gone)
            gone[:] = 0
    return lost
