"""Enclose a mean cost with two agents: up to an age K by the rows, and beyond it by Theorem 9.

    E[c(a)] = E[c(min(a, K))] + R,    where    R = Σ_{r ≥ K} Δ(r)·P(a > r).

    docs/proofs-costs.md    here
    K                       age
    q, p                    the links of the agent and of its rival
    m                       tries
    v                       floor
    C, θ                    Geometric.size, Geometric.decay
    φ                       slower
    S_θ(K)                  Remainder.discounted
    u(k)                    waiting: P(a > k, and the rival is served)
    T, s                    first, slope: of the rival's threshold beyond K

Floats only choose K, θ and φ. Every condition that the proof puts on them is checked in intervals.
"""

import contextlib
import math
import operator
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from aoi_fast._engines.protocol import Job
from aoi_fast._engines.questions import Tail
from aoi_fast._engines.stability import waiting_rate
from aoi_fast._model.costs.growth import Growth
from aoi_fast._model.costs.summable import log_factor
from aoi_fast._model.policies.rule import NEVER
from aoi_fast._model.policies.whittle import WhittleRule
from aoi_fast._numerics.arithmetic import FLOAT_DEPTH, decay_rate
from aoi_fast._numerics.interval_arithmetic import IntervalArithmetic, log_ends, power

from .rows.intervals import enclosure, normalised
from .rows.measure import Measure
from .rows.window import marginal_parts

_SLOPE_PARTS = 1024  # a slope is rounded down to so many parts of 1, which keeps powers whole
_BACK_OFF = 1 / 1024  # of its spare rate, by which θ stays clear of the root that floats find
_MOST_TRIES = 10**15  # fewer tries are always safe to assume
_SLOPE_SLACK = 2  # the ages by which `Rule.least_slope` lets a threshold lag behind its slope
_TIES = 2  # far more than the rounding of two Whittle indices can move their ratio


class Geometric(NamedTuple):
    """The bound size·decay^j on the terms j = 0, 1, … of a sequence. Both are intervals."""

    size: Any
    decay: Any


class UnmetError(Exception):
    """A condition of a bound does not hold, or the intervals cannot show it."""


def _require_below(smaller: Any, larger: Any) -> None:
    if not smaller.b < larger.a:
        raise UnmetError


