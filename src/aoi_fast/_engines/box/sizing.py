"""Choose a box for an accuracy, and refuse it before it is allocated if it is too large.

The model here only steers the work. Each bound measures what its box leaves out.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._base.memory import size_text
from aoi_fast._base.threads import core_count
from aoi_fast._engines.protocol import Job
from aoi_fast._model.policies.lookup import Lookup, rank_keys
from aoi_fast._model.policies.rule import NEVER
from aoi_fast._numerics.arithmetic import FLOAT, SINGLE, Arithmetic, decay_rate

from .geometry import axis_order
from .tuning import (
    CALM_LOAD,
    HISTORIES,
    LEAST_TRIED,
    LOAD_STEP,
    LOAD_STEPS,
    MAX_AGE,
    MAX_STATES,
    SINGLE_CELLS,
    SINGLE_TOL,
    THREADED_STATES,
)

_LINE_BYTES = 150  # its facts, and what it takes to find them


class Budget(NamedTuple):
    """How to iterate on a box within the memory."""

    arithmetic: Arithmetic
    history: int
    threads: int


class Drift(NamedTuple):
    """Outside a box, agent j is served only from the age A_j on. `load` is σ = Σ 1/(p_j·A_j)."""

    ages: list[int]
    load: float


def first_served(lookup: Lookup, reach: Sequence[int]) -> dict[tuple[int, int], Array]:
    """Map (j, i) to the least ages at which j is served, while i is at least 1 … reach[i] old."""
    pairs = list(itertools.permutations(range(len(reach)), 2))
    if not len(lookup.decisions):
        keys = rank_keys(lookup)
        return {(j, i): keys[j].searchsorted(keys[i][: reach[i]]) + 1 for j, i in pairs}
    found, table = {}, lookup.decisions.reshape(lookup.limits)
    for j in range(table.ndim):
        served = table == j
        firsts = np.where(served.any(j, keepdims=True), served.argmax(j, keepdims=True) + 1, NEVER)
        for i in set(range(table.ndim)) - {j}:
            by_age = firsts.min(tuple(set(range(table.ndim)) - {i}))
            later = np.minimum.accumulate(by_age[::-1])[::-1]
            found[j, i] = later.take(np.arange(reach[i]), mode="clip")
    return found


def drift_of(job: Job, caps: Sequence[int]) -> Drift:
    """Return the drift outside a box, where some age is past its cap."""
    ages = [cap + 1 for cap in caps]
    for (j, _), firsts in first_served(job.rule.lookup(ages), list(ages)).items():
        ages[j] = min(ages[j], int(firsts[-1]))
    return drift_from(job, ages)


def drift_from(job: Job, ages: list[int]) -> Drift:
    load = math.fsum(1 / (float(p) * age) for p, age in zip(job.network.p, ages, strict=True))
    return Drift(ages, load)


def likely_caps(job: Job, depth: float) -> list[int]:
    """Return ages that the agents pass with a probability of about exp(-depth).

    While agent i has the age a, a rival j is served about once in p_j·T_ji(a) slots, where T is
    `first_served`. The other slots are i's, and it survives each by failing.
    """
    p = [float(link) for link in job.network.p]
    agents, round_trip = range(len(p)), sum(1 / link for link in p)
    rates = [min(decay_rate(link), depth) for link in job.network.p]
    least_tried = 0.0 if job.rule.is_unbounded else LEAST_TRIED
    own = [int(depth / rate) + len(p) for rate in rates]
    reach = [int(1.5 * age + 3 * round_trip) for age in own]
    while max(reach) <= MAX_AGE and math.prod(own) <= MAX_STATES * math.factorial(len(p)):
        firsts = first_served(job.rule.lookup(reach), reach)
        loads = [sum(1 / (p[j] * firsts[j, i]) for j in agents if j != i) for i in agents]
        depths = [rates[i] * np.maximum(1 - loads[i], least_tried).cumsum() for i in agents]
        own = [int(depths[i].searchsorted(depth)) + 1 for i in agents]
        if all(own[i] <= reach[i] for i in agents):
            break
        reach = [size * (4 if age > size else 1) for age, size in zip(own, reach, strict=True)]
    else:
        return [max(age, size * (size > MAX_AGE)) for age, size in zip(own, reach, strict=True)]
    caps = [max(age, len(p) + 1) for age in own]
    for (j, i), first in firsts.items():
        # Agent j can also wait for an old rival, and then fail on its own.
        wait = np.minimum(first[: own[i]], np.arange(own[i]) + depths[j].searchsorted(1.0) + 1)
        caps[j] = max(caps[j], int((wait + (depth - depths[i][: own[i]]) / rates[j]).max()))
    return caps


def plan_box(job: Job, depth: float) -> tuple[list[int], Drift | None]:
    """Return caps for a depth, and their drift if that leads back into the box."""
    caps = likely = likely_caps(job, depth)
    for _ in range(LOAD_STEPS * (1 + job.rule.is_unbounded)):
        if not _is_small(job, caps):
            break
        drift = drift_of(job, caps)
        if drift.load <= CALM_LOAD:
            return caps, drift
        caps = [math.ceil(LOAD_STEP * cap) for cap in caps]
    return caps if job.rule.is_unbounded else likely, None


def _line_count(job: Job, caps: Sequence[int]) -> int:
    """Estimate the lines with distinct ages, and with their twins in order."""
    between = axis_order(caps)[1:-1]
    distinct = math.prod(max(caps[agent] - k, 1) for k, agent in enumerate(between))
    sizes = (len(set(twins) & set(between)) for twins in job.rule.twins())
    return distinct // math.prod(math.factorial(max(size - 1, 0)) for size in sizes) + 1


def state_count(job: Job, caps: Sequence[int]) -> int:
    return _line_count(job, caps) * math.prod(sorted(caps)[-2:])


def _is_small(job: Job, caps: Sequence[int]) -> bool:
    return max(caps) <= MAX_AGE and state_count(job, caps) <= MAX_STATES


def bytes_needed(job: Job, caps: Sequence[int], budget: Budget) -> int:
    """Return about the peak memory of a bound, which is also enough for a distribution."""
    *between, own, _ = sorted(caps)
    places = math.prod(cap + 1 for cap in between)
    cells, item = _line_count(job, caps) * (own + 1), budget.arithmetic.item_size
    each_side = places * (own + 1) * (8 + item) + cells * (16 + item * (2 * budget.history + 6))
    return budget.threads * each_side + cells * (item + 2) + places * _LINE_BYTES


def _budgets(job: Job, caps: Sequence[int], tol: float) -> Iterator[Budget]:
    """Yield ways to iterate, the quickest first."""
    states = state_count(job, caps)
    threads = 2 if states >= THREADED_STATES and core_count() > 1 else 1
    is_large = states // max(caps) >= SINGLE_CELLS
    arithmetics = [FLOAT] * (not is_large or tol < SINGLE_TOL) + [SINGLE] * is_large
    for arithmetic in arithmetics:
        yield Budget(arithmetic, HISTORIES[arithmetic is SINGLE], threads)
    for history, count in itertools.product(HISTORIES[1:], range(threads, 0, -1)):
        yield Budget(arithmetics[-1], history, count)


def budget_for(job: Job, caps: Sequence[int], tol: float) -> Budget | None:
    """Return the quickest way to iterate that fits, or None if the box is too large."""
    if not _is_small(job, caps):
        return None
    fitting = (b for b in _budgets(job, caps, tol) if bytes_needed(job, caps, b) <= job.memory)
    return next(fitting, None)


def too_large(job: Job, caps: Sequence[int], tol: float) -> str:
    """Say what a box that has no budget would need."""
    if not _is_small(job, caps):
        states = float(min(state_count(job, caps), 10**300))
        if states <= MAX_STATES:
            return f"ages beyond the limit of {MAX_AGE:.0g}"
        return f"a box of {states:.1g} or more states, and the limit is {MAX_STATES:.0g}"
    *_, leanest = _budgets(job, caps, tol)
    return (
        f"roughly {size_text(bytes_needed(job, caps, leanest))} of memory, and the budget is "
        f"{size_text(job.memory)} (memory=, --memory)"
    )


def depth_for(job: Job, tol: float) -> float:
    """Return the depth at which the bound on the mean should just meet a tolerance.

    The wall adds to it, most of all in a small box. The model overstates the losses of good links
    and of many agents. The coefficients are fitted to networks of three to seven agents.
    """
    depth, best = max(-math.log(tol), 2.0), float(max(job.network.p))
    return depth + 2.9 + 3 / depth - 2.3 * best - 0.27 * (job.network.size - 3)
