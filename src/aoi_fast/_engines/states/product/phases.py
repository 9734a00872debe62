"""Agents whose modes repeat keep their phases relative to each other, and to a schedule.

Each phase rises by 1 in every slot, whatever the policy does. So the start decides for good which
combinations occur, and each *class* of them is a closed set.
"""

import itertools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._model.chain import IDLE, LocalChain, States

from .grid import SLOW, Grid

_NEVER = -1  # in place of the class of phases that the start does not lead to


class PhaseClasses(NamedTuple):
    shares: list[Fraction]  # [class]: its chance at the start
    table: Array  # an axis for each of the grid's, by its phase: the class

    def of_renewal_states(self, grid: Grid) -> Array:
        phases = [axis.chain.phase(axis.posts) for axis in grid.axes]
        phases[SLOW] = phases[SLOW][grid.renewal]
        return self.table[np.ix_(*phases)].ravel()

    def of_states(self, grid: Grid) -> Array:
        """Return an array of the grid's shape."""
        phases = [axis.chain.phase(axis.posts)[axis.after[:, IDLE]] for axis in grid.axes]
        return self.table[np.ix_(*phases)]


def _first_phases(chain: LocalChain) -> list[tuple[int, Fraction]]:
    found: dict[int, Fraction] = {}
    for chance, age, mode in chain.starts():
        phase = int(chain.phase(States(np.array(age), np.array(mode))))
        found[phase] = found.get(phase, Fraction(0)) + chance
    return [(phase, chance) for phase, chance in found.items() if chance]


def phase_classes(grid: Grid) -> PhaseClasses | None:
    """Return the classes, or None if there is no pair of phases to keep."""
    periods = [axis.chain.period for axis in grid.axes]
    if sum(period > 1 for period in periods) < 2:
        return None
    table = np.full(periods, _NEVER, np.int16)
    shares: list[Fraction] = []
    slots = np.arange(math.lcm(*periods))
    for start in itertools.product(*(_first_phases(axis.chain) for axis in grid.axes)):
        phases, chances = zip(*start, strict=True)
        if table[phases] == _NEVER:
            later = [
                (phase + slots) % period for phase, period in zip(phases, periods, strict=True)
            ]
            table[tuple(later)] = len(shares)
            shares.append(Fraction(0))
        shares[table[phases]] += math.prod(chances)
    return PhaseClasses(shares, table)
