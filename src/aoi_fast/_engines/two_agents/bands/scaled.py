"""Moments to many digits, from a pass over the rows in scaled integers (Theorem 10).

At a hundred digits a number object costs more than its arithmetic, and an integer is the cheapest
of them. Here the integer m stands for m·U, where U = 2^−bits, and each product is rounded down.

So no sum is too large, and what it lacks is a fixed number of units U, whatever its size. That
suits moments, which are at least 1. It also makes the late rows cheap, as their integers are short.
"""

import math
import operator
from collections import deque
from fractions import Fraction
from typing import Any

from aoi_fast._base.progress import report
from aoi_fast._engines.questions import Moment, Question, Share, degree
from aoi_fast._engines.two_agents.axes import Axes, X, Y
from aoi_fast._model.policies.rule import NEVER
from aoi_fast._numerics.libraries import load_mpmath

from .band_pass import Band, Extent, Goal, run_end
from .bounds import left_out_of_bands, units_lost
from .moments import BandMoments, Links
from .sums import Bounded

_CHECKS = 64  # of whether the pass may end, within its estimated rows
_SPARE_BITS = 6  # so that rounding, and a cut wait, each lose less than what the last row leaves


class ScaledPass:
    """The bands of a gentle curve, as in `runs`, with their sums in units of U = 2^−bits.

    Attributes
    ----------
    row, wait
        Where the pass is, and in the end ŷ and w of Theorem 8.
    decays
        [t]: q̄^t.
    """

    def __init__(self, axes: Axes, order: int, bits: int, least_mass: int, stride: int) -> None:
        """Go on by `stride` rows at a time, until at most `least_mass` units are unfinished."""
        self._axes = axes
        self._order = order
        self._bits = bits
        self._least_decay = least_mass >> _SPARE_BITS
        one = load_mpmath().libmp.MPZ(1) << bits  # an integer of gmpy2, if mpmath has that
        self.bands: list[Band] = []
        self.decays = [one]
        self.row = 1
        self.wait = 0
        self._last_rows = deque([one])  # t(row − wait), …, t(row); one success of Y gives t(1) = 1
        self._end = run_end(axes, 0)
        self._p_top, self._p_bottom = axes.links[X].as_integer_ratio()
        self._q_top, self._q_bottom = axes.links[Y].as_integer_ratio()

        unfinished = one
        while unfinished > least_mass or not (self.bands and self.bands[-1].wait):
            self._advance(stride)
            unfinished = sum(self._last_rows)
            report("recursion", min(1 - unfinished.bit_length() / bits, 1))

    @property
    def escaped(self) -> Any:
        """ε of Theorem 8, with 1 for p: the last rows, and what has lasted through a cut wait."""
        cut = sum(band.sums[0] for band in self.bands if not band.joins)
        return sum(self._last_rows) + (cut * self.decays[-1] >> self._bits) + 1

    def _advance(self, stride: int) -> None:
        """Go on by at least so many rows. Only a longer run than that is split."""
        stop = self.row + stride
        while self.row < stop:
            if self.row < self._end:
                self._flat(min(self._end - self.row, stride))
            if self.row == self._end:
                self._step_up()

    def _step_up(self) -> None:
        """t(y) = p̄·t(y − 1), and the wait grows by a slot."""
        rows = self._last_rows
        rows.append(rows[-1] * (self._p_bottom - self._p_top) // self._p_bottom)
        self.decays.append(self.decays[-1] * (self._q_bottom - self._q_top) // self._q_bottom)
        self.row += 1
        self.wait += 1
        is_cut = self.decays[-1] <= self._least_decay
        self._end = NEVER if is_cut else run_end(self._axes, self.wait)

    def _flat(self, length: int) -> None:
        """t(y) = p̄·t(y − 1) + p·q̄^w·t(y − 1 − w), for so many rows, which make a band."""
        rows, bits, bottom = self._last_rows, self._bits, self._p_bottom
        failures = bottom - self._p_top
        joins = self.decays[-1] > self._least_decay
        joining = self.decays[-1] * self._p_top // bottom if joins else 0
        tried = rows[-1]
        terms = []
        for _ in range(length):
            root = rows.popleft()
            tried = tried * failures // bottom + (root * joining >> bits)
            rows.append(tried)
            terms.append(root)

        first_root = self.row - self.wait
        sums = [sum(terms)]
        for _ in range(self._order):
            terms = list(map(operator.mul, terms, range(first_root, first_root + length)))
            sums.append(sum(terms))
        self.bands.append(Band(self.wait, sums, 0, joins))
        self.row += length


class ScaledSums:
    """The moments and shares of one pass. After the pass, all arithmetic is exact."""

    in_floats = False

    def __init__(self, axes: Axes, goal: Goal, size: Extent) -> None:
        self.goal = goal
        self._axes = axes
        guard_bits = units_lost(size.rows, size.runs).bit_length() + _SPARE_BITS
        bits = math.ceil(goal.depth / math.log(2)) + guard_bits
        found = ScaledPass(axes, goal.order, bits, 1 << guard_bits, size.rows // _CHECKS + 1)
        self.rows = found.row
        self._wait = found.wait
        self._unit = Fraction(1, 1 << bits)
        self._escaped = (int(found.escaped) + units_lost(found.row, found.wait)) * self._unit
        p, q = axes.links
        links = Links(p, q, 1 - p, 1 - q, 1 / p, found.decays)
        self._moments = BandMoments(found.bands, links, int)
        self._found: dict[Question, Bounded] = {}

    @staticmethod
    def takes(question: Question) -> bool:
        return isinstance(question, Moment | Share)

    @property
    def mass(self) -> Bounded:
        return self.sum(Moment((0, 0)))

    def sum(self, question: Question) -> Bounded:
        """Return a question's sum. The goal has to have its order."""
        if question not in self._found:
            p, q = self._axes.links
            missing = left_out_of_bands(
                self.rows, self._wait, p, q, self._escaped, degree(question)
            )
            self._found[question] = Bounded(self._value(question), Fraction(0), missing)
        return self._found[question]

    def _value(self, question: Question) -> Fraction:
        tries_of_y = 1 / self._axes.links[Y]  # as it succeeds once
        match self._axes.relabelled(question):
            case Moment(orders):  # each term is a band's sum times a decay, so its unit is U²
                return self._moments.moment(*orders) * self._unit**2
            case Share(axis) if axis == Y:
                return tries_of_y
        return self.mass.value - tries_of_y
