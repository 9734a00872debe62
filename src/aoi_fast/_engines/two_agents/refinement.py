"""The starts of a crossing curve to many digits, with a proved distance from the truth."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._numerics.arithmetic import FLOAT
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, ends

from .crossing import StartChain
from .row_pass import RowPass
from .setup import Setup

_BITS_PER_ROUND = 36


def passes_needed(crossing: int, bits: int) -> int:
    """Estimate how many interval passes a run takes."""
    return 1 + (min(crossing + 1, bits // _BITS_PER_ROUND + 1) if crossing else 0)


class RefinedStarts:
    """Improves the float64 masses by iterative refinement: exact residuals, float64 solves."""

    def __init__(self, setup: Setup, arithmetic: IntervalArithmetic) -> None:
        from scipy import linalg

        self._setup, self._arithmetic = setup, arithmetic
        self._chain = StartChain(Setup(setup.job, setup.plan, FLOAT, 2), with_moments=True)
        size = len(self._chain.masses)
        # A pass for each start, or one for each round, whichever are fewer.
        few = size <= arithmetic.bits // _BITS_PER_ROUND
        self._matrix = StartChain(setup).matrix if few else None
        factors = linalg.lu_factor(np.eye(size - 1) - self._chain.matrix[1:, 1:].T)
        masses = [Fraction(mass) for mass in self._chain.masses]
        previous = Fraction(4)
        while True:
            total = sum(masses)
            self.masses = np.array([arithmetic.exactly(mass / total) for mass in masses], object)
            self._residuals = [ends(value) for value in self._step(self.masses) - self.masses]
            errors = [(low + high) / 2 for low, high in self._residuals[1:]]
            largest = max(map(abs, errors))
            noise = max(high - low for low, high in self._residuals)
            if largest <= noise or largest > previous / 4:
                break
            previous = largest
            steps = linalg.lu_solve(factors, [float(error / largest) for error in errors])
            masses = [ends(mass)[0] for mass in self.masses]
            for index, step in enumerate(steps, start=1):
                masses[index] = max(masses[index] + Fraction(step) * largest, Fraction(0))

    def _step(self, masses: Array) -> Any:
        if self._matrix is not None:
            return masses @ self._matrix
        row_pass = RowPass(self._setup, masses)
        for _ in row_pass.rows():
            pass
        return row_pass.next_starts()

    def enclosure(self) -> Array:
        """Return intervals that hold the masses of the starts of the infinite chain (Theorem 3)."""
        arithmetic, time = self._arithmetic, self._chain.hitting_time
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
