"""Answers as sums over bands, each with a proved error (Theorem 9).

A root of a band has the mass q̄^t in the t-th slot of its wait. From t = L on X is served, and it
falls by p̄. A success of Y in slot t leads to the root (t + 2, 1), on whose diagonal X is served.
"""

import itertools
import math
import operator
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple, cast

from aoi_fast._engines.protocol import Job
from aoi_fast._engines.prover import Ends
from aoi_fast._engines.questions import Moment, Question, Share, State, Tail, degree
from aoi_fast._numerics.arithmetic import FLOAT, SLACK, Arithmetic, natural_log
from aoi_fast._numerics.multiprecision import multiprecision
from aoi_fast._numerics.search import first_true

from .band_moments import BandMoments
from .band_pass import Band, BandPass, Goal, Mark, run_end
from .bounds import (
    HARDWARE_UNDERFLOW,
    ROUNDINGS_PER_POWER,
    ROUNDINGS_PER_WAIT,
    band_roundings,
    left_out_of_bands,
)
from .tuning import DEEPEST_FRACTION


class Bounded(NamedTuple):
    """A sum, the most that rounding has moved it, and the most that was left out."""

    value: Fraction
    rounding: Fraction
    missing: Fraction

    @property
    def ends(self) -> Ends:
        lowest = max(self.value - self.rounding, Fraction(0))
        return lowest, self.value + self.rounding + self.missing


