"""Answers as sums over bands, each with a proved error (Theorem 8).

A root (1, s + 1) has the mass p·t(s), and the share q̄^t of that is left in the slot t of its wait.
From t = w on X is served, and the mass falls by p̄ in each slot. A success of Y in the slot t leads
to the root (t + 2, 1), on whose diagonal X is served.

Every answer is a sum of positive terms, each with a count of its roundings. So rounding has moved
the sum by at most u·Σ term·roundings.
"""

import itertools
import math
import operator
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, cast

from aoi_fast._engines.prover import Ends
from aoi_fast._engines.questions import Moment, Question, Share, State, Tail, degree
from aoi_fast._engines.two_agents.axes import Axes, X, Y, chances
from aoi_fast._numerics.arithmetic import FLOAT, SLACK, Arithmetic, natural_log
from aoi_fast._numerics.interval_arithmetic import power
from aoi_fast._numerics.multiprecision import multiprecision
from aoi_fast._numerics.search import first_true

from .band_pass import Band, BandPass, Goal, Mark, run_end
from .bounds import (
    HARDWARE_UNDERFLOW,
    ROUNDINGS_PER_POWER,
    ROUNDINGS_PER_WAIT,
    answer_roundings,
    left_out_of_bands,
)
from .moments import BandMoments, Links

Terms: TypeAlias = Iterator[tuple[Any, Any]]  # each term, with its roundings

DEEPEST_FRACTION = 1e5  # below exp(−this), the exact fractions that end a pass get slow


class Bounded(NamedTuple):
    """A sum, the most that rounding has moved it, and the most that was left out."""

    value: Fraction
    rounding: Fraction
    missing: Fraction

    def over(self, mass: "Bounded") -> Ends:
        """Enclose this sum divided by the mass, which is at least 1."""
        low = max(self.value - self.rounding, Fraction(0))
        high = self.value + self.rounding + self.missing
        least_mass = max(mass.value - mass.rounding, Fraction(1))
        return low / (mass.value + mass.rounding + mass.missing), high / least_mass


def marked_row(axes: Axes, question: Question) -> int:
    """Return the row in which a pass has to stop for a question, or 0."""
    match axes.relabelled(question):
        case State((x, y)):  # the s of its root (1, s + 1), if it is above the main diagonal
            return max(y - x, 0)
        case Tail(axis, age) if axis == Y:
            return age
    return 0


