"""A plan's numbers in one arithmetic: the two links, and their tables of attenuation."""

import math
from typing import Any

from aoi_fast._engines.two_agents.axes import X, Y, chances
from aoi_fast._engines.two_agents.bounds import left_out
from aoi_fast._engines.two_agents.limits import require_space
from aoi_fast._numerics.arithmetic import Arithmetic

from .attenuation import POWER, attenuation, build_tables
from .plan import Plan

_ITEMS_PER_COLUMN = 12  # in the ring, and in the marginal that gathers the roots (x, 1)


class Setup:
    """What every pass over a plan's rows needs, for moments up to `order`.

    Attributes
    ----------
    success, failure
        (p, q) and (p̄, q̄), as the kernels of `arithmetic` store them.
    """

    def __init__(self, plan: Plan, arithmetic: Arithmetic, order: int) -> None:
        self.job = plan.axes.job
        self.plan = plan
        self.arithmetic = arithmetic
        self.order = order
        p, p_bar = chances(plan.axes.links[X], arithmetic)
        q, q_bar = chances(plan.axes.links[Y], arithmetic)
        self.success = p, q
        self.failure = p_bar, q_bar

        # A table goes up to the longest segment, or to where its powers vanish. A fixed truncation
        # is not deepened for a rare event, so there no power is too small to be asked for.
        rates = plan.axes.rates
        reach = math.inf if self.job.truncation else max(plan.depth, plan.rows * min(rates))
        vanishing = arithmetic.negligible(reach)
        sizes = [plan.rows + 1, min(plan.rows, plan.columns) + 1]
        # With a perfect link and powers that never vanish, ∞/∞ is not less than anything.
        cut = [axis for axis in (X, Y) if vanishing / rates[axis] < sizes[axis] - 2]
        for axis in cut:
            sizes[axis] = int(vanishing / rates[axis]) + 2
        items = sum(sizes) * (order + 2) + _ITEMS_PER_COLUMN * plan.columns
        require_space(self.job, plan.rows, items * arithmetic.item_size)
        self.tables = build_tables(self.failure, sizes, order, arithmetic)
        for axis in cut:  # its last line stands for all longer segments
            self.tables.values[sizes[X] - 1 if axis == X else -1, POWER] = arithmetic.zero

        self._links = arithmetic.scalar(p), arithmetic.scalar(q)
        self._escape = plan.escape
        self._survivors = self.attenuation(X, plan.lump_rows)  # ρ

    def attenuation(self, axis: int, length: int) -> Any:
        """Return the probability of `length` failures, as a scalar."""
        return self.arithmetic.scalar(attenuation(self.tables, axis, length))

    def missing(self, escaped: Any, degree: int) -> Any:
        """Return T_degree of Theorem 2, for a pass from which the mass `escaped` has escaped."""
        return left_out(self._escape, *self._links, escaped + self._survivors, degree)
