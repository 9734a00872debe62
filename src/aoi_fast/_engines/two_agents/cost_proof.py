"""Enclose a mean cost with two agents: up to an age K by the rows, then by Theorem 12."""

import math
import operator
from fractions import Fraction
from typing import Any, cast

import numpy as np

from aoi_fast._engines.protocol import Job
from aoi_fast._engines.questions import Tail
from aoi_fast._engines.stability import waiting_rate
from aoi_fast._model.costs.growth import Growth
from aoi_fast._model.costs.summable import log_factor
from aoi_fast._model.policies.rule import NEVER
from aoi_fast._model.policies.whittle import WhittleRule
from aoi_fast._numerics.arithmetic import decay_rate
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, log_ends, power

from .measure import Measure, enclosure, normalised
from .window import marginal_parts

_SLOPE_STEPS = 1024  # a slope is rounded down to so many parts of 1
_FASTEST = 50.0  # of a rate that is used, so that perfect links have a θ above 0
_LONGEST_WAIT = 10**15
_TIES = 2  # far more than the rounding of two Whittle indices can move their ratio


class _Remainder:
    """Bounds on Σ Δ(r)·P(a > r) over r ≥ K, which are None where their conditions fail."""

    def __init__(self, job: Job, measure: Measure, numbers: IntervalArithmetic) -> None:
        self._job, self._measure, self._numbers = job, measure, numbers

    def _decay(self, rate: float) -> Any:
        """Return a number near exp(-rate), exactly."""
        rate = min(rate, _FASTEST)
        return (
            self._numbers.exactly(math.exp(-rate))
            if rate > 1
            else 1 + self._numbers.exactly(math.expm1(-rate))
        )

    def _tail(self, agent: int, age: int) -> Any:
        return enclosure(self._measure, Tail(agent, age))

    def geometric(self, agent: int, age: int, least_rate: float) -> tuple[Any, Any, float] | None:
        """Return C and θ with P(a > age + j) ≤ C·θ^j, and −log θ, which is above `least_rate`."""
        numbers, (q, p) = self._numbers, (self._job.network.p[k] for k in (agent, 1 - agent))
        wait = self._job.rule.threshold(1 - agent, age + 1, min(age + 2, _LONGEST_WAIT)) - 1
        fastest = min(waiting_rate(q, p, wait), _FASTEST)
        if fastest <= least_rate:
            return None
        decay = self._decay(rate := fastest - (fastest - least_rate) / _SLOPE_STEPS)
        least = (decay - numbers.exactly(1 - p)) / numbers.exactly(p)
        if not (
            least.a > 0 and decay.b < 1 and power(numbers.exactly(1 - q) / decay, wait).b <= least.a
        ):
            return None
        return self._tail(agent, age) / least, decay, rate

    def direct(self, agent: int, growth: Growth, age: int) -> Any:
        """For an agent whose cost grows more slowly than the weaker link's failures fall."""
        found = self.geometric(agent, age, log_factor(growth.factor[1]))
        return found and found[0] * growth.discounted_bound(found[1], age, self._numbers)

    def by_rival(self, agent: int, growth: Growth, age: int) -> Any:
        """For an agent that is old only while it fails, or while its rival is older still."""
        job, numbers, rival = self._job, self._numbers, 1 - agent
        p, grows = job.network.p[agent], log_factor(growth.factor[1])
        failure = numbers.exactly(1 - p)
        own = self._tail(agent, age) * growth.discounted_bound(failure, age, numbers)
        first = job.rule.threshold(rival, age + 1, self._measure.plan.rows * 2 + age)
        if job.rule.last_threshold(agent) <= age + 1:
            return own
        waiting = self._under_whittle(agent, first) if isinstance(job.rule, WhittleRule) else None
        slope = math.floor(
            min(job.rule.least_slope(agent, age + 1), Fraction(NEVER)) * _SLOPE_STEPS
        )
        if slope and (found := self.geometric(rival, first - 1, grows * _SLOPE_STEPS / slope)):
            size, decay, rate = found
            slower = self._decay(
                (min(rate * slope / _SLOPE_STEPS, decay_rate(p), _FASTEST) + grows) / 2
            )
            if power(decay, slope).b <= power(slower, _SLOPE_STEPS).a and failure.b < slower.a:
                sums = growth.discounted_bound(slower, age + 1, numbers) / (1 - failure / slower)
                waiting = size / (decay * decay) * sums
        return None if waiting is None else own + waiting

    def _under_whittle(self, agent: int, first: int) -> Any:
        """The rival is served only while its index is the larger, and that has a finite mean."""
        network, numbers, rival = self._job.network, self._numbers, 1 - agent
        growth = cast(WhittleRule, self._job.rule).growths[rival]
        grows, p, w = log_factor(growth.factor[1]), network.p, network.weights
        if not growth.is_known or not (found := self.geometric(rival, first - 1, grows)):
            return None
        size, decay, rate = found
        slower, failure = self._decay((rate + grows) / 2), numbers.exactly(1 - p[rival])
        later = growth.discounted_bound(slower, first, numbers)
        costs = (growth.listed(first, numbers)[-1] + slower * later) / (1 - slower)
        ages = first + decay / (slower - decay)  # at least (first + j)·(θ/φ)^j
        scale = numbers.exactly(_TIES * w[rival] * p[rival] / (w[agent] * p[agent]))
        return scale * size * ages * (costs + later / (1 - failure / slower))


def cost_enclosure(measure: Measure, agent: int, growth: Growth, log_goal: float) -> Any:
    """Enclose E[c(a)], or return None. exp(log_goal) is the relative width to aim at."""
    job, numbers, plan = (
        measure.setup.job,
        cast(IntervalArithmetic, measure.setup.arithmetic),
        measure.plan,
    )
    missing, logs = measure.missing(), growth.log_values(plan.rows)
    with np.errstate(invalid="ignore"):  # a cost may be 0 throughout
        rise = logs - logs[min(int(np.searchsorted(logs, -math.inf, "right")), len(logs) - 1)]
    # What the rows leave out may be at any age, so the cost stops rising where that would matter.
    allowed = log_goal - (log_ends(missing)[1] - log_ends(measure.mass)[0])
    age = max(int(np.searchsorted(np.nan_to_num(rise, nan=-math.inf), allowed)), 1)
    costs = growth.listed(age, numbers)
    parts = marginal_parts(measure, agent, age, numbers.one)
    known = sum(sum(map(operator.mul, part.tolist(), costs)) for part in parts)
    known += costs[-1] * measure.sum(Tail(agent, age))
    capped = normalised(measure, known, costs[-1] * missing)
    bounds = _Remainder(job, measure, numbers)
    found = [bound(agent, growth, age) for bound in (bounds.direct, bounds.by_rival)]
    rests = [rest.b for rest in found if rest is not None]
    return capped + numbers.between(numbers.zero, min(rests)) if rests else None
