"""Choose the axes and the truncation for a pass of the recursion.

The estimates here only steer the work. Each pass measures what it left out.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array
from aoi_fast._base.memory import require_memory
from aoi_fast._engines.protocol import Job
from aoi_fast._model.policies.rule import NEVER
from aoi_fast._numerics.arithmetic import decay_rate

from .tuning import BYTES_PER_COLUMN, MAX_CROSSING, SMALL_CROSSING

MAX_ROWS = 2 * 10**9  # the rounding bound relies on this, for SLACK to cover higher orders in u
MAX_ESTIMATED_ROWS = 2**54
_ADVICE = "ask for less: a looser tol, or a smaller truncation, age or order"


class Plan(NamedTuple):
    """The states that a pass follows.

    Attributes
    ----------
    slow
        The agent Y, whose age numbers the rows.
    depth
        The pass aims to leave out a mass of exp(-depth).
    rows, y_thresholds, crossing, lump_rows
        As in `delta.Region`.
    first_y_row
        y'(1), the first row in which Y is served at all.
    rates
        -log of the failure probabilities of X and Y.
    """

    slow: int
    depth: float
    rows: int
    y_thresholds: Array
    first_y_row: int
    crossing: int
    lump_rows: int
    rates: tuple[float, float]

    @property
    def columns(self) -> int:
        """The columns in which Y is served in some row."""
        return len(self.y_thresholds)

    def on_axes(self, pair: tuple[int, ...]) -> tuple[int, int]:
        """Reorder a pair by agent into one by axis, or back."""
        return pair[1 - self.slow], pair[self.slow]

    def axis(self, agent: int) -> int:
        return int(agent == self.slow)


def make_plan(job: Job, depth: float, rows: int | None = None) -> Plan:
    """Plan a pass that leaves out about exp(-depth), or that has a given number of rows."""
    rates = decay_rate(job.network.p[0]), decay_rate(job.network.p[1])
    rule = job.rule
    if (patient := rule.patient_agent()) is not None:
        return _oriented(job, patient, rates, depth, rows)
    far = min(math.ceil(depth / min(rates)) + 2, MAX_ROWS)
    slow = int(rule.threshold(0, far, far + 2) <= far + 1)
    plans, refusals = [], []
    for candidate in (slow, 1 - slow):
        try:
            plans.append(_oriented(job, candidate, rates, depth, rows))
        except LimitError as refusal:
            refusals.append(refusal)
        if plans and plans[0].crossing < SMALL_CROSSING:
            break
    if not plans:
        raise refusals[0]
    return min(plans, key=lambda plan: (plan.crossing + 1) * (plan.rows + plan.crossing))


def require_rows(rows: int) -> None:
    """Refuse a pass with too many rows."""
    if rows > MAX_ROWS:
        raise LimitError(
            f"this would need about {min(rows, 10**300):.2g} rows of the recursion, and the limit "
            f"is {MAX_ROWS:.0e}; {_ADVICE}"
        )


def require_space(job: Job, rows: int, needed: float) -> None:
    """Refuse a pass that is beyond the memory budget."""
    if needed > job.memory:
        require_memory(needed, job.memory, f"reaching row {rows:,}", _ADVICE)


def _oriented(
    job: Job, slow: int, by_agent: tuple[float, float], depth: float, rows: int | None
) -> Plan:
    rule, fast = job.rule, 1 - slow
    rates = by_agent[fast], by_agent[slow]
    first_y_row = rule.threshold(slow, 1, NEVER)
    if rows is None:
        rows = first_y_row + rows_after(job, slow, rates, depth, first_y_row)
    require_rows(rows)
    columns = rule.threshold(fast, rows, rows + MAX_CROSSING + 2) - 1
    require_space(job, rows, BYTES_PER_COLUMN * columns)
    y_thresholds = rule.thresholds(slow, columns, rows + 1)
    crossing, lump_rows = 0, rows
    if rule.patient_agent() != slow:
        below = np.arange(1, columns + 1) - y_thresholds  # how far below the diagonal Y is served
        # The lump has died out after these rows, so a later crossing may cut it off.
        crossing = int(below[y_thresholds <= depth / rates[0] + 1].max(initial=0))
        if crossing > MAX_CROSSING:
            raise LimitError(
                f"the curve runs more than {MAX_CROSSING} ages deep on both sides of the main "
                "diagonal, which is the limit; use a curve that crosses less, or simulate"
            )
        lump_rows = int(y_thresholds[below > crossing].min(initial=rows + 1)) - 1
    return Plan(slow, depth, rows, y_thresholds, first_y_row, crossing, lump_rows, rates)


def rows_after(
    job: Job, slow: int, rates: tuple[float, float], depth: float, first_y_row: int
) -> int:
    """Estimate the rows from how often Y is tried: m times, then X until it succeeds."""
    fast_rate, slow_rate = min(rates[0], depth), min(rates[1], depth)
    fast_wait = -1 / math.expm1(-fast_rate)
    rows = depth / min(fast_rate, slow_rate)
    while rows < MAX_ESTIMATED_ROWS:
        middle = first_y_row + int(rows) // 2
        tries = max(job.rule.threshold(1 - slow, middle, middle + 2) - 1, 1)
        needed = depth / min(fast_rate, slow_rate * tries / (tries + fast_wait))
        if needed <= 2 * rows:
            return math.ceil(max(needed, rows)) + 2
        rows *= 2
    return math.ceil(rows)


def require_time(seconds: float, limit: float, work: str) -> None:
    """Refuse a pass that would take too long."""
    if seconds > limit:
        taken = (
            f"{seconds / 60:.0f} minutes"
            if seconds < 7200
            else f"{min(seconds, 1e99) / 3600:.2g} hours"
        )
        raise LimitError(
            f"this would need about {taken} for {work}, and the limit is {limit / 60:.0f} minutes; "
            "ask for fewer digits or a smaller age, or rely on the float64 error_bound"
        )
