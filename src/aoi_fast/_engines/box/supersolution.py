"""Bound a long-run mean by a supersolution on a box of states (Theorem 6)."""

import math
from fractions import Fraction

import numpy as np

from aoi_fast._base.errors import LimitError
from aoi_fast._base.jit import Array, compiled
from aoi_fast._base.memory import require_memory
from aoi_fast._base.progress import report
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.questions import Moment, Question, Share, State, Tail, degree
from aoi_fast._model.policies.named import NamedRule
from aoi_fast._model.slot import Links, links_of
from aoi_fast._numerics.anderson import Anderson
from aoi_fast._numerics.arithmetic import ROUNDING

from . import majorant

MAX_STATES = 10**8
_MAX_PASSES, _STALL = 600, 40


class Box:
    """The states in which no agent's index has reached a level."""

    def __init__(self, job: Job, rule: NamedRule, level: int) -> None:
        self.job, self._rule = job, rule
        agents = job.network.size
        self._caps = [max(rule.first_age(agent, level) - 1, agents) for agent in range(agents)]
        states = math.prod(self._caps)
        advice = "ask for fewer digits, or rely on the estimate in error_bound"
        if states > MAX_STATES:
            raise LimitError(
                f"this proof would need a box of {float(min(states, 10**300)):.1g} states, and "
                f"the limit is {MAX_STATES:.0g}; {advice}"
            )
        self._slow = slow = int(np.argmax(self._caps))
        shape = [1 if agent == slow else cap + 1 for agent, cap in enumerate(self._caps)]
        require_memory(states + 500 * math.prod(shape), job.memory, "this proof", advice)

        self._ages = np.indices(shape).reshape(agents, -1).T + 1
        self._ages = np.ascontiguousarray(self._ages, np.int32)
        self._inside: Array = np.all(self._ages <= self._caps, axis=1)
        strides = np.array([math.prod(shape[agent + 1 :]) for agent in range(agents)])
        strides[slow] = 0
        self._older = int(strides.sum())
        self._resets = (np.arange(len(self._ages)) + self._older)[:, None] - self._ages * strides
        self._served = np.empty((self._caps[slow], len(self._ages)), np.int8)
        lookup = rule.lookup(cap + 1 for cap in self._caps)
        for row in range(len(self._served), 0, -1):
            compiled(majorant.decide_slice)(lookup, self._ages, slow, row, self._served[row - 1])
        # The first slice is the unknown of the iteration; only its possible states ever count.
        self._unknown = np.flatnonzero(self._inside & rule.is_possible(list(self._ages.T)))
        self._pinned = int(self._ages[self._unknown].sum(axis=1).argmin())
        self._success, self._failure = links_of(job.network)
        self._heights = (self._ages / self._success).sum(axis=1) - 1 / self._success[slow]
        nothing = self._rewards(Tail(0, self._caps[0] + 1), 1)
        start = np.zeros(len(self._unknown))
        self._cycle = -self._backward(nothing, 1.0, (0.0, 0, 0.0), start)[0]  # its mean length

    def _wall_scale(self, power: int) -> float:
        """Return a C for which C·V^power drifts down by at least 2·V^power outside the box."""
        rule, p = self._rule, self.job.network.p
        agents = range(len(p))
        lowest = min(rule.index(agent, cap + 1) for agent, cap in enumerate(self._caps))
        least_served = min(rule.first_age(agent, lowest) for agent in agents)
        margin = 1 - power * sum(1 / link for link in p) / Fraction(least_served)
        assert margin > 0, "the level is chosen for this"
        spread = max(sum(rule.age_ratio(i, s) / float(p[i]) for i in agents) for s in agents)
        return 2.001 * spread / float(margin)

    def _rewards(self, question: Question, sign: int) -> tuple[Array, Array, Array]:
        """Write a question's summand as a product over the cell, the slice and the served agent."""
        agents = len(self._caps)
        factors, by_agent = [], np.full(agents, float(sign))
        for agent, cap in enumerate(self._caps):
            ages = range(1, cap + 2)
            match question:
                case Moment(orders):
                    factors.append([float(age ** orders[agent]) for age in ages])
                case State(state):
                    factors.append([float(age == state[agent]) for age in ages])
                case Tail(whose, limit):
                    factors.append([float(agent != whose or age > limit) for age in ages])
                case Share(whose):
                    factors.append([1.0] * len(ages))
                    by_agent[agent] *= agent == whose
        by_cell = np.ones(len(self._ages))
        for agent in set(range(agents)) - {self._slow}:
            by_cell *= np.array(factors[agent])[self._ages[:, agent] - 1]
        return by_cell, np.array(factors[self._slow]), by_agent

    def _backward(
        self, rewards: tuple[Array, ...], mean: float, wall: tuple[float, int, float], values: Array
    ) -> tuple[Array, float]:
        """Return the first slice after one cycle, and the largest excess over the wall."""
        scale, power, offset = wall
        walls = (scale * (self._heights + 1 / self._success[self._slow]) ** power + offset) * (
            1 + 1e-9
        )
        first = np.where(self._inside, 0.0, walls)
        first[self._unknown] = values
        slices = np.empty((2, len(first)))
        excess = compiled(majorant.majorise)(
            majorant.Cells(self._served, self._inside, self._older, self._resets, self._slow),
            *(Links(self._success, self._failure), rewards, mean),
            majorant.Wall(self._heights, 1 / self._success[self._slow], *wall),
            *((2 * len(self._caps) + 10) * ROUNDING, first, slices),
        )
        # The first slice is `values`, so that is what has to stay below the wall there.
        excess = max(excess, (values - walls[self._unknown] * (1 - 3e-9)).max())
        return slices[0, self._unknown], float(excess)

    def upper_bound(self, question: Question, sign: int, accuracy: float) -> Fraction:
        """Bound the mean of sign·g from above."""
        power = max(degree(question), 1)
        if power * math.log(self._heights.max() + len(self._served) / self._success.min()) > 600:
            raise LimitError("this moment's order is too high to prove in float64")
        rewards, scale = self._rewards(question, sign), self._wall_scale(power)
        lowest_wall = Fraction(min(self._caps) + 1) ** power
        values, mean, offset, factor = np.zeros(len(self._unknown)), 0.0, 0.0, 1
        anderson = Anderson(len(values) + 1, 16)
        weights = np.append(1 / (1 + self._heights[self._unknown]) ** (power + 1), 1.0)
        best, best_gap, improved = Fraction(10) ** 400, math.inf, 0
        for passes in range(_MAX_PASSES):
            if abs(mean) > factor * lowest_wall:  # the wall's drift has to outweigh the mean too
                factor = 2 * math.ceil(Fraction(abs(mean)) / lowest_wall)
                anderson.restart()
            image, excess = self._backward(rewards, mean, (factor * scale, power, offset), values)
            gap = max(float((image - values).max()), 0.0)
            if excess <= 0:
                best = min(best, Fraction(mean) + Fraction(gap) * Fraction(1001, 1000))
            # The slack lets large values settle above their own rounding noise.
            step = image + 64 * ROUNDING * np.abs(image) - values
            change = step[self._pinned] / self._cycle[self._pinned]
            # Cells that are too high matter too: they may hide a class with a lower mean.
            unsettled = max(gap, abs(change), -(step + 1e-13 * np.abs(values)).min())
            if unsettled <= accuracy * abs(mean):
                if excess <= 0:
                    return best
                offset = 2 * (offset + excess)
                anderson.restart()
            if unsettled < 0.9 * best_gap:
                best_gap, improved = unsettled, passes
            elif passes > improved + _STALL:
                break
            step = 0.9 * np.append(step - change * self._cycle, change)  # damped, against periods
            following = np.append(values, mean) + step
            anderson.step(following, step * weights)
            values, mean = following[:-1], float(following[-1])
            report("proving", min(math.log(min(unsettled, 0.5) + 1e-300) / math.log(accuracy), 1))
        return best