class BandSums:
    """The sums Σ f·g of one pass, for a measure with one success of Y."""

    def __init__(self, job: Job, slow: int, goal: Goal, master: Arithmetic) -> None:
        self.goal, self._slow, self._master, self._job = goal, slow, master, job
        self._pass, self.in_floats = BandPass(job, slow, goal, master), master is FLOAT
        p, q = (job.network.p[agent] for agent in (1 - slow, slow))
        self._p, self._q, self._p_bar, self._q_bar, self._slots = (
            master.ratio(*value.as_integer_ratio()) for value in (p, q, 1 - p, 1 - q, 1 / p)
        )
        with master.in_use():
            factors = [self._q_bar] * self._pass.bands[-1].wait
            self._decays = list(itertools.accumulate(factors, operator.mul, initial=master.one))
        self._found: dict[Question, Bounded] = {}

    @property
    def rows(self) -> int:
        return self._pass.row

    @property
    def mass(self) -> Bounded:
        return self.sum(Moment((0, 0)))

    def sum(self, question: Question) -> Bounded:
        """Return a question's sum. One about Y's age needs the pass to have marked its row."""
        if question not in self._found:
            with self._master.in_use():
                self._found[question] = self._bounded(question, list(self._terms(question)))
        return self._found[question]

    def _bounded(self, question: Question, terms: list[tuple[Any, Any]]) -> Bounded:
        master, done, order = self._master, self._pass, degree(question)
        value = sum((term for term, _ in terms), master.zero)
        weighted = sum((term * roundings for term, roundings in terms), master.zero)
        weighted += value * (len(terms) + band_roundings(0, order))
        missing, moved = (
            left_out_of_bands(done.row, done.wait, self._p, self._q, mass, order)
            for mass in (done.escaped, master.zero + done.underflow)
        )
        if -math.inf < natural_log(value) < -2 * DEEPEST_FRACTION and not self.is_complete(
            question
        ):
            missing, value, weighted = missing + 2 * value, master.zero, master.zero
        if not missing + weighted < math.inf:
            raise OverflowError
        slack, unit, exact = Fraction(SLACK), Fraction(1, 2**master.bits), master.exact
        if self.is_complete(question):
            missing, moved = master.zero, master.zero + HARDWARE_UNDERFLOW * (master is FLOAT)
        rounding = unit * exact(weighted) + exact(moved)
        return Bounded(exact(value), slack * rounding, slack * exact(missing + moved))

    def is_complete(self, question: Question) -> bool:
        """Say whether no path that escapes can reach the state that a question names."""
        if not isinstance(question, State):
            return False
        if marked_row(question, self._slow):
            return cast(Mark, self._pass.mark).is_exact
        ahead = question.ages[1 - self._slow] - question.ages[self._slow]
        return ahead > 1 and self._job.network.p[self._slow] == 1  # Y never fails in a wait

    def _terms(self, question: Question) -> Iterator[tuple[Any, Any]]:
        """Yield positive terms, each with its roundings."""
        slow, one = self._slow, self._master.one
        match question:
            case Moment(orders):
                yield from self._moment(orders[1 - slow], orders[slow])
            case Share(agent) if agent == slow:  # it succeeds once
                yield one / self._q, 0
            case Share():
                yield from self._served_by_x(0)
                yield self._slots, 0  # the lump has the mass 1
            case Tail(agent, 0):
                yield from self._moment(0, 0)
            case Tail(agent, age) if agent == slow:
                yield from self._rows_after_mark()
            case Tail(_, age):
                yield from self._x_tail(age)
            case State(ages):
                yield from self._state(ages[1 - slow], ages[slow])

    def _waits(self) -> Iterator[tuple[Band, Any, Any]]:
        """Yield each band with the share q̄^L that joins, and its roundings."""
        for band in self._pass.bands:
            joining = self._decays[band.wait] if band.joins else self._master.zero
            yield band, joining, band.roundings + ROUNDINGS_PER_WAIT * band.wait

    @cached_property
    def _moments(self) -> tuple[BandMoments, BandMoments]:
        """The sums over the bands, and the same with each band weighted by its roundings."""
        links = self._p, self._q, self._p_bar, self._slots
        weighted = [
            band._replace(sums=[value * roundings for value in band.sums])
            for band, _, roundings in (self._waits() if self._pass.has_coarsened else ())
        ]
        bands = self._pass.bands
        return BandMoments(bands, links, self._decays), BandMoments(weighted, links, self._decays)

    def _moment(self, x_order: int, y_order: int) -> Iterator[tuple[Any, Any]]:
        (plain, weighted), bands = self._moments, self._pass.bands
        value = plain.moment(x_order, y_order)
        if self._pass.has_coarsened:
            yield value, weighted.moment(x_order, y_order) / value + len(bands)
        else:  # the last band's count, which is the largest, is small enough for all
            yield value, bands[-1].roundings + ROUNDINGS_PER_WAIT * bands[-1].wait + len(bands)

    def _served_by_x(self, first_band: int) -> Iterator[tuple[Any, Any]]:
        bands = itertools.islice(self._waits(), first_band, None)
        return ((band.sums[0] * decay, roundings) for band, decay, roundings in bands)

    def _rows_after_mark(self) -> Iterator[tuple[Any, Any]]:
        """Y is tried 1/q times for each unit of mass in the next row, and X in all other slots."""
        mark = cast(Mark, self._pass.mark)
        waiting = self._master.zero
        for tried in reversed(mark.rows):
            waiting = waiting * self._q_bar + tried
        staying, roundings = (
            mark.rows[0] * self._p_bar,
            mark.roundings + ROUNDINGS_PER_WAIT * len(mark.rows),
        )
        yield (staying + waiting * self._p) / self._q + staying * self._slots, roundings
        yield from self._served_by_x(mark.bands)

    def _failures(self, agent: int, count: int) -> Any:
        """Return the probability of `count` failures in a row, with ROUNDINGS_PER_POWER."""
        fine = multiprecision(32 * ((self._master.bits + count.bit_length()) // 32 + 2))
        base, result = fine.ratio(*(1 - self._job.network.p[agent]).as_integer_ratio()), fine.one
        with fine.in_use():
            for bit in bin(count)[2:]:
                result = result * result * base if bit == "1" else result * result
        return self._master.ratio(*fine.exact(result).as_integer_ratio())

    def _x_tail(self, age: int) -> Iterator[tuple[Any, Any]]:
        def served_past(x: int) -> Any:
            """Return the slots with an age above `age`, if X is served from the age x on."""
            return self._failures(1 - self._slow, max(age + 1 - x, 0)) * self._slots

        slots = (
            decay * (self._q * served_past(slot + 2) + int(slot >= age))
            for slot, decay in enumerate(self._decays[:-1])
        )
        waited = list(itertools.accumulate(slots, initial=self._master.zero))
        for band, decay, roundings in self._waits():
            along = waited[band.wait] + decay * served_past(band.wait + 1)
            yield band.sums[0] * along * self._p, roundings + ROUNDINGS_PER_POWER

    def _state(self, x: int, y: int) -> Iterator[tuple[Any, Any]]:
        job, slow = self._job, self._slow
        if x > y:  # from the root (x − y + 1, 1), to which a success in the slot x − y − 1 leads
            factor = self._q * self._failures(1 - slow, y - 1) * self._failures(slow, x - y - 1)
            sources = [(b.sums[0], b.roundings) for b in self._pass.bands if b.wait >= x - y]
        else:
            mark = cast(Mark, self._pass.mark)
            wait = first_true(lambda slot: run_end(job, slow, slot) - slot > y - x, 0, x - 1)
            factor = self._failures(slow, wait) * self._failures(1 - slow, x - 1 - wait)
            sources = [(mark.rows[0], mark.roundings)]
        for tried, roundings in sources:
            yield tried * self._p * factor, roundings + 2 * ROUNDINGS_PER_POWER


def marked_row(question: Question, slow: int) -> int:
    """Return the row in which a pass has to stop for a question, or 0."""
    if isinstance(question, State):
        return max(question.ages[slow] - question.ages[1 - slow], 0)
    return question.age if isinstance(question, Tail) and question.agent == slow else 0
