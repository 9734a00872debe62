"""Random walks from the known schedules, which measure the error of a rough solution.

The long run is a mixture of what becomes of each schedule, and so lies among the walks' averages.
That holds however rarely the chain changes its schedule.
"""

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._base.progress import report
from aoi_fast._engines.levels import Batch
from aoi_fast._engines.protocol import Job
from aoi_fast._model.policies.lookup import BEYOND, Lookup, choose
from aoi_fast._model.slot import NO_CAP, NOBODY, links_of, step

from .distribution import ListedDistribution

_WALKS, _STEPS = 16, 10**6
_TRIAL_STEPS, _MOST_TRIALS = 3000, 2000
_KEPT_STATES = 10_000  # of a walk, for joint questions
_AGE_ROOM = 8  # times the oldest known age
UNSEEN = 1 / (_WALKS * _STEPS)  # about the flow that no walk takes


class Walk(ListedDistribution):
    """The frequencies in one walk."""

    def __init__(self, counts: Array, shares: Array, states: Array) -> None:
        super().__init__(counts, shares, 0.0)
        self.states, self.visits = states, np.full(len(states), self.time / len(states))

    def lost_ages(self) -> Batch:
        return Batch(list(self.states[:0].T), np.empty(0))


def walks_from(job: Job, starts: Array, oldest: int) -> list[Walk]:
    """Try all starts briefly, and follow those that stay cheapest and dearest; none if too old."""
    random, agents, limit = np.random.default_rng(0), job.network.size, _AGE_ROOM * oldest
    lookup, success = job.rule.lookup([limit] * agents), links_of(job.network).success

    def walk(state: Array, steps: int, kept: int) -> Walk:
        counts, shares, states = (
            np.zeros((agents, limit)),
            np.zeros(agents),
            np.empty((kept, agents), np.int32),
        )
        times = np.sort(random.choice(steps, kept, replace=False))
        if not compiled(_walk)(
            state, lookup, success, random.random(steps), times, counts, shares, states
        ):
            raise OverflowError
        return Walk(counts, shares, states)

    states = random.permutation(starts)[:_MOST_TRIALS]
    states = np.tile(states, (-(-_WALKS // len(states)), 1))
    try:
        costs = [
            walk(state, _TRIAL_STEPS, 1).means @ np.array(job.network.weights, float)
            for state in states
        ]
        order, found = np.argsort(costs), []
        for state in states[np.roll(order, _WALKS // 2)[:_WALKS]]:
            found.append(walk(state, _STEPS, _KEPT_STATES))
            report("checking by random walks", len(found) / _WALKS)
    except OverflowError:
        return []
    return found


@kernel
def _walk(
    state: Array,
    lookup: Lookup,
    success: Array,
    coins: Array,
    times: Array,
    counts: Array,
    shares: Array,
    kept: Array,
) -> bool:
    """Move a state on in place, and keep it at the given times. False if an age passes `counts`."""
    stored = 0
    for time in range(len(coins)):
        served = choose(state, lookup)
        for agent in range(len(state)):
            if served == BEYOND or state[agent] > counts.shape[1]:
                return False
            counts[agent, state[agent] - 1] += 1
        shares[served] += 1
        if stored < len(times) and times[stored] == time:
            for agent in range(len(state)):
                kept[stored, agent] = state[agent]
            stored += 1
        step(state, served if coins[time] < success[served] else NOBODY, NO_CAP, state)
    return True
