"""Choose the axes and the truncation for a run of the recursion.

The estimates here only steer the work. Each run measures what it left out.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._errors import LimitError
from ..._kernels.jit import Array
from ..._memory import require_memory
from ..._policies.base import NEVER
from ..arithmetic import decay_rate
from ..protocol import Job

MAX_ROWS = 2 * 10**9
MAX_CROSSING = 2000
_ADVICE = "ask for less: a looser tol, or a smaller truncation, age or order"


class Plan(NamedTuple):
    """The states that a run follows.

    Attributes
    ----------
    slow
        The agent Y, whose age numbers the rows.
    depth
        The run aims to leave out a mass of exp(-depth).
    rows
        The truncation ŷ.
    turns
        `turns[x - 1]` is the first row in which Y is served in column x, for all columns in use.
    first_turn
        The first row in which Y is served at all.
    crossing
        How many diagonals below the main one are followed singly.
    lump_rows
        Up to this row, X is served on all the diagonals below those.
    rates
        -log of the failure probabilities of X and Y.
    """

    slow: int
    depth: float
    rows: int
    turns: Array
    first_turn: int
    crossing: int
    lump_rows: int
    rates: tuple[float, float]

    def on_axes(self, pair: tuple[int, ...]) -> tuple[int, int]:
        """Reorder a pair by agent into one by axis, or back."""
        return pair[1 - self.slow], pair[self.slow]

    def axis(self, agent: int) -> int:
        return int(agent == self.slow)


def make_plan(job: Job, depth: float, rows: int | None = None) -> Plan:
    """Plan a run that leaves out about exp(-depth), or that has a given number of rows."""
    rates = decay_rate(job.network.p[0]), decay_rate(job.network.p[1])
    policy = job.policy
    if policy._patient_agent is not None:
        return _oriented(job, policy._patient_agent, rates, depth, rows)
    far = min(math.ceil(depth / min(rates)) + 2, MAX_ROWS)
    slow = int(policy._threshold(0, far, far + 2) <= far + 1)
    plans, refusals = [], []
    for candidate in (slow, 1 - slow):
        try:
            plans.append(_oriented(job, candidate, rates, depth, rows))
        except LimitError as refusal:
            refusals.append(refusal)
        if plans and plans[0].crossing < 16:
            break
    if not plans:
        raise refusals[0]
    return min(plans, key=lambda plan: (plan.crossing + 1) * (plan.rows + plan.crossing))


def require_rows(rows: int) -> None:
    """Refuse a run with too many rows."""
    if rows > MAX_ROWS:
        raise LimitError(
            f"this would need about {min(rows, 10**300):.2g} rows of the recursion, and the limit "
            f"is {MAX_ROWS:.0e}; {_ADVICE}"
        )


def require_space(job: Job, rows: int, needed: float) -> None:
    """Refuse a run that is beyond the memory budget."""
    if needed > job.memory:
        require_memory(needed, job.memory, f"reaching row {rows:,}", _ADVICE)


def _oriented(
    job: Job, slow: int, by_agent: tuple[float, float], depth: float, rows: int | None
) -> Plan:
    policy, fast = job.policy, 1 - slow
    rates = by_agent[fast], by_agent[slow]
    first_turn = policy._threshold(slow, 1, NEVER)
    if rows is None:
        rows = first_turn + _rows_after_first_turn(job, slow, rates, depth, first_turn)
    require_rows(rows)
    columns = policy._threshold(fast, rows, rows + MAX_CROSSING + 2) - 1
    require_space(job, rows, 100 * columns)
    turns = policy._thresholds(slow, columns, rows + 1)
    crossing, lump_rows = 0, rows
    if policy._patient_agent != slow:
        below = np.arange(1, columns + 1) - turns  # how far below the diagonal Y is served
        # The lump has died out after these rows, so a later crossing may cut it off.
        crossing = int(below[turns <= depth / rates[0] + 1].max(initial=0))
        if crossing > MAX_CROSSING:
            raise LimitError(
                f"the curve runs more than {MAX_CROSSING} ages deep on both sides of the main "
                "diagonal, which is the limit; use a curve that crosses less, or simulate"
            )
        lump_rows = int(turns[below > crossing].min(initial=rows + 1)) - 1
    return Plan(slow, depth, rows, turns, first_turn, crossing, lump_rows, rates)


def _rows_after_first_turn(
    job: Job, slow: int, rates: tuple[float, float], depth: float, first_turn: int
) -> int:
    """Estimate the rows from how often Y is tried: m times, then X until it succeeds."""
    fast_rate, slow_rate = min(rates[0], depth), min(rates[1], depth)
    fast_wait = -1 / math.expm1(-fast_rate)
    rows = depth / min(fast_rate, slow_rate)
    while rows < MAX_ROWS:
        middle = first_turn + int(rows) // 2
        tries = max(job.policy._threshold(1 - slow, middle, middle + 2) - 1, 1)
        needed = depth / min(fast_rate, slow_rate * tries / (tries + fast_wait))
        if needed <= 2 * rows:
            return math.ceil(max(needed, rows)) + 2
        rows *= 2
    return math.ceil(rows)