class Remainder:
    """Upper bounds on R, as the upper ends of intervals.

    `tail` encloses a tail of the infinite chain. No threshold is searched for beyond `oldest`.
    """

    def __init__(
        self, job: Job, tail: Callable[[Tail], Any], numbers: IntervalArithmetic, oldest: int
    ) -> None:
        self._rule = job.rule
        self._network = job.network
        self._tail = tail
        self._numbers = numbers
        self._oldest = oldest

    def least(self, agent: int, growth: Growth, age: int) -> Any:
        """Return the least of the bounds whose conditions hold, or None."""
        found = []
        for bound in (self.direct, self.by_slope, self.by_whittle_index):
            with contextlib.suppress(UnmetError):
                found.append(bound(agent, growth, age).b)
        return min(found, default=None)

    # The three bounds

    def direct(self, agent: int, growth: Growth, age: int) -> Any:
        """R ≤ C·S_θ(K), for a cost that grows more slowly than the weaker link's failures fall."""
        size, decay = self.geometric_tail(agent, age, _log_growth(growth))
        return size * self.discounted(growth, decay, age)

    def by_slope(self, agent: int, growth: Growth, age: int) -> Any:
        """R ≤ P(a > K)·S_q̄(K) + Σ_k u(k)·S_q̄(k + 1), where a rising threshold makes u fall."""
        if self._rule.last_threshold(agent) <= age + 1:  # it never waits again, so u is 0
            return self.while_failing(agent, growth, age)
        waiting = self.waiting(agent, age, _log_growth(growth))
        later = self.convolved(agent, growth, waiting, age + 1)
        return self.while_failing(agent, growth, age) + later

    def by_whittle_index(self, agent: int, growth: Growth, age: int) -> Any:
        """The same, where the last sum is at most the rival's mean index from T on, over w·q.

        That needs the index of this very cost and link, and a user may bring another network's.
        """
        network, rival = self._network, 1 - agent
        if not (isinstance(self._rule, WhittleRule) and self._rule.network == network):
            raise UnmetError
        scales = [weight * p for weight, p in zip(network.weights, network.p, strict=True)]
        index = self.mean_index(rival, self._rule.growths[rival], self._first_served(rival, age))
        waiting = self._numbers.exactly(_TIES * scales[rival] / scales[agent]) * index
        return self.while_failing(agent, growth, age) + waiting

    # Their terms

    def geometric_tail(self, agent: int, age: int, least_rate: float) -> Geometric:
        """Bound P(a > age + j) by Theorem 9, with −log θ above `least_rate`.

        That θ < 1 follows from the condition of `discounted`, through which every bound goes.
        """
        p, rival = self._network.p, 1 - agent
        tries = self._rule.threshold(rival, age + 1, min(age + 2, _MOST_TRIES)) - 1
        fastest = waiting_rate(p[agent], p[rival], tries)
        if fastest <= least_rate:
            raise UnmetError
        decay = self._decay(fastest - (fastest - least_rate) * _BACK_OFF)
        floor = (decay - self._failure(rival)) / self._numbers.exactly(p[rival])
        _require_below(power(self._failure(agent) / decay, tries), floor)
        return Geometric(self._tail(Tail(agent, age)) / floor, decay)

    def discounted(self, growth: Growth, decay: Any, age: int) -> Any:
        """Bound S_decay(age). Its formulas have no meaning unless decay·β < 1."""
        _require_below(decay * self._numbers.exactly(growth.factor[1]), self._numbers.one)
        return growth.discounted_bound(decay, age, self._numbers)

    def while_failing(self, agent: int, growth: Growth, age: int) -> Any:
        """Bound P(a > K)·S_q̄(K), which R would be if the agent were always served."""
        return self._tail(Tail(agent, age)) * self.discounted(growth, self._failure(agent), age)

    def convolved(self, agent: int, growth: Growth, terms: Geometric, age: int) -> Any:
        """Bound Σ_j C·φ^j·S_q̄(age + j) by C·S_φ(age)/(1 − q̄/φ), for the agent's link q."""
        size, slower = terms
        failure = self._failure(agent)
        _require_below(failure, slower)
        return size * self.discounted(growth, slower, age) / (1 - failure / slower)

    def waiting(self, agent: int, age: int, least_rate: float) -> Geometric:
        """Bound u(K + j) ≤ P(the rival's age ≥ T + s·j − 2) ≤ C·θ^(s·j − 2) by C/θ²·φ^j."""
        rival = 1 - agent
        slope = min(self._rule.least_slope(agent, age + 1), Fraction(NEVER))
        parts = math.floor(slope * _SLOPE_PARTS)
        if parts == 0:
            raise UnmetError
        slope = Fraction(parts, _SLOPE_PARTS)
        first = self._first_served(rival, age)
        size, decay = self.geometric_tail(rival, first - 1, least_rate / slope)
        fastest = min(self._rate(decay) * slope, decay_rate(self._network.p[agent]), FLOAT_DEPTH)
        slower = self._decay((fastest + least_rate) / 2)
        _require_below(power(decay, parts), power(slower, _SLOPE_PARTS))  # θ^s < φ
        return Geometric(size / power(decay, _SLOPE_SLACK), slower)

    def mean_index(self, agent: int, growth: Growth, first: int) -> Any:
        """Bound E[a·(c(a) + S_p̄(a))] over the ages a ≥ T. Times w·p that bounds a Whittle index."""
        if not growth.is_known:
            raise UnmetError
        masses = self.geometric_tail(agent, first - 1, _log_growth(growth))
        terms = self.times_age(masses, first, _log_growth(growth))
        costs = terms.size * self.discounted_costs(growth, terms.decay, first)
        return costs + self.convolved(agent, growth, terms, first)

    def times_age(self, masses: Geometric, first: int, least_rate: float) -> Geometric:
        """Bound (T + j)·C·θ^j by C·(T + θ/(φ − θ))·φ^j, as j·x^j ≤ x/(1 − x) for x = θ/φ."""
        size, decay = masses
        slower = self._decay((self._rate(decay) + least_rate) / 2)
        _require_below(decay, slower)
        return Geometric(size * (first + decay / (slower - decay)), slower)

    def discounted_costs(self, growth: Growth, decay: Any, first: int) -> Any:
        """Bound Σ_j φ^j·c(T + j), which is (c(T) + φ·S_φ(T))/(1 − φ)."""
        steps = self.discounted(growth, decay, first)
        return (growth.listed(first, self._numbers)[-1] + decay * steps) / (1 - decay)

    def _first_served(self, rival: int, age: int) -> int:
        """Return T, below which the rival is not served once the agent is older than `age`."""
        return self._rule.threshold(rival, age + 1, self._oldest)

    def _failure(self, agent: int) -> Any:
        return self._numbers.exactly(1 - self._network.p[agent])

    def _decay(self, rate: float) -> Any:
        """Return a number near exp(-rate), which keeps the digits of a small rate."""
        if rate > 1:
            return self._numbers.exactly(math.exp(-rate))
        return 1 + self._numbers.exactly(math.expm1(-rate))

    def _rate(self, decay: Any) -> float:
        return -self._numbers.log(decay)


def _log_growth(growth: Growth) -> float:
    return log_factor(growth.factor[1])


def cost_enclosure(measure: Measure, agent: int, growth: Growth, log_goal: float) -> Any:
    """Enclose E[c(a)], or return None. exp(log_goal) is the relative width to aim at."""
    numbers = cast(IntervalArithmetic, measure.setup.arithmetic)
    age = _last_age(measure, growth, log_goal)
    oldest = 2 * measure.plan.rows + age  # the rows say nothing of a rival's later ages
    remainder = Remainder(measure.setup.job, partial(enclosure, measure), numbers, oldest)
    rest = remainder.least(agent, growth, age)
    if rest is None:
        return None
    return capped_cost(measure, agent, growth, age) + numbers.between(numbers.zero, rest)


def capped_cost(measure: Measure, agent: int, growth: Growth, age: int) -> Any:
    """Enclose E[c(min(a, K))] by Theorem 2. The mass that the rows leave out costs c(K) at most."""
    numbers = cast(IntervalArithmetic, measure.setup.arithmetic)
    costs = growth.listed(age, numbers)
    parts = marginal_parts(measure, agent, age, numbers.one)
    young = sum(sum(map(operator.mul, part.tolist(), costs)) for part in parts)
    old = costs[-1] * measure.sum(Tail(agent, age))
    return normalised(measure, young + old, costs[-1] * measure.missing())


def _last_age(measure: Measure, growth: Growth, log_goal: float) -> int:
    """Choose K as high as it can be while c(K) times the mass left out stays within the goal."""
    logs = growth.log_values(measure.plan.rows)
    positive = logs[logs > -math.inf]
    if len(positive) == 0:
        return len(logs)
    log_missing = log_ends(measure.missing())[1] - log_ends(measure.mass)[0]
    return max(int(np.searchsorted(logs - positive[0], log_goal - log_missing)), 1)
