"""The masses of the roots (x, 1) when the curve crosses the main diagonal.

Each success of Y leads to a root (x, 1), which is the *start* of the next cycle. The roots of the
lump all act alike, and count as one start. If the curve stays on its side there is no other, and
its mass is 1.

Otherwise the K + 1 starts form a small Markov chain, with the masses v = v·M. One pass from each
start gives a row of M⁰, the part of M that is due to the paths that are followed. Theorem 3 bounds
the distance of any vector ṽ from v by its residual:

    ‖ṽ − v‖₁ ≤ 2τ·(‖ṽ − ṽ·M⁰‖₁ + Σ ṽ_i·ε_i),

where ε_i escapes from start i, and τ bounds the mean number of steps to start 0.
"""

import math
from functools import cached_property

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._base.progress import listening, report
from aoi_fast._engines.two_agents.axes import X
from aoi_fast._engines.two_agents.bounds import ROUNDINGS_PER_ROW
from aoi_fast._engines.two_agents.limits import require_space
from aoi_fast._numerics.arithmetic import ROUNDING, SLACK
from aoi_fast._numerics.elimination import stationary, total_of

from .rounding import x_root_roundings
from .row_pass import RowPass, Summary
from .setup import Setup

ROUNDINGS_PER_CHECK = 4  # for each start, in a product with M⁰ and the differences around it


class StartChain:
    """The chain of starts, within the states of a plan.

    Its error bounds are for float64, and need `with_moments`.

    Attributes
    ----------
    matrix
        [start, next start]: M⁰.
    summaries
        [start]: the sums of the pass from it, if `with_moments`.
    """

    def __init__(self, setup: Setup, *, with_moments: bool = False) -> None:
        self._setup = setup
        arithmetic = setup.arithmetic
        size = setup.plan.crossing + 1
        # The matrix, and two copies for solving with it
        require_space(setup.job, setup.plan.rows, 3 * size * size * arithmetic.item_size)
        self.matrix = arithmetic.zeros((size, size))
        self._escaped = arithmetic.zeros(size)
        self.summaries: list[Summary] = []
        for source in range(size):
            start = arithmetic.zeros(size)
            start[source] = arithmetic.one
            row_pass = RowPass(setup, start)
            with listening(None):  # progress is by the start, and not by the row
                if with_moments:
                    self.summaries.append(row_pass.summarise())
                else:
                    row_pass.run()
            self.matrix[source] = row_pass.next_starts()
            self._escaped[source] = row_pass.escaped
            report("crossing diagonals", source / size)

    @cached_property
    def masses(self) -> Array:
        """ṽ, the stationary vector if all that escapes is sent to start 0, which all can reach."""
        arithmetic = self._setup.arithmetic
        chain = self.matrix.copy()
        for line, escaped in zip(chain, self._escaped, strict=True):
            line[0] = arithmetic.code(total_of)(line[:1], escaped)
        return stationary(chain, arithmetic)

    @cached_property
    def _row_errors(self) -> Array:
        """[start]: a bound on the rounding error of its row of M⁰, in the 1-norm (Theorem 4)."""
        plan = self._setup.plan
        lump_slots = 1 / self._setup.success[X]
        # A term passes the rows up to Y's success, is gathered into a root, and then into start K.
        counts = [
            ROUNDINGS_PER_ROW * (summary.totals.mass + lump_slots)
            + x_root_roundings(plan, summary)
            + plan.columns
            for summary in self.summaries
        ]
        return SLACK * ROUNDING * np.array(counts)

    @cached_property
    def hitting_time(self) -> float:
        """τ = max t / η, for any t ≥ 0 that falls by at least η > 0 in the mean in each step."""
        inner = self.matrix[1:, 1:]
        times = np.linalg.solve(np.eye(len(inner)) - inner, np.ones(len(inner)))
        longest = times.max()
        checking = ROUNDINGS_PER_CHECK * len(self.matrix) * ROUNDING
        # Rounding, and the mass outside the plan, might all lead to the slowest start.
        unknown = SLACK * self._escaped[1:] + self._row_errors[1:] + checking
        drift = (times - inner @ times - unknown * longest).min()
        return float(SLACK * longest / drift) if drift > 0 and times.min() >= 0 else math.inf

    def mass_error(self) -> float:
        """Bound ‖ṽ − v‖₁, which between probability vectors is at most 2."""
        masses = self.masses
        checking = ROUNDINGS_PER_CHECK * (len(masses) + 1) * ROUNDING  # one more for Σ ṽ = 1
        residual = np.abs(masses - masses @ self.matrix).sum() + checking
        residual += masses @ (self._row_errors + self._escaped)
        return float(SLACK * min(2 * self.hitting_time * residual + checking, 2.0))


def start_masses(setup: Setup) -> Array:
    """Return the masses from which the final pass begins."""
    if setup.plan.crossing:
        return StartChain(setup).masses
    return np.array([setup.arithmetic.one], setup.arithmetic.dtype)
