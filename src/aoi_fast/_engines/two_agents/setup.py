"""A plan's numbers in one arithmetic: the two setup, and their tables of attenuation."""

import math
from typing import Any

from aoi_fast._engines.protocol import Job
from aoi_fast._numerics.arithmetic import Arithmetic

from .attenuation import POWER, X, Y, attenuation, build_tables
from .plan import Plan, require_space

_ITEMS_PER_COLUMN = 12  # in the ring, and in the marginal that gathers the roots (x, 1)


class Setup:
    """What every pass over a plan's rows needs, for moments up to `order`."""

    def __init__(self, job: Job, plan: Plan, arithmetic: Arithmetic, order: int) -> None:
        self.job, self.plan, self.arithmetic, self.order = job, plan, arithmetic, order
        ratios = [job.network.p[agent].as_integer_ratio() for agent in plan.on_axes((0, 1))]
        self.success = [arithmetic.ratio(top, bottom) for top, bottom in ratios]
        self.failure = [arithmetic.ratio(bottom - top, bottom) for top, bottom in ratios]
        longest = plan.rows, min(plan.rows, plan.columns)
        sizes = self._table_sizes(longest)
        items = sum(sizes) * (order + 2) + _ITEMS_PER_COLUMN * plan.columns
        require_space(job, plan.rows, items * arithmetic.item_size)
        self.tables = build_tables(self.failure, sizes, order, arithmetic)
        for agent, last in ((X, sizes[X] - 1), (Y, -1)):
            if sizes[agent] <= longest[agent]:  # the table ends where powers vanish
                self.tables.values[last, POWER] = arithmetic.zero

    def _table_sizes(self, longest: tuple[int, int]) -> tuple[int, int]:
        """Return each table's lines: up to the longest segment, or to where powers vanish."""
        plan = self.plan
        # A fixed truncation is not deepened for a rare event, so no power is too small to ask for.
        reach = math.inf if self.job.truncation else max(plan.depth, plan.rows * min(plan.rates))
        depth = self.arithmetic.negligible(reach)
        if depth == math.inf:
            return longest[X] + 1, longest[Y] + 1
        return (
            min(longest[X], int(depth / plan.rates[X]) + 1) + 1,
            min(longest[Y], int(depth / plan.rates[Y]) + 1) + 1,
        )

    def attenuation(self, agent: int, length: int) -> Any:
        """Return the probability of `length` failures, as a scalar."""
        return self.arithmetic.scalar(attenuation(self.tables, agent, length))
