"""The caps of a box, from a formula for how long each agent waits."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from aoi_fast._base.threads import core_count
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.refining import tolerance_of
from aoi_fast._engines.states.lyapunov import first_served
from aoi_fast._engines.states.product.sizing import ProductSizing
from aoi_fast._engines.states.sizing import MAX_DEPTH, STALLED_STATES, Aim, Limits, Sizing, ages_of
from aoi_fast._engines.states.space import Budget
from aoi_fast._engines.states.summand import Summand
from aoi_fast._model.agent import FRESH
from aoi_fast._model.chain import Caps
from aoi_fast._numerics.arithmetic import FLOAT, SINGLE, decay_rate
from aoi_fast._numerics.search import first_true

from .lines import axis_order
from .space import BoxSpace

_LEAST_TRIED = 0.05  # the share of slots that the model gives an old agent under an unknown rule
_DRIFT_GROWTH = 3  # of each cap, at most, for the drift of a rule that may never get one
_WALKED_STATES = 10**7  # a larger box under a table is sized by a walk
_THREADED_STATES = 150_000  # below this, a second thread costs more than it gains
_SINGLE_TOL = 1e-7  # iterate in float32 from this tolerance on,
_SINGLE_SLICE = 200_000  # if a slice has so many states that memory is the bottleneck
_HISTORIES = 8, 4, 2  # of Anderson acceleration, as far as memory allows
_LINE_BYTES = 150  # its facts, and what it takes to find them


class BoxSizing(Sizing):
    """Makes boxes for three to eight plain links."""

    limits = Limits(
        scope="with three or more agents",
        states=2 * 10**10,
        age=4 * 10**6,
        digits=26,  # what pairs of floats leave
        retry_states=10**9,
        seconds_per_state=1e-8,
        states_per_second=5e7,
        advice_depth=1.0,
    )

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.insists_on_drift = job.rule.is_unbounded  # as larger caps are then sure to have it
        self._twins = job.rule.twins()
        self._walked: ProductSizing | None = None  # which then stands in for the formula

    def aim(self, summand: Summand, tol: float | None) -> Aim:
        most_if_stalled = STALLED_STATES if tol is None else math.inf
        if tol is None or tol == self.job.tol:  # a certificate may ask for more than a solution
            tol = tolerance_of(self.job)
        if self.job.rule.table is not None and self._walked is None:
            # In a table, two old rivals can hold an agent back, which the formula does not know.
            caps = self.likely_caps(self.depth_for(summand, tol))
            if self.state_count(caps) > _WALKED_STATES and self.budget(caps, tol):
                self._walked = ProductSizing(self.job)
                self._walked.measure_for(summand, tol)
        return Aim(tol, tol, tol, math.inf, most_if_stalled)

    def depth_for(self, summand: Summand, tol: float) -> float:
        """The boundary values add to −log tol, most of all in a small box.

        `likely_caps` overstates the losses of good links and of many agents. The coefficients are
        fitted to networks of three to seven agents.
        """
        if self._walked is not None:
            return self._walked.depth_for(summand, tol)
        network = self.job.network
        depth = max(-math.log(tol), 2.0)
        depth += 2.9 + 3 / depth - 2.3 * float(max(network.p)) - 0.34 * (network.size - 3)
        if not summand.least_ages:
            return depth + 2 * max((summand.order or 1) - 1, 0)

        def holds_the_ages(extra: int) -> bool:
            caps = self.likely_caps(extra)
            return all(age <= caps[agent].age for agent, age in summand.least_ages.items())

        return depth + first_true(holds_the_ages, 1, int(MAX_DEPTH))

    def likely_caps(self, depth: float) -> list[Caps]:
        if self._walked is not None:
            return self._walked.likely_caps(depth)
        return [Caps(age, FRESH) for age in self._likely_ages(depth)]

    def _likely_ages(self, depth: float) -> list[int]:
        """Return ages that the agents pass with a probability of about exp(−depth).

        While agent i has the age a, a rival j is served about once in p_j·T_ji(a) slots, where T
        is `first_served`. The other slots are i's, and it survives each by failing.
        """
        job = self.job
        count = job.network.size
        agents = range(count)
        p = [float(link) for link in job.network.p]
        rates = [min(decay_rate(link), depth) for link in job.network.p]
        least_tried = 0.0 if job.rule.is_unbounded else _LEAST_TRIED
        own = [int(depth / rate) + count for rate in rates]
        round_trip = sum(1 / link for link in p)
        reach = [int(1.5 * age + 3 * round_trip) for age in own]  # the ages that are looked at
        while True:
            if max(reach) > self.limits.age:
                return [max(pair) for pair in zip(own, reach, strict=True)]
            if math.prod(own) > self.limits.states * math.factorial(count):
                return own
            firsts = first_served(job, reach)
            depths = []  # [agent][age − 1]
            for i in agents:
                load = sum(1 / (p[j] * firsts[j, i]) for j in agents if j != i)
                depths.append(rates[i] * np.maximum(1 - load, least_tried).cumsum())
            own = [int(depths[i].searchsorted(depth)) + 1 for i in agents]
            if all(own[i] <= reach[i] for i in agents):
                break
            reach = [4 * reach[i] if own[i] > reach[i] else reach[i] for i in agents]
        caps = [max(age, count + 1) for age in own]
        for (j, i), first in firsts.items():
            # Agent j can also wait for an old rival, and then fail on its own. It ages no faster
            # than that rival does.
            usual_age = depths[j].searchsorted(1.0) + 1
            wait = np.minimum(first[: own[i]], usual_age + np.arange(own[i]))
            failures = (depth - depths[i][: own[i]]) / rates[j]
            caps[j] = max(caps[j], int((wait + failures).max()))
        return caps

    def room_for_drift(self, states: int) -> float:
        return states * _DRIFT_GROWTH**self.job.network.size

    def _line_count(self, ages: list[int]) -> int:
        """Estimate the lines with distinct ages, and with their twins in order."""
        between = axis_order(ages)[1:-1]
        distinct = math.prod(max(ages[agent] - k, 1) for k, agent in enumerate(between))
        sizes = (len(set(twins) & set(between)) for twins in self._twins)
        return distinct // math.prod(math.factorial(max(size - 1, 0)) for size in sizes) + 1

    def state_count(self, caps: list[Caps]) -> int:
        ages = ages_of(caps)
        return self._line_count(ages) * math.prod(sorted(ages)[-2:])

    def budgets(self, caps: list[Caps], tol: float) -> Iterator[tuple[Budget, int]]:
        states = self.state_count(caps)
        threads = 2 if states >= _THREADED_STATES and core_count() > 1 else 1
        is_large = states // max(ages_of(caps)) >= _SINGLE_SLICE
        ways = []
        if not is_large or tol < _SINGLE_TOL:
            ways.append(Budget(FLOAT, _HISTORIES[0], threads))
        leanest = SINGLE if is_large else FLOAT
        for history, count in itertools.product(_HISTORIES[1:], range(threads, 0, -1)):
            ways.append(Budget(leanest, history, count))
        return ((budget, self._bytes(ages_of(caps), budget)) for budget in ways)

    def _bytes(self, ages: list[int], budget: Budget) -> int:
        """Return about the peak memory of a bound, which is also enough for a distribution."""
        *between, width, _ = sorted(ages)
        places = math.prod(age + 1 for age in between)
        renewal_states = self._line_count(ages) * (width + 1)
        item = budget.arithmetic.item_size
        rings = places * (width + 1) * (8 + item)
        vectors = renewal_states * (16 + item * (2 * budget.history + 6))
        shared = renewal_states * (item + 10) + places * _LINE_BYTES
        return budget.threads * (rings + vectors) + shared

    def space(self, caps: list[Caps], budget: Budget) -> BoxSpace:
        self.claim(caps, budget)
        return BoxSpace(self.job, caps, budget)