class BandSums:
    """The sums Σ f·g of one pass, for a measure with one success of Y."""

    def __init__(self, axes: Axes, goal: Goal, master: Arithmetic) -> None:
        self.goal = goal
        self.in_floats = master is FLOAT
        self._axes = axes
        self._master = master
        self._pass = BandPass(axes, goal, master)
        self.rows = self._pass.row
        self._bands = self._pass.bands
        self._mark = cast(Mark, self._pass.mark)  # there is one if a question needs it
        self._found: dict[Question, Bounded] = {}

        p, p_bar = chances(axes.links[X], master)
        q, q_bar = chances(axes.links[Y], master)
        slots = master.ratio(axes.links[X].denominator, axes.links[X].numerator)
        with master.in_use():
            factors = [q_bar] * self._bands[-1].wait
            decays = list(itertools.accumulate(factors, operator.mul, initial=master.one))
        self._links = Links(p, q, p_bar, q_bar, slots, decays)

    @property
    def mass(self) -> Bounded:
        return self.sum(Moment((0, 0)))

    def sum(self, question: Question) -> Bounded:
        """Return a question's sum. The goal has to have its order and its `marked_row`."""
        if question not in self._found:
            with self._master.in_use():
                self._found[question] = self._bounded(question)
        return self._found[question]

    def is_complete(self, question: Question) -> bool:
        """Say whether no path that escapes can reach the state that a question names."""
        if not isinstance(question, State):
            return False
        x, y = self._axes.reordered(question.ages)
        if y > x:
            return self._mark.is_exact
        return x > y + 1 and self._axes.links[Y] == 1  # Y never fails in a wait

    def _bounded(self, question: Question) -> Bounded:
        master, links = self._master, self._links
        order = degree(question)
        terms = list(self._terms(self._axes.relabelled(question)))
        value = sum((term for term, _ in terms), master.zero)
        weighted = sum((term * roundings for term, roundings in terms), master.zero)
        weighted += value * (len(terms) + answer_roundings(order))
        # A mass that underflow has moved counts as one that escapes, on both sides of the sum.
        missing, moved = (
            left_out_of_bands(self.rows, self._pass.wait, links.p, links.q, mass, order)
            for mass in (self._pass.escaped, master.zero + self._pass.underflow)
        )
        if not missing + weighted < math.inf:
            raise OverflowError
        if self.is_complete(question):
            missing = master.zero
            moved = HARDWARE_UNDERFLOW if self.in_floats else master.zero
        elif -math.inf < natural_log(value) < -2 * DEEPEST_FRACTION:  # it counts as left out
            missing += 2 * value
            value = weighted = master.zero
        exact = master.exact
        rounding = exact(weighted) / 2**master.bits + exact(moved)
        slack = Fraction(SLACK)
        return Bounded(exact(value), slack * rounding, slack * exact(missing + moved))

    def _terms(self, question: Question) -> Terms:
        """Yield the terms of a question about the axes."""
        match question:
            case Moment(orders):
                yield self._moment(*orders)
            case Share(axis) if axis == Y:  # it succeeds once
                yield self._master.one / self._links.q, 0
            case Share():
                yield from self._served_by_x(self._bands)
                yield self._links.slots, 0  # the lump's roots have the mass 1
            case Tail(_, 0):
                yield self._moment(0, 0)
            case Tail(axis, age):
                yield from self._y_tail() if axis == Y else self._x_tail(age)
            case State(ages):
                yield from self._state(*ages)

    @cached_property
    def _moments(self) -> BandMoments:
        return BandMoments(self._bands, self._links)

    @cached_property
    def _weighted_moments(self) -> BandMoments:
        """The same sums, with each band weighted by its roundings."""
        weighted = [
            band._replace(sums=[value * band.roundings_after_wait for value in band.sums])
            for band in self._bands
        ]
        return BandMoments(weighted, self._links)

    def _moment(self, x_order: int, y_order: int) -> tuple[Any, Any]:
        """Return a moment as one term, with the mean of its bands' roundings."""
        value = self._moments.moment(x_order, y_order)
        if self._pass.has_coarsened:
            roundings = self._weighted_moments.moment(x_order, y_order) / value
        else:  # the last band's count, which is the largest, is small enough for all
            roundings = self._bands[-1].roundings_after_wait
        return value, roundings + len(self._bands)

    def _lasting(self, band: Band) -> Any:
        """Return the share of a band that joins: q̄^w, or nothing after a cut."""
        return self._links.decays[band.wait] if band.joins else self._master.zero

    def _served_by_x(self, bands: list[Band]) -> Terms:
        """Each root with the mass p·t(s) that joins is served by X for 1/p slots."""
        return ((band.sums[0] * self._lasting(band), band.roundings_after_wait) for band in bands)

    def _y_tail(self) -> Terms:
        """The rows after the mark: each unit of mass in the first of them has 1/q tries of Y left.

        X has all other slots: those of the mass on which it has just failed, and of later bands.
        """
        links, mark = self._links, self._mark
        waiting = self._master.zero  # Σ_j t(y − j)·q̄^j
        for tried in reversed(mark.rows):
            waiting = waiting * links.q_bar + tried
        staying = mark.rows[0] * links.p_bar
        slots = (staying + waiting * links.p) / links.q + staying * links.slots
        yield slots, mark.roundings + ROUNDINGS_PER_WAIT * len(mark.rows)
        yield from self._served_by_x(self._bands[mark.bands :])

    def _x_tail(self, age: int) -> Terms:
        """For each band, the slots with x > age among its three kinds of states."""
        links = self._links

        def served_past(x: int) -> Any:
            """Return the mean number of such slots, if X is served from the age x on."""
            return self._failures(X, max(age + 1 - x, 0)) * links.slots

        # The slot t of a wait has x = t + 1, and Y's success in it leads to x = t + 2.
        by_slot = (
            decay * (links.q * served_past(slot + 2) + (1 if slot >= age else 0))
            for slot, decay in enumerate(links.decays[:-1])
        )
        by_wait = list(itertools.accumulate(by_slot, initial=self._master.zero))
        for band in self._bands:
            slots = by_wait[band.wait] + self._lasting(band) * served_past(band.wait + 1)
            yield band.sums[0] * slots * links.p, band.roundings_after_wait + ROUNDINGS_PER_POWER

    def _state(self, x: int, y: int) -> Terms:
        """f(x, y) is the mass of its root, times the failures since then."""
        if x > y:  # a success of Y in the slot x − y − 1 of any wait leads to that root
            factor = self._links.q * self._failures(X, y - 1) * self._failures(Y, x - y - 1)
            sources = [(band.sums[0], band.roundings) for band in self._bands if band.wait >= x - y]
        else:  # the root is that of the marked row s = y − x, and has waited for up to x − 1 slots
            waited = first_true(lambda wait: run_end(self._axes, wait) - wait > y - x, 0, x - 1)
            factor = self._failures(Y, waited) * self._failures(X, x - 1 - waited)
            sources = [(self._mark.rows[0], self._mark.roundings)]
        for tried, roundings in sources:
            yield tried * self._links.p * factor, roundings + 2 * ROUNDINGS_PER_POWER

    def _failures(self, axis: int, count: int) -> Any:
        """Return the probability of `count` failures in a row, with ROUNDINGS_PER_POWER."""
        # The squarings round up to 3·count times, so they get over 32 bits more than log₂ count.
        fine = multiprecision(32 * ((self._master.bits + count.bit_length()) // 32 + 2))
        with fine.in_use():
            found = power(chances(self._axes.links[axis], fine)[1], count)
        return self._master.ratio(*fine.exact(found).as_integer_ratio())
