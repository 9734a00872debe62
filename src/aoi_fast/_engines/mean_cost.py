"""The mean costs of a solution, as floats with estimated errors."""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from aoi_fast._base.errors import UnstableError
from aoi_fast._base.jit import Array
from aoi_fast._model.costs.growth import Growth, OwnGrowth, checked_values
from aoi_fast._model.costs.scalar import DeadlineGrowth, PowerGrowth
from aoi_fast._model.functions import overflows
from aoi_fast._numerics.arithmetic import ROUNDING

from .questions import Question, Tail, power_of
from .shells import DEEPEST

_SETTLED = 1e-14
_QUICK_AGES = 20_000
_LOG_ROUNDINGS = 3  # of a mass's logarithm, a cost's, and their sum


class Valued(NamedTuple):
    """A mean cost, the mean of its absolute value, and its estimated absolute errors.

    More ages lower `error`, but not the `rounding` of the masses' logarithms.
    """

    value: float
    size: float
    error: float
    rounding: float = 0.0


def question_for(growth: Growth, agent: int, agents: int) -> Question | None:
    """Return the question whose answer is a cost's mean, if there is one."""
    if isinstance(growth, PowerGrowth) and growth.order.denominator == 1:
        return power_of(agent, agents, int(growth.order))
    return Tail(agent, growth.limit) if isinstance(growth, DeadlineGrowth) else None


def summed_cost(growth: Growth, log_masses: Array) -> Valued:
    """Sum a cost over a marginal. The error is what a geometric continuation would add."""
    count = int(np.flatnonzero(log_masses > -math.inf)[-1]) + 1
    with np.errstate(all="ignore"):
        if growth.is_known:
            terms = np.exp(log_masses[:count] + growth.log_values(count))
        else:
            values = checked_values(growth, np.arange(1.0, count + 1), "a cost")
            if values[-1] == math.inf:
                count = int(values.argmax())
                if not overflows(cast(OwnGrowth, growth).function, [count + 1.0]):
                    raise UnstableError(f"a cost is infinite at the age {count + 1}, which occurs")
            terms = np.sign(values[:count]) * np.exp(
                log_masses[:count] + np.log(np.abs(values[:count]))
            )
    sizes = np.abs(terms)
    value, size = float(terms.sum()), float(sizes.sum())
    if not size < math.inf or count == 0:
        return Valued(math.inf, math.inf, math.inf)
    has_ended = count < len(log_masses) and log_masses[count - 1] > -DEEPEST / 2 > log_masses[count]
    error = (0 if has_ended else _beyond(sizes)) + ROUNDING * size * math.log(count + 9)
    depths = np.abs(log_masses[:count], where=sizes > 0, out=np.zeros(count))
    return Valued(value, size, error, float(_LOG_ROUNDINGS * ROUNDING * depths @ sizes))


def _beyond(sizes: Array) -> float:
    """Extrapolate from two stretches short of the end, which a truncation may have lowered."""
    length = max(len(sizes) // 4, 1)
    early, late, last = (
        float(sizes[max(len(sizes) - k * length, 0) :][:length].sum()) for k in (3, 2, 1)
    )
    if late == last == 0:
        return 0.0
    if not late < early:
        return math.inf
    ratio = max(late / early, last / late if late else 1)
    return (
        max(late * ratio / (1 - ratio) - last, last * ratio / (1 - ratio))
        if ratio < 1
        else math.inf
    )


def cost_by_doubling(
    growth: Growth, log_marginal: Callable[[int], Array], size: int, most: int
) -> Valued:
    """Sum over ever more ages, for marginals whose far entries keep their relative accuracy."""
    # A function may start to grow late, so look as deep as is quick.
    least = 0 if growth.is_known else _QUICK_AGES
    most = max(most, least)
    while True:
        found = summed_cost(growth, logs := log_marginal(size))
        has_seen = logs[-1] < -DEEPEST / 2 or (found.size > 0 and size >= least)
        is_settled = has_seen and found.error <= _SETTLED * found.size
        if is_settled or size >= most or logs[-1] == -math.inf or found.size == math.inf:
            return found
        size = min(2 * size, most)


def log_rise(growth: Growth, count: int) -> float:
    """Return about the log of the factor by which a cost rises over so many ages."""
    if growth.is_known:
        logs = growth.log_values(count)
    else:
        with np.errstate(divide="ignore"):
            logs = np.log(np.abs(growth.values(np.arange(1.0, count + 1))))
    logs = logs[np.isfinite(logs)]
    return float(logs[-1] - logs[0]) if len(logs) else 0.0
