"""A pass over the flat runs of a gentle curve, each by rows or by a jump, whichever is quicker.

A run of 10¹² rows has about 10¹³ roundings, which float64 cannot afford. So the pass begins in fine
numbers: pairs of floats, or those of mpmath or gmpy2. Later runs have so little mass that coarser
numbers will do. The results are all handed on in one arithmetic, the *master*, and roundings are
counted in units of the master's u.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Number
from aoi_fast._base.progress import report
from aoi_fast._engines.two_agents.axes import Axes, X, Y, chances
from aoi_fast._engines.two_agents.bounds import ROUNDINGS_PER_ROW
from aoi_fast._engines.two_agents.depth import BOUND_DEPTH, LOG_OVERFLOW, WIDE_DEPTH
from aoi_fast._model.policies.rule import NEVER
from aoi_fast._numerics.arithmetic import FLOAT, PAIR, Arithmetic, natural_log
from aoi_fast._numerics.operations import mul

from .bounds import HARDWARE_UNDERFLOW, MAX_JUMPED_ROWS, ROUNDINGS_PER_WAIT, jump_roundings
from .jump import by_jump, work_shape
from .runs import Run, by_rows, step_up

# With x = roundings·u, a term is off by a share of at most eˣ − 1. Theorem 8 takes that to be
# SLACK·x while 1/x is above the first of these numbers, and 2x while x is at most the second.
_SMALL_ERROR_INVERSE, _LARGEST_ERROR = 2000, 0.5

FLOAT_BITS = 52  # that an answer in floats aims at
MEAN_ACCURACY = 2.0**-57  # the truncation error at which a pass for the means ends
MAX_JUMP_SECONDS = 120  # for an answer in floats
_JUMPED_RUN = 20_000  # rows: with flat runs this long on average, jumps are the quicker
_ROW_SECONDS = 1e-7  # generous, as jumps are also the more accurate
_STEPS_PER_BAND = 15  # products that a band costs outside its run
_CUT_DEPTH = 3.0  # a wait is cut once it lets through exp(−this) times what may be left out
_ROUNDING_DEPTH = 5.0  # a run's rounding may cost exp(this) times the mass that is left out


class Goal(NamedTuple):
    """What a pass is for.

    Attributes
    ----------
    bits, depth
        Answers should have so many bits, but none needs to be closer than exp(−depth).
    order
        The highest k in the bands' sums Σ s^k·t(s).
    marked_row
        A row that a question names, in which the pass has to stop and leave a `Mark`; or 0.
    """

    bits: float
    depth: float
    order: int
    marked_row: int = 0


MEAN_GOAL = Goal(FLOAT_BITS, BOUND_DEPTH - math.log(MEAN_ACCURACY), 1)


class Band(NamedTuple):
    """The roots that wait `wait` slots.

    Attributes
    ----------
    sums
        [k]: Σ s^k·t(s).
    roundings
        The most that a term of those sums has passed.
    joins
        False once the wait is cut.
    """

    wait: int
    sums: list[Any]
    roundings: Any
    joins: bool

    @property
    def roundings_after_wait(self) -> Any:
        return self.roundings + ROUNDINGS_PER_WAIT * self.wait


class Mark(NamedTuple):
    """The pass as it was in the marked row y.

    Attributes
    ----------
    rows
        [j]: t(y − j), for j up to the wait.
    bands, roundings
        The number of bands so far, and the most roundings in a t.
    is_exact
        Whether nothing had escaped yet.
    """

    rows: list[Any]
    bands: int
    roundings: Any
    is_exact: bool


def run_end(axes: Axes, wait: int) -> int:
    """Return the last row of the flat run at x' = w + 1, which is y'(w + 1) − 1.

    The state x = y has no mass, so a tie there can count as X's.
    """
    return max(axes.y_threshold(wait + 1), wait + 2) - 1


def _steps(length: int, wait: int, order: int) -> tuple[int, int]:
    """Return about the products that a run takes by rows, and by a jump."""
    per_bit = (wait + 3) * (wait + 2 + order) * (order + 2)
    return length * (order + 2), length.bit_length() * per_bit


class Extent(NamedTuple):
    """The estimated rows, flat runs and products of a pass."""

    rows: int
    runs: int
    steps: float

    @property
    def prefers_jumps(self) -> bool:
        """Whether jumps in pairs of floats are done sooner than a pass through all rows."""
        most_seconds = min(self.rows * _ROW_SECONDS, MAX_JUMP_SECONDS)
        return self.rows > _JUMPED_RUN * self.runs and self.steps * PAIR.seconds < most_seconds


def extent(axes: Axes, goal: Goal = MEAN_GOAL) -> Extent:
    rows = max(axes.rows_for(goal.depth), goal.marked_row)
    longest_wait = int((goal.depth + _CUT_DEPTH) / axes.rates[Y]) + 2
    runs = axes.x_threshold(min(rows, NEVER), min(longest_wait, NEVER))
    if rows > MAX_JUMPED_ROWS:
        return Extent(rows, runs, math.inf)
    typical_wait = 3 * runs // 5  # about the root mean square of the waits 0 … runs
    per_run = min(_steps(rows // runs + 1, typical_wait, goal.order)) + _STEPS_PER_BAND
    return Extent(rows, runs, runs * per_run)


class BandPass:
    """The bands of a gentle curve, as scalars of the arithmetic `master`.

    Attributes
    ----------
    row, wait
        Where the pass is, and in the end ŷ and w of Theorem 8.
    escaped
        ε, a bound on the mass that is not followed.
    underflow
        The most mass that underflow has moved.
    has_coarsened
        Whether the bands' counts of roundings differ widely.
    """

    def __init__(self, axes: Axes, goal: Goal, master: Arithmetic) -> None:
        self._axes = axes
        self._goal = goal
        self._master = master
        self._finest = PAIR if master is FLOAT else master
        self.bands: list[Band] = []
        self.mark: Mark | None = None
        self.row = 1
        self.wait = 0
        self.escaped = master.zero
        self.underflow = 0.0
        self.has_coarsened = master is FLOAT
        self._is_cut = False
        self._roundings: Any = 0
        self._joining: Number  # p·q̄^w
        self._arithmetic = master  # that of the ring
        self._ring = master.zeros(4)
        self._ring[1] = master.one  # t(1) = 1: one success of Y
        self._adopt(self._finest)
        with master.in_use():
            self._run()

    def _run(self) -> None:
        axes, goal = self._axes, self._goal
        end = run_end(axes, 0)
        while True:
            if self.row == goal.marked_row and self.mark is None:
                is_exact = not self._is_cut or axes.links[Y] == 1
                self.mark = Mark(self._last_rows(), len(self.bands), self._counted(), is_exact)
            log_mass = self._log_tried(0)
            if self.wait and log_mass < -goal.depth:  # the roots that still wait may hold more
                log_mass = max(log_mass, self._log_tried(self.wait)) + math.log(self.wait + 1)
            if self.wait and log_mass < -goal.depth and self.row >= goal.marked_row:
                # ε with 1 for p, and doubled, as these numbers are off by less than that factor
                unfinished = 2 * sum(self._last_rows())
                log_mass = natural_log(unfinished)
                if log_mass < 1 - goal.depth:
                    self.escaped += unfinished
                    return
            if self.wait and self.wait * axes.rates[Y] > goal.depth + _CUT_DEPTH:
                self._is_cut = True
                end = NEVER
            if self.row == end:
                self._step_up()
                end = run_end(axes, self.wait)
                continue
            depth_left = goal.depth + max(log_mass, -goal.depth)
            self._flat(min(end, self._next_stop(depth_left)))
            report("recursion", min(1 - depth_left / goal.depth, 1))

    def _next_stop(self, depth_left: float) -> int:
        """Return the marked row, or about that in which the mass has fallen by `depth_left`."""
        if self.row < self._goal.marked_row:
            return self._goal.marked_row
        if self.wait == 0:  # Y is not served yet, so no mass leaves
            return NEVER
        rates = self._axes.rates
        y_share = self.wait / (self.wait + 1 / self._axes.links[X])  # as in `Axes.rows_for`
        rate = min(rates[X], rates[Y] * y_share, self._goal.depth)
        return self.row + math.ceil((depth_left + 1) / rate) + self.wait if rate else NEVER

    def _step_up(self) -> None:
        if self.wait + 3 > len(self._ring):  # in twice the length, each row is in one of two places
            self._ring = np.concatenate([self._ring, self._ring])
        self._arithmetic.code(step_up)(self._ring, self.row, self._p_bar)
        self._joining = mul(self._joining, self._q_bar)
        self.row += 1
        self.wait += 1
        self._roundings += ROUNDINGS_PER_ROW * self._unit

    def _flat(self, stop: int) -> None:
        """Compute the rows up to `stop`, which are in one flat run, and add their band."""
        if stop > MAX_JUMPED_ROWS:
            raise LimitError(f"this would need more than the limit of {MAX_JUMPED_ROWS:.0e} rows")
        order = self._goal.order
        run = Run(self.row, stop - self.row, self.wait)
        row_steps, jump_steps = _steps(run.length, run.wait, order)
        jumps = jump_steps < row_steps
        if jumps:
            roundings = jump_roundings(run.length, run.wait, order)
            self._coarsen(roundings, stop)
        else:  # each row also takes one for the band's sums, and s^k takes k
            roundings = (ROUNDINGS_PER_ROW + 1) * run.length + order

        arithmetic = self._arithmetic
        zero = arithmetic.zero
        factors = self._p_bar, zero if self._is_cut else self._joining
        sums = arithmetic.zeros(order + 1)
        if jumps:
            work = arithmetic.zeros(work_shape(run.wait, len(sums)))
            arithmetic.code(by_jump)(self._ring, run, factors, zero, arithmetic.one, work, sums)
        else:
            higher = sums[2:] if order > 1 else None
            sums[0], sums[1] = arithmetic.code(by_rows)(self._ring, run, *factors, zero, higher)
        self.row = stop
        self._roundings += roundings * self._unit
        band = Band(run.wait, list(map(self._scalar, sums)), self._counted(), not self._is_cut)
        self.bands.append(band)
        if self._is_cut:  # what would have joined escapes, and is doubled like the rest of ε
            self.escaped += 2 * band.sums[0] * self._scalar(self._joining)

    def _log_tried(self, back: int) -> float:
        """Return about log t(row − back)."""
        tried = self._ring[(self.row - back) % len(self._ring)]
        return natural_log(float(tried[0]) if self._arithmetic is PAIR else tried)

    def _last_rows(self) -> list[Any]:
        """Return t(row), t(row − 1), …, t(row − wait)."""
        places = ((self.row - back) % len(self._ring) for back in range(self.wait + 1))
        return [self._scalar(self._ring[place]) for place in places]

    # The precision

    def _scalar(self, stored: Number) -> Any:
        """Turn a number of the ring into one of the master."""
        if self._arithmetic is self._master:
            return self._master.scalar(stored)
        return self._master.ratio(*self._arithmetic.exact(stored).as_integer_ratio())

    def _error(self) -> Fraction:
        """Return x = Σ roundings·u over the runs so far."""
        return Fraction(self._roundings) / 2**self._master.bits

    def _counted(self) -> Any:
        """Return the roundings so far; where they are many, their higher orders count too."""
        if self._roundings * _SMALL_ERROR_INVERSE < 2**self._master.bits:
            return self._roundings
        if self._error() > _LARGEST_ERROR:
            raise LimitError("this pass rounds too often for its precision to prove anything")
        return 2 * self._roundings

    def _coarsen(self, roundings: int, stop: int) -> None:
        """Choose the coarsest numbers in which a jump's roundings do not matter."""
        goal = self._goal
        if goal.depth > WIDE_DEPTH or self.row < goal.marked_row:
            return
        # The run's relative error has to be below the goal's, or to move only a negligible mass.
        log_mass = max(map(self._log_tried, range(self.wait + 1)))  # most of it may be waiting
        log_allowed = max(-goal.bits * math.log(2), _ROUNDING_DEPTH - goal.depth - log_mass)
        # A run leaves room for those after it, each of which has about e times less mass.
        log_allowed = min(log_allowed, math.log(_LARGEST_ERROR / (2 * goal.depth)))
        fitting = [a for a in (FLOAT, PAIR) if math.log(roundings * a.rounding) <= log_allowed]
        may_overflow = goal.order * math.log(stop) > LOG_OVERFLOW
        may_coarsen = fitting and not may_overflow and self._error() < _LARGEST_ERROR / 2
        chosen = fitting[0] if may_coarsen else self._finest
        if chosen is not self._arithmetic:
            self.has_coarsened = True
            self._adopt(chosen)

    def _adopt(self, arithmetic: Arithmetic) -> None:
        """Go on in another arithmetic, which rounds each t once."""
        self._ring = arithmetic.array(map(self._arithmetic.exact, self._ring))
        self._arithmetic = arithmetic
        self._unit = 2 ** (self._master.bits - arithmetic.bits)  # its u, in the master's
        self._roundings += self._unit
        if arithmetic.dtype is not object:
            self.underflow = HARDWARE_UNDERFLOW
        p, self._p_bar = chances(self._axes.links[X], arithmetic)
        _, self._q_bar = chances(self._axes.links[Y], arithmetic)
        self._joining = p
        for _ in range(self.wait):
            self._joining = mul(self._joining, self._q_bar)
