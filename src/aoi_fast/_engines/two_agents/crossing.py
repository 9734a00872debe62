"""The masses of the roots (x, 1) when the curve crosses the main diagonal.

Each success of Y leads to a root (x, 1), which is the start of the next cycle. The starts form a
small Markov chain. One pass from each gives a row of its matrix, and its stationary vector begins
the final pass.
"""

import math
from functools import cached_property

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._base.progress import listening, report
from aoi_fast._numerics import elimination
from aoi_fast._numerics.arithmetic import SLACK
from aoi_fast._numerics.elimination import stationary

from .attenuation import X
from .bounds import (
    ROUNDINGS_PER_CHECK,
    ROUNDINGS_PER_ROW,
    Summary,
    mass_and_cost,
    summarise,
    x_root_roundings,
)
from .plan import require_space
from .row_pass import RowPass
from .setup import Setup


class StartChain:
    """The chain of starts, within the states of a plan."""

    def __init__(self, setup: Setup, *, with_moments: bool = False) -> None:
        self._setup = setup
        arithmetic, size = setup.arithmetic, setup.plan.crossing + 1
        require_space(setup.job, setup.plan.rows, 3 * size * size * arithmetic.item_size)
        self.matrix = arithmetic.zeros((size, size))
        self._escaped = arithmetic.zeros(size)
        self.summaries: list[Summary] = []
        for source in range(size):
            start = arithmetic.zeros(size)
            start[source] = arithmetic.one
            row_pass = RowPass(setup, start)
            with listening(None):
                if with_moments:
                    self.summaries.append(summarise(row_pass))
                else:
                    for _ in row_pass.rows():
                        pass
            self.matrix[source] = row_pass.next_starts()
            self._escaped[source] = row_pass.escaped
            report("crossing diagonals", source / size)

    @cached_property
    def masses(self) -> Array:
        """The stationary vector, with all that escapes sent to start 0, which all can reach."""
        arithmetic = self._setup.arithmetic
        chain = self.matrix.copy()
        for source, line in enumerate(chain):
            line[0] = arithmetic.code(elimination.total_of)(line[:1], self._escaped[source])
        return stationary(chain, arithmetic)

    @cached_property
    def _row_errors(self) -> Array:
        """Bounds on the rounding error in each row of the float64 matrix, in the 1-norm."""
        plan, wait = self._setup.plan, 1 / self._setup.success[X]
        counts = [
            ROUNDINGS_PER_ROW * (mass_and_cost(summary.totals, (1, 1))[0] + wait)
            + x_root_roundings(plan, summary)
            + plan.columns
            for summary in self.summaries
        ]
        return SLACK * self._setup.arithmetic.rounding * np.array(counts)

    def _checking(self, terms: int) -> float:
        """Bound the rounding of a product with the matrix, and of the differences around it."""
        return ROUNDINGS_PER_CHECK * terms * self._setup.arithmetic.rounding

    @cached_property
    def hitting_time(self) -> float:
        """Bound the mean number of steps from any start to start 0 (Theorem 3)."""
        inner = self.matrix[1:, 1:]
        times = np.linalg.solve(np.eye(len(inner)) - inner, np.ones(len(inner)))
        longest = times.max()
        # Rounding, and the mass outside the plan, might all lead to the slowest start.
        unknown = (
            SLACK * self._escaped[1:] + self._row_errors[1:] + self._checking(len(self.matrix))
        )
        gain = (times - inner @ times - unknown * longest).min()
        return float(SLACK * longest / gain) if gain > 0 and times.min() >= 0 else math.inf

    def mass_error(self) -> float:
        """Bound the 1-norm distance of the float64 `masses` from the true ones (Theorem 3)."""
        masses = self.masses
        checking = self._checking(len(masses) + 1)  # this product, and the sum of the masses
        residual = np.abs(masses - masses @ self.matrix).sum() + checking
        residual += masses @ (self._row_errors + self._escaped)
        return float(SLACK * min(2 * self.hitting_time * residual + checking, 2.0))


def start_masses(setup: Setup) -> Array:
    """Return the masses from which the final pass begins."""
    if setup.plan.crossing:
        return StartChain(setup).masses
    return np.array([setup.arithmetic.one], setup.arithmetic.dtype)
