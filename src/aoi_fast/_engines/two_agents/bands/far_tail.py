"""The logarithm of a tail under a gentle curve, from one pass by rows, however small the tail is.

The pass is that of `runs`. Its bands are kept as logarithms, and its last rows share one scale, or
are wide numbers. Nothing is cut, since a far tail lies on the long waits that a cut would drop.

The formulas are those of `sums`, for a measure with one success of Y. Its mass is

    Z = 1/q + 1/p + Σ over the bands of q̄^w·Σ t(s).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, Number, compiled, kernel
from aoi_fast._base.progress import report
from aoi_fast._engines.questions import Tail
from aoi_fast._engines.two_agents import limits
from aoi_fast._engines.two_agents.axes import Axes, X, Y, chances
from aoi_fast._model.policies.rule import NEVER
from aoi_fast._numerics.arithmetic import FLOAT, ROUNDING, WIDE, natural_log
from aoi_fast._numerics.operations import add
from aoi_fast._numerics.wide import logs_of, wide_exp

from .bounds import left_out_of_bands
from .runs import Run, by_rows, step_up

PERFECT_RATE = 1e100  # stands for the infinite decay rate of a perfect link, so that 0·rate is 0

# Floats do if the masses differ by at most exp(this) within a wait, and fall as much in a call.
_FLOAT_DEPTH = 120.0
_FLOAT_RATE = 0.01  # with a better link of Y, that would make the calls too short
_ROWS_PER_CALL = 1 << 25  # a call returns within a fraction of a second, for Ctrl-C
_EXTRA_DEPTH = 45.0  # of the rows past those in which the tail begins

# What a pass costs
_BYTES_PER_WAIT = 200
_KEPT_ENDS = 1 << 21  # at most, from one pass to the next
_FLOAT_ROW_SECONDS, _WIDE_ROW_SECONDS, _WAIT_SECONDS = 1e-9, 1e-8, 4e-7


class Reach(NamedTuple):
    """The estimated last row and last wait of a pass, and whether floats will do for it."""

    rows: int
    waits: int
    in_floats: bool

    @property
    def seconds(self) -> float:
        per_row = _FLOAT_ROW_SECONDS if self.in_floats else _WIDE_ROW_SECONDS
        return self.rows * per_row + self.waits * _WAIT_SECONDS

    def fits(self, memory: int) -> bool:
        return self.rows <= limits.MAX_ROWS and _BYTES_PER_WAIT * (self.waits + 1) <= memory


class RunEnds:
    """The last row of each wait's flat run. They are kept, as large indices make them slow."""

    def __init__(self, axes: Axes) -> None:
        self._axes = axes
        self._kept = np.zeros(0, np.int64)

    def __reduce__(self) -> tuple[Any, ...]:
        return RunEnds, (self._axes,)

    def first(self, count: int) -> Array:
        """Return those of the waits 0 … count − 1, as in `band_pass.run_end`."""
        ends = self._kept
        if count > len(ends):
            size = count + min(count, _KEPT_ENDS) // 4  # a quantile's next tail may be a bit older
            thresholds = self._axes.rule.thresholds(self._axes.slow, size, NEVER)
            ends = np.maximum(thresholds, np.arange(size) + 2) - 1
            if size <= _KEPT_ENDS:
                self._kept = ends
        return ends[:count]


def finite_rates(axes: Axes) -> tuple[float, float]:
    return min(axes.rates[X], PERFECT_RATE), min(axes.rates[Y], PERFECT_RATE)


def reach_of(axes: Axes, question: Tail) -> Reach:
    """Estimate the pass for a tail, of which the agent is given as in the network."""
    x_rate, y_rate = finite_rates(axes)
    row: float = min(question.age, NEVER)
    if axes.axis(question.agent) == X:  # X gets old by its own failures, or while Y is older still
        row = min(row * x_rate / min(x_rate, y_rate), axes.y_threshold(int(row)))
    rows = min(int(row) + axes.rows_for(_EXTRA_DEPTH), NEVER)
    waits = axes.x_threshold(rows, NEVER)
    return Reach(rows, waits, y_rate <= _FLOAT_RATE and waits * y_rate <= _FLOAT_DEPTH)


