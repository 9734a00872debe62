"""The pass over the rows in interval arithmetic, which encloses the answers of the infinite chain.

If a pass has the sum N for a question and Z₀ for the mass, then by Theorem 2 the answer is in

    [N, N + T_n] / [Z₀, Z₀ + T₀].

Where the curve crosses the main diagonal, the pass begins from intervals that hold the true masses
of the starts.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._base.memory import require_memory
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.questions import Question
from aoi_fast._engines.two_agents.limits import MAX_PROOF_SECONDS, require_time
from aoi_fast._numerics.arithmetic import FLOAT
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, ends, log_ends

from .measure import Measure
from .plan import Plan
from .row_pass import RowPass
from .setup import Setup
from .starts import StartChain, start_masses

_BITS_PER_ROUND = 36  # that a round of refinement gains, on a cautious count
_BYTES_PER_ROW = 2400  # of its segments in intervals, before their digits


def require_affordable(job: Job, rows: float, bits: float, passes: int = 1) -> None:
    """Refuse passes in intervals that would take too long or too much memory."""
    # Measured on mpmath without gmpy2: a fixed cost for each row, and Karatsuba's for its digits.
    seconds = rows * passes * (1e-4 + 2.5e-4 * (bits / 3400) ** 1.6)
    work = f"{rows:.2g} rows of {bits:.0f}-bit intervals"
    require_time(seconds, MAX_PROOF_SECONDS, work)
    require_memory(rows * (_BYTES_PER_ROW + 2 * bits), job.memory, work, "ask for fewer digits")


def interval_measure(plan: Plan, arithmetic: IntervalArithmetic, *, widen: bool = True) -> Measure:
    """Run a plan on intervals. Without `widen`, the error of the starts' masses is not enclosed."""
    passes = 1
    if plan.crossing:
        passes += min(plan.crossing, arithmetic.bits // _BITS_PER_ROUND) + 1
    require_affordable(plan.axes.job, plan.rows + plan.crossing, arithmetic.bits, passes)
    setup = Setup(plan, arithmetic, 1)
    if not plan.crossing:
        return Measure(setup, start_masses(setup))
    starts = RefinedStarts(setup, arithmetic)
    return Measure(setup, starts.enclosure() if widen else starts.masses)


def normalised(measure: Measure, part: Any, missing: Any) -> Any:
    """Enclose a mean of the infinite chain, from its sum N and a bound on what that leaves out."""
    arithmetic: Any = measure.setup.arithmetic
    # A cycle between two successes of Y lasts at least one slot.
    least = measure.mass if log_ends(measure.mass)[0] > 0 else arithmetic.one
    mass = arithmetic.between(least, measure.mass + measure.missing())
    return arithmetic.between(part, part + missing) / mass


def enclosure(measure: Measure, question: Question) -> Any:
    """Enclose an answer of the infinite chain."""
    return normalised(measure, measure.sum(question), measure.missing(question))


class RefinedStarts:
    """The masses of the starts to many digits, by iterative refinement of those in float64.

    Each round takes the residual ṽ·M⁰ − ṽ in intervals, and solves for a correction in float64.
    The balance of start 0 is left open, as that start takes all that escapes.

    Attributes
    ----------
    masses
        [start]: ṽ, as narrow intervals.
    """

    def __init__(self, setup: Setup, arithmetic: IntervalArithmetic) -> None:
        from scipy import linalg

        self._setup = setup
        self._arithmetic = arithmetic
        self._chain = StartChain(Setup(setup.plan, FLOAT, 2), with_moments=True)
        size = len(self._chain.masses)
        # A pass for each start, or one for each round, whichever are fewer.
        has_few_starts = size <= arithmetic.bits // _BITS_PER_ROUND
        self._matrix = StartChain(setup).matrix if has_few_starts else None
        factors = linalg.lu_factor(np.eye(size - 1) - self._chain.matrix[1:, 1:].T)

        masses = [Fraction(mass) for mass in self._chain.masses]
        previous = Fraction(4)  # so that the first round always counts as progress
        while True:
            total = sum(masses)
            self.masses = np.array([arithmetic.exactly(mass / total) for mass in masses], object)
            self._residuals = [ends(value) for value in self._step(self.masses) - self.masses]
            errors = [(low + high) / 2 for low, high in self._residuals[1:]]
            largest = max(map(abs, errors))
            noise = max(high - low for low, high in self._residuals)
            if largest <= noise or largest > previous / 4:  # it is done, or has stopped falling
                break
            previous = largest
            # The errors are scaled, as they may be far below the range of a float.
            steps = linalg.lu_solve(factors, [float(error / largest) for error in errors])
            masses = [ends(mass)[0] for mass in self.masses]
            for index, step in enumerate(steps, start=1):
                masses[index] = max(masses[index] + Fraction(step) * largest, Fraction(0))

    def _step(self, masses: Array) -> Any:
        """Return ṽ·M⁰."""
        if self._matrix is not None:
            return masses @ self._matrix
        row_pass = RowPass(self._setup, masses)
        row_pass.run()
        return row_pass.next_starts()

    def enclosure(self) -> Array:
        """Return intervals that hold the true masses: ‖ṽ − v‖₁ ≤ 4τ·‖ṽ − ṽ·M⁰‖₁ (Theorem 3)."""
        arithmetic = self._arithmetic
        time = self._chain.hitting_time
        residual = sum(max(-low, high) for low, high in self._residuals)
        distance = 4 * Fraction(time) * residual if math.isfinite(time) else Fraction(1)
        widened = [
            arithmetic.between(
                arithmetic.exactly(max(low - distance, Fraction(0))),
                arithmetic.exactly(min(high + distance, Fraction(1))),
            )
            for low, high in map(ends, self.masses)
        ]
        return np.array(widened, object)
