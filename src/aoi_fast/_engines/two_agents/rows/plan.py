"""Choose the axes and the truncation for a pass over the rows.

The estimates here only steer the work. Each pass measures what it left out.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.questions import Question, oldest_age
from aoi_fast._engines.two_agents import limits
from aoi_fast._engines.two_agents.axes import Axes, X
from aoi_fast._engines.two_agents.bounds import Escape

_MAX_CROSSING = 2000  # each crossing diagonal costs a pass, and a line of a dense matrix
_SMALL_CROSSING = 16  # with fewer, the other choice of axes is not worth trying


class Plan(NamedTuple):
    """The states that a pass follows.

    Attributes
    ----------
    depth
        The pass aims to leave out a mass of exp(−depth).
    rows, y_thresholds, crossing, lump_rows
        As in `ring.Region`.
    """

    axes: Axes
    depth: float
    rows: int
    y_thresholds: Array
    crossing: int
    lump_rows: int

    @property
    def columns(self) -> int:
        """The number of ages x at which Y is served in some row, x'(ŷ) − 1."""
        return len(self.y_thresholds)

    @property
    def escape(self) -> Escape:
        """Where this plan stops following paths, for Theorem 2."""
        if self.lump_rows < self.rows:  # the lump ends because Y is served on it in the next row
            tries = self.lump_rows + self.crossing + 2
        else:
            tries = max(self.columns, 1)
        delay = max(self.axes.y_threshold(1) - self.lump_rows - 1, 0)
        return Escape(self.rows, self.lump_rows, self.crossing, tries, delay)

    def give_up_on_zero(self, question: Question) -> None:
        """Raise if an event that has no mass in this plan should have shown up long ago."""
        oldest = max(oldest_age(question), 1)
        expected_row = oldest + self.axes.y_threshold(oldest, limits.MAX_ROWS)
        if expected_row > limits.MAX_ROWS:  # no pass gets there, so it is no use to wait for it
            expected_row = 0
        limits.give_up_on_zero(self.depth, self.rows, expected_row)


def make_plan(job: Job, depth: float, rows: int | None = None) -> Plan:
    """Plan a pass that leaves out about exp(−depth), or that has a given number of rows.

    Either agent can be Y. The work grows with the diagonals on which Y is served while it is the
    younger, so the choice with fewer of those is taken.
    """
    if (patient := job.rule.patient_agent()) is not None:
        return plan_on(Axes(job, patient), depth, rows)
    given = Axes(job, 1)
    swapped = Axes(job, 0)
    far = min(math.ceil(depth / min(given.rates)) + 2, limits.MAX_ROWS)
    is_patient_far_out = given.x_threshold(far, far + 2) <= far + 1
    plans: list[Plan] = []
    refusals = []
    for axes in (given, swapped) if is_patient_far_out else (swapped, given):
        try:
            plans.append(plan_on(axes, depth, rows))
        except LimitError as refusal:
            refusals.append(refusal)
        if plans and plans[0].crossing < _SMALL_CROSSING:
            break
    if not plans:
        raise refusals[0]
    return min(plans, key=lambda plan: (plan.crossing + 1) * (plan.rows + plan.crossing))


def plan_on(axes: Axes, depth: float, rows: int | None) -> Plan:
    """Plan a pass on given axes."""
    rows = rows or axes.rows_for(depth)
    limits.require_rows(rows)
    columns = axes.x_threshold(rows, rows + _MAX_CROSSING + 2) - 1
    limits.require_space(axes.job, rows, limits.BYTES_PER_COLUMN * columns)
    y_thresholds = axes.rule.thresholds(axes.slow, columns, rows + 1)
    if axes.rule.patient_agent() == axes.slow:
        return Plan(axes, depth, rows, y_thresholds, 0, rows)

    # [x − 1]: how far below the main diagonal Y is served in the column x
    below = np.arange(1, columns + 1) - y_thresholds
    # The lump dies out at X's rate. Where the curve crosses only later, the lump just ends.
    is_early = y_thresholds <= depth / axes.rates[X] + 1
    crossing = int(below[is_early].max(initial=0))
    if crossing > _MAX_CROSSING:
        raise LimitError(
            f"the curve runs more than {_MAX_CROSSING} ages deep on both sides of the main "
            "diagonal, which is the limit; use a curve that crosses less, or simulate"
        )
    lump_rows = int(y_thresholds[below > crossing].min(initial=rows + 1)) - 1
    return Plan(axes, depth, rows, y_thresholds, crossing, lump_rows)