def log_far_tail(axes: Axes, question: Tail, ends: RunEnds) -> float:
    """Return log P(a > age) for an age of at least 1. Raise if the pass outgrows a limit."""
    age = question.age
    found = _TailPass(axes, reach_of(axes, question), ends)
    is_y = axes.axis(question.agent) == Y
    log_slots = found.mark(age) if is_y else -math.inf
    last_row = found.reach.rows
    while True:
        found.advance(last_row)
        log_mass = found.log_mass()
        log_sum = np.logaddexp(log_slots, found.log_served()) if is_y else found.log_x_tail(age)
        shortfall = found.log_left_out() - log_sum - math.log(ROUNDING)
        if shortfall <= 0:
            return float(log_sum - log_mass)
        last_row += min(axes.rows_for(min(shortfall, 1e9) + 2), last_row)


class _TailPass:
    """The rows of a gentle curve, with the logarithm of each wait's Σ t(s)."""

    def __init__(self, axes: Axes, reach: Reach, ends: RunEnds) -> None:
        self.reach = reach
        self._run_ends = ends
        self._axes = axes
        self._rates = finite_rates(axes)
        self._log_p, self._log_q = map(natural_log, axes.links)
        self._arithmetic = FLOAT if reach.in_floats else WIDE
        self._row = 1
        self._wait = 0
        self._ring = self._arithmetic.zeros(4)
        self._ring[1] = self._arithmetic.one  # t(1) = 1: one success of Y
        self._exponent = 0  # t is the ring's entry times 2 to this power
        self._ends = np.zeros(0, np.int64)  # [wait]: the last row of its flat run
        self._log_bands = np.zeros(0)  # [wait]: since the mark, if there is one
        self._log_before_mark = -math.inf  # the earlier bands' part of Z
        limits.require_rows(reach.rows)
        self._make_room(reach.rows)

    def advance(self, last_row: int) -> None:
        self._make_room(last_row)
        arithmetic, y_rate = self._arithmetic, self._rates[Y]
        failure = chances(self._axes.links[X], arithmetic)[1]
        stride = int(_FLOAT_DEPTH / y_rate) if arithmetic is FLOAT else _ROWS_PER_CALL // 8
        while self._row < last_row:
            stop = min(self._row + min(stride, _ROWS_PER_CALL), last_row)
            span = slice(self._wait, self._axes.x_threshold(stop, NEVER) + 1)
            log_decays = -y_rate * np.arange(span.start, span.stop)
            if arithmetic is FLOAT:  # [wait]: p·q̄^w
                joinings = float(self._axes.links[X]) * np.exp(log_decays)
            else:
                joinings = wide_exp(self._log_p + log_decays)
            sums = arithmetic.zeros(len(joinings))
            run = Run(self._row, stop - self._row, self._wait)
            self._wait = compiled(_advance)(
                self._ring, run, self._ends, failure, joinings, arithmetic.zero, sums
            )
            self._row = stop
            self._log_bands[span] = np.logaddexp(self._log_bands[span], self._logs(sums))
            if arithmetic is FLOAT:
                self._rescale()
            report("recursion", min(stop / self.reach.rows, 1))

    def _make_room(self, last_row: int) -> None:
        axes = self._axes
        count = axes.x_threshold(last_row, NEVER) + 1  # the waits 0, 1, …
        limits.require_space(axes.job, last_row, _BYTES_PER_WAIT * count)
        if count > len(self._ends):
            self._ends = self._run_ends.first(count)
            more = count - len(self._log_bands)
            self._log_bands = np.append(self._log_bands, np.full(more, -math.inf))
        while len(self._ring) < count + 3:  # in twice the length, each row is in one of two places
            self._ring = np.concatenate([self._ring, self._ring])

    def _last_places(self) -> Array:
        """Return where t(row), t(row − 1), …, t(row − wait) are in the ring."""
        return (self._row - np.arange(self._wait + 1)) & (len(self._ring) - 1)

    def _rescale(self) -> None:
        places = self._last_places()
        exponent = math.frexp(self._ring[places].max())[1]
        self._ring[places] = np.ldexp(self._ring[places], -exponent)
        self._exponent += exponent

    def _logs(self, stored: Array) -> Array:
        return logs_of(stored) + self._exponent * math.log(2)

    def _log_last_rows(self) -> Array:
        return self._logs(self._ring[self._last_places()])

    def _log_next_row(self) -> tuple[float, float]:
        """Return the logarithms of the next row's mass, and of the part on which X has failed."""
        last_rows = self._log_last_rows()
        staying = float(last_rows[0]) - self._rates[X]
        waiting = _log_sum(last_rows - self._rates[Y] * np.arange(len(last_rows)))
        return float(np.logaddexp(staying, self._log_p + waiting)), staying

    def mark(self, row: int) -> float:
        """Stop in a row. Return the log of the later slots, but for those of `log_served`."""
        self.advance(row)
        self._log_before_mark = self.log_served()
        self._log_bands[:] = -math.inf
        mass, staying = self._log_next_row()
        return float(np.logaddexp(mass - self._log_q, staying - self._log_p))

    def log_served(self) -> float:
        """Return the logarithm of Σ q̄^w·Σ t(s), the slots in which X is served on the bands."""
        return _log_sum(self._log_bands - self._rates[Y] * np.arange(len(self._log_bands)))

    def log_mass(self) -> float:
        parts = -self._log_q, -self._log_p, self._log_before_mark, self.log_served()
        return _log_sum(np.array(parts))

    def log_left_out(self) -> float:
        """Return the logarithm of T₀ in Theorem 8, for the mass of the next row."""
        if self._wait == 0:
            return math.inf
        slots = left_out_of_bands(self._row, self._wait, *self._axes.links, 1, 0)
        return self._log_next_row()[0] + natural_log(slots)

    def log_x_tail(self, age: int) -> float:
        """Return the logarithm of the slots with x > age, on the bands and on the waiting roots."""
        x_rate, y_rate = self._rates
        waits = np.arange(len(self._log_bands))
        served = -y_rate * waits - x_rate * np.maximum(age - waits, 0) - self._log_p
        in_wait = self._log_in_wait(age, waits)
        on_bands = _log_sum(self._log_bands + np.logaddexp(in_wait, served))
        # The root of the row y − j has had j slots of its wait.
        waiting = _log_sum(self._log_last_rows() + in_wait[: self._wait + 1])
        return self._log_p + float(np.logaddexp(on_bands, waiting))

    def _log_in_wait(self, age: int, waits: Array) -> Array:
        """Return the log of the slots with x > age in w slots of a wait, and in the lump after it.

        Those are Σ_{t<w} q̄^t·(1{t ≥ age} + q/p·p̄^max(age − 1 − t, 0)), in geometric stretches.
        """
        x_rate, y_rate = self._rates
        early = np.minimum(waits, age)  # the slots t < age
        last = np.maximum(early - 1, 0)
        largest = np.maximum(-x_rate * (age - 1), -y_rate * last - x_rate * (age - 1 - last))
        log_lump = self._log_q - self._log_p
        young = largest + _log_geometric(abs(x_rate - y_rate), early) + log_lump
        old = -y_rate * age + _log_geometric(y_rate, waits - early) + np.logaddexp(0, log_lump)
        return np.logaddexp(young, old)


def _log_geometric(rate: float, counts: Array) -> Array:
    """Return log Σ_{t<count} exp(−rate·t)."""
    return logs_of(np.expm1(-rate * counts) / math.expm1(-rate) if rate else counts)


def _log_sum(logs: Array) -> float:
    largest = float(logs.max(initial=-math.inf))
    return largest + math.log(np.exp(logs - largest).sum()) if largest > -math.inf else largest


@kernel
def _advance(
    ring: Array, rows: Run, ends: Array, failure: Number, joinings: Array, zero: Number, sums: Array
) -> int:
    """Compute some rows; return the wait after them. `joinings` and `sums` begin at the first."""
    row, wait = rows.row, rows.wait
    stop = row + rows.length
    while row < stop:
        if row == ends[wait]:
            step_up(ring, row, failure)
            row += 1
            wait += 1
        else:
            run = Run(row, min(ends[wait], stop) - row, wait)
            band = wait - rows.wait
            sums[band] = add(sums[band], by_rows(ring, run, failure, joinings[band], zero, None)[0])
            row += run.length
    return wait
