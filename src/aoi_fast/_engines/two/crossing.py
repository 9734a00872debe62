"""The masses of the roots (x, 1) when the curve crosses the main diagonal.

Seen at the successes of Y, the class of the root reached is a small Markov chain. One sweep from
each class gives a row of its matrix, and its stationary vector starts the final sweep.
"""

import math
from functools import cached_property

import numpy as np

from ..._kernels import elimination, sums
from ..._kernels.geometric import X
from ..._kernels.jit import Array, compiled
from ..._progress import listening, report
from ..arithmetic import FLOAT
from ..elimination import stationary
from ..protocol import ROUNDING
from .bounds import ROUNDINGS_PER_ROW, SLACK, Summary, landing_additions, mass_and_cost
from .plan import require_space
from .sweep import Links, Sweep


def summarise(sweep: Sweep) -> Summary:
    """Run a float64 sweep and sum its moments up to the second."""
    links = sweep.links
    upper, lump = np.zeros(7), np.zeros(7)
    for part, totals in ((sweep.rows(), upper), (sweep.lump(), lump)):
        for chunk in part:
            compiled(sums.low_moments)(*chunk, links.table, links.split, totals)
    both = (upper + lump).tolist()
    return Summary(both, lump.tolist(), float(sweep.escaped), sweep.segment_count)


def landing_classes(sweep: Sweep) -> Array:
    """Return the mass that a finished sweep sends to each class."""
    arithmetic, crossing = sweep.links.arithmetic, sweep.links.plan.crossing
    out = arithmetic.zeros(crossing + 1)
    out[:crossing] = sweep.landings[:crossing]
    out[crossing] = arithmetic.code(elimination.total_of)(
        sweep.landings[crossing:], arithmetic.zero
    )
    return out


class ClassChain:
    """The chain of classes, within the states of a plan."""

    def __init__(self, links: Links) -> None:
        self._links = links
        arithmetic, size = links.arithmetic, links.plan.crossing + 1
        require_space(links.job, links.plan.rows, 3 * size * size * arithmetic.item_size)
        self.matrix = arithmetic.zeros((size, size))
        self._escaped = arithmetic.zeros(size)
        self.summaries: list[Summary] = []
        for source in range(size):
            start = arithmetic.zeros(size)
            start[source] = arithmetic.one
            sweep = Sweep(links, start)
            with listening(None):
                if arithmetic is FLOAT:
                    self.summaries.append(summarise(sweep))
                else:
                    for _ in sweep.rows():
                        pass
            self.matrix[source] = landing_classes(sweep)
            self._escaped[source] = sweep.escaped
            report("crossing diagonals", source / size)

    @cached_property
    def masses(self) -> Array:
        """The stationary vector, with all that escapes sent to class 0, which all can reach."""
        arithmetic = self._links.arithmetic
        chain = self.matrix.copy()
        for source, line in enumerate(chain):
            line[0] = arithmetic.code(elimination.total_of)(line[:1], self._escaped[source])
        return stationary(chain, arithmetic)

    @cached_property
    def _row_errors(self) -> Array:
        """Bounds on the rounding error in each row of the float64 matrix, in the 1-norm."""
        plan, wait = self._links.plan, 1 / self._links.success[X]
        counts = [
            ROUNDINGS_PER_ROW * (mass_and_cost(summary.totals, (1, 1))[0] + wait)
            + landing_additions(plan, summary)
            + len(plan.turns)
            for summary in self.summaries
        ]
        return SLACK * ROUNDING * np.array(counts)

    @cached_property
    def hitting_time(self) -> float:
        """Bound the mean number of steps from any class to class 0 (Theorem 3)."""
        inner = self.matrix[1:, 1:]
        times = np.linalg.solve(np.eye(len(inner)) - inner, np.ones(len(inner)))
        longest = times.max()
        # Rounding, and the mass outside the plan, might all lead to the slowest class.
        unknown = SLACK * self._escaped[1:] + self._row_errors[1:] + 4 * len(self.matrix) * ROUNDING
        gain = (times - inner @ times - unknown * longest).min()
        return float(SLACK * longest / gain) if gain > 0 and times.min() >= 0 else math.inf

    def mass_error(self) -> float:
        """Bound the 1-norm distance of the float64 `masses` from the true ones (Theorem 3)."""
        masses = self.masses
        checking = 4 * (len(masses) + 1) * ROUNDING  # this product, and the sum of the masses
        residual = np.abs(masses - masses @ self.matrix).sum() + checking
        residual += masses @ (self._row_errors + self._escaped)
        return float(SLACK * min(2 * self.hitting_time * residual + checking, 2.0))


def class_masses(links: Links) -> Array:
    """Return the masses from which the final sweep starts."""
    if links.plan.crossing:
        return ClassChain(links).masses
    return np.array([links.arithmetic.one], links.arithmetic.dtype)
