"""A pass over the flat runs of a gentle curve, each in the coarsest arithmetic that will do."""

import math
from fractions import Fraction
from typing import Any, NamedTuple, cast

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Number
from aoi_fast._base.progress import report
from aoi_fast._engines.protocol import Job
from aoi_fast._model.policies.rule import NEVER
from aoi_fast._numerics.arithmetic import FLOAT, PAIR, Arithmetic, decay_rate, natural_log
from aoi_fast._numerics.operations import mul

from .bands import Run, by_jump, by_rows, step_up
from .bounds import HARDWARE_UNDERFLOW, MAX_JUMPED_ROWS, ROUNDINGS_PER_ROW, jump_roundings
from .plan import rows_after
from .tuning import LARGEST_ERROR, LOG_OVERFLOW, ROUNDING_DEPTH, WIDE_DEPTH

# A wait is cut when it lets through exp(-this) times the mass that may be left out.
_CUT_DEPTH = 3.0
_STEPS_PER_BAND = 15  # products that a band costs outside its run
_SMALL_ERRORS = 2000  # below the inverse of this, SLACK covers the higher orders


class Band(NamedTuple):
    """Roots that wait `wait` slots: Σ s^k·t(s), and the roundings that those sums have seen."""

    wait: int
    sums: list[Any]
    roundings: Any
    joins: bool  # False once the wait is cut


class Mark(NamedTuple):
    """A row that a question names: t in it and the `wait` rows before, and the bands so far."""

    rows: list[Any]
    bands: int
    roundings: Any
    is_exact: bool  # nothing has escaped yet


class Goal(NamedTuple):
    """What a pass is for: answers to so many bits, but none to better than exp(-depth)."""

    accuracy_bits: float
    depth: float
    order: int
    marked_row: int = 0


def run_end(job: Job, slow: int, wait: int) -> int:
    """Return the last row of the flat run at x' = wait + 1. The state x = y has no mass."""
    return max(job.rule.threshold(slow, wait + 1, NEVER), wait + 2) - 1


def extent(job: Job, slow: int, goal: Goal) -> tuple[int, int]:
    """Estimate the rows and the flat runs of a pass."""
    rates = tuple(decay_rate(job.network.p[agent]) for agent in (1 - slow, slow))
    first = job.rule.threshold(slow, 1, NEVER)
    rows = max(
        first + rows_after(job, slow, (rates[0], rates[1]), goal.depth, first), goal.marked_row
    )
    longest_wait = int((goal.depth + _CUT_DEPTH) / rates[1]) + 2
    return rows, job.rule.threshold(1 - slow, min(rows, NEVER), min(longest_wait, NEVER))


def _steps(length: int, wait: int, order: int) -> tuple[int, int]:
    """Return about the products that a run takes by rows, and by a jump."""
    return length * (order + 2), length.bit_length() * (wait + 3) * (wait + 2 + order) * (order + 2)


def pass_seconds(job: Job, slow: int, goal: Goal, arithmetic: Arithmetic) -> float:
    """Estimate the time of a pass, as if all of it ran in one arithmetic."""
    rows, runs = extent(job, slow, goal)
    if rows > MAX_JUMPED_ROWS:
        return math.inf
    each = min(_steps(rows // runs + 1, 3 * runs // 5, goal.order))
    return runs * (each + _STEPS_PER_BAND) * arithmetic.seconds


class BandPass:
    """The bands of a gentle curve, as scalars of the arithmetic `master`.

    Roundings are counted in units of the master's. `escaped` is the mass that is not followed,
    and `underflow` the most that underflow has moved.
    """

    def __init__(self, job: Job, slow: int, goal: Goal, master: Arithmetic) -> None:
        self._job, self._slow, self._goal, self._master = job, slow, goal, master
        self._p, self._q = (job.network.p[agent] for agent in (1 - slow, slow))
        self.bands: list[Band] = []
        self.mark: Mark | None = None
        self.row, self.wait, self._roundings, self.underflow = 1, 0, cast(Any, 0), 0.0
        self._arithmetic, self._is_cut, self.escaped = master, False, master.zero
        self._ring = master.zeros(4)
        self._ring[1] = master.one  # t(1) = 1: one success of Y
        self.has_coarsened = master is FLOAT  # so that the bands' roundings differ widely
        self._adopt(PAIR if master is FLOAT else master)
        with master.in_use():
            self._run()

    def _adopt(self, arithmetic: Arithmetic) -> None:
        """Go on in another arithmetic."""
        old, self._arithmetic = self._arithmetic, arithmetic
        self._ring = arithmetic.array(map(old.exact, self._ring))
        self._unit = 2 ** (self._master.bits - arithmetic.bits)
        self._roundings += self._unit
        if arithmetic.dtype is not object:
            self.underflow = HARDWARE_UNDERFLOW
        self._failure, self._q_bar, self._gain = (
            arithmetic.ratio(*value.as_integer_ratio())
            for value in (1 - self._p, 1 - self._q, self._p)
        )
        for _ in range(self.wait):
            self._gain = mul(self._gain, self._q_bar)

    def _scalar(self, stored: Number) -> Any:
        if self._arithmetic is self._master:
            return self._master.scalar(stored)
        return self._master.ratio(*self._arithmetic.exact(stored).as_integer_ratio())

    def _log_tried(self, back: int = 0) -> float:
        tried = self._ring[(self.row - back) % len(self._ring)]
        return natural_log(float(tried[0]) if self._arithmetic is PAIR else tried)

    def _last_rows(self) -> list[Any]:
        """Return t(row), t(row − 1), …, t(row − wait)."""
        places = ((self.row - back) % len(self._ring) for back in range(self.wait + 1))
        return [self._scalar(self._ring[place]) for place in places]

    def _run(self) -> None:
        goal, end = self._goal, run_end(self._job, self._slow, 0)
        rates = decay_rate(self._p), decay_rate(self._q)
        while True:
            if self.row == goal.marked_row and self.mark is None:
                is_exact = not self._is_cut or self._q == 1
                self.mark = Mark(self._last_rows(), len(self.bands), self._counted(), is_exact)
            log_mass = self._log_tried()
            if self.wait and log_mass < -goal.depth:  # the rows that still wait may hold more
                log_mass = max(log_mass, self._log_tried(self.wait)) + math.log(self.wait + 1)
            if self.wait and log_mass < -goal.depth and self.row >= goal.marked_row:
                tried, *waiting = self._last_rows()
                # Twice, as these numbers are off by less than a factor of 2; p ≤ 1 is left out.
                left = 2 * (tried + sum(waiting))
                if (log_mass := natural_log(left)) < 1 - goal.depth:
                    self.escaped += left
                    break
            if self.wait and self.wait * rates[1] > goal.depth + _CUT_DEPTH:
                self._is_cut, end = True, NEVER
            if self.row == end:
                self._step_up()
                end = run_end(self._job, self._slow, self.wait)
                continue
            # Within a long run, go only about as far as the mass lasts.
            rate = (
                min(rates[0], rates[1] * self.wait / (self.wait + 1 / self._p), goal.depth)
                if self.wait
                else 0
            )
            lasting = (
                math.ceil((goal.depth + max(log_mass, -goal.depth) + 1) / rate) if rate else end
            )
            stop = min(end, max(self.row + lasting + self.wait, goal.marked_row))
            self._flat(min(stop, goal.marked_row) if self.row < goal.marked_row else stop)
            report("recursion", min(-max(log_mass, -goal.depth) / goal.depth, 1))

    def _step_up(self) -> None:
        if self.wait + 3 > len(self._ring):  # in twice the length, each row is in one of two places
            self._ring = np.concatenate([self._ring, self._ring])
        self._arithmetic.code(step_up)(self._ring, self.row, self._failure)
        self._gain = mul(self._gain, self._q_bar)
        self.row, self.wait = self.row + 1, self.wait + 1
        self._roundings += ROUNDINGS_PER_ROW * self._unit

    def _counted(self) -> Any:
        """Return the roundings so far; where they are many, their higher orders count too."""
        if self._roundings * _SMALL_ERRORS < 2**self._master.bits:
            return self._roundings
        if Fraction(self._roundings) / 2**self._master.bits > LARGEST_ERROR:
            raise LimitError("this pass rounds too often for its precision to prove anything")
        return 2 * self._roundings

    def _flat(self, stop: int) -> None:
        """Compute the rows up to `stop`, which are in one flat run."""
        goal, run = self._goal, Run(self.row, stop - self.row, self.wait)
        if stop > MAX_JUMPED_ROWS:
            raise LimitError(f"this would need more than the limit of {MAX_JUMPED_ROWS:.0e} rows")
        row_steps, jump_steps = _steps(run.length, run.wait, goal.order)
        jumps = jump_steps < row_steps
        roundings = (ROUNDINGS_PER_ROW + 1) * run.length + goal.order
        if jumps:
            roundings = jump_roundings(run.length, run.wait, goal.order)
            self._coarsen(roundings, stop)
        arithmetic = self._arithmetic
        gain = arithmetic.zero if self._is_cut else self._gain
        sums = arithmetic.zeros(max(goal.order + 1, 2 - jumps))
        if jumps:
            work = arithmetic.zeros((2 * len(sums) + 2, 2 * run.wait + 2))
            units = arithmetic.zero, arithmetic.one
            arithmetic.code(by_jump)(self._ring, run, (self._failure, gain), units, work, sums)
        else:
            higher = sums[2:] if goal.order > 1 else None
            arguments = self._ring, run, self._failure, gain, arithmetic.zero, higher
            sums[0], sums[1] = arithmetic.code(by_rows)(*arguments)
        self.row, self._roundings = stop, self._roundings + roundings * self._unit
        scalars = list(map(self._scalar, sums))
        self.bands.append(Band(run.wait, scalars, self._counted(), not self._is_cut))
        if self._is_cut:
            self.escaped += 2 * scalars[0] * self._scalar(self._gain)

    def _coarsen(self, roundings: int, stop: int) -> None:
        """Change to coarser numbers once a run has too little mass for that to matter."""
        goal = self._goal
        if goal.depth > WIDE_DEPTH or self.row < goal.marked_row:
            return
        log_mass = max(map(self._log_tried, range(self.wait + 1)))  # most of it may be waiting
        allowed = max(-goal.accuracy_bits * math.log(2), ROUNDING_DEPTH - goal.depth - log_mass)
        # A run leaves room for those after it, each of which has about e times less mass.
        allowed = min(allowed, math.log(LARGEST_ERROR / (2 * goal.depth)))
        if goal.order * math.log(stop) > LOG_OVERFLOW:
            allowed = -math.inf
        spent = Fraction(self._roundings) / 2**self._master.bits
        fitting = [a for a in (FLOAT, PAIR) if math.log(roundings * a.rounding) <= allowed]
        finest = PAIR if self._master is FLOAT else self._master
        chosen = fitting[0] if fitting and spent < LARGEST_ERROR / 2 else finest
        if chosen is not self._arithmetic:
            self.has_coarsened = True
            self._adopt(chosen)
