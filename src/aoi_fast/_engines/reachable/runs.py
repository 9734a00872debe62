"""Simulated runs from spread starts, whose range is a confidence interval.

For any number of slots, the long-run mean is a mixture of the means over so many slots from each
state, because πP = π. So it lies within the range of these, however slowly the chain mixes. The
runs sample that range: one more run from a random start would be the farthest from their common
mean with a chance of 1/129. The assumption is that the states in which the long run stays are not
more unusual than that. If the runs do mix, each is about as likely above the truth as below it,
and the interval is far safer than its level.

`simulate` divides the scatter of its runs by the root of their number. That is only right if they
mix, which is just what is in doubt here.
"""

import math
from collections.abc import Iterator

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._base.memory import claim_memory
from aoi_fast._base.progress import report
from aoi_fast._engines.coverage import UNCOVERED
from aoi_fast._engines.orbits import Residual
from aoi_fast._engines.protocol import Job
from aoi_fast._engines.refining import tolerance_of
from aoi_fast._model.policies.decider import agent_with
from aoi_fast._numerics.operations import unsigned

from .dynamics import MANY_AGENTS, Dynamics, decide, dynamics_of, is_periodic, spread_starts
from .mixture import Attempt, Listed, Parts, hull_of, total_on

_RUNS = 128  # at least 100, for a level of 99 %
_FROM_ONES = 8  # of them begin at (1, …, 1), where luck may choose among closed classes
_WARM_UP = 1 << 14  # slots
_LENGTHS = 1 << 16, 1 << 18, 1 << 20  # of a run, in each attempt
_KEPT = 1 << 13  # states of a run, for questions about several agents
_UNSEEN = 4.6  # −log(1 %): what is expected so often in all runs is hardly missed
_OLDEST = 1 << 12  # an agent that waits longer has too few cycles in a run
_SLOTS_PER_SECOND = 3e7
_FINEST_TOL = 1e-3  # about the noise of the longest runs
_LUCK = 1.2  # by so much the range of longer runs may be below its prediction
_MOST_AGENTS = 50  # more would take minutes
SECONDS = [_RUNS * length / _SLOTS_PER_SECOND for length in _LENGTHS]


def _bytes(job: Job) -> int:
    """Return the memory of the kept states."""
    return len(_LENGTHS) * _RUNS * _KEPT * (4 * job.network.size + 16)


def can_simulate(job: Job) -> bool:
    """Say whether runs may reach the tolerance, where the chain is likely to be too large."""
    agents = job.network.size
    is_wanted = MANY_AGENTS <= agents <= _MOST_AGENTS and tolerance_of(job) >= _FINEST_TOL
    return (
        is_wanted and job.truncation is None and not is_periodic(job) and _bytes(job) <= job.memory
    )


def simulated(job: Job) -> Iterator[Attempt]:
    """Yield ever longer runs. Each goes on where it stopped, so the earlier ones warm it up."""
    agents = job.network.size
    claim_memory(_bytes(job))
    random = np.random.default_rng(0)
    dynamics = dynamics_of(job)
    states = spread_starts(job, _RUNS)
    states[:_FROM_ONES] = 1
    for length in (_WARM_UP, *_LENGTHS):
        counts = np.zeros((_RUNS, 2, dynamics.coverage.ages.max() + 1, agents), np.int32)
        kept = np.empty((_RUNS, _KEPT, agents), np.int32)
        stride = length // _KEPT
        for run in range(_RUNS):
            coins = random.random(length)
            # At even distances, the kept states could all be in one phase of an orbit.
            times = np.arange(0, length, stride) + random.integers(stride, size=_KEPT)
            dynamics.ages[:] = states[run]
            while not compiled(_run)(dynamics, coins, times, *counts[run], kept[run]):
                if dynamics.ages.max() > _OLDEST:
                    return
                dynamics = dynamics_of(job, dynamics)  # and then repeat the run
                dynamics.ages[:] = states[run]
                counts[run] = 0
                more = dynamics.coverage.ages.max() + 1 - counts.shape[2]
                counts = np.pad(counts, [(0, 0), (0, 0), (0, more), (0, 0)])
            states[run] = dynamics.ages
            report("simulating", run / _RUNS)
        if length != _WARM_UP:
            counts[:, 0] = counts[:, 0].cumsum(axis=1)
            attempt = _attempt(job, counts, kept, length)
            yield attempt
            # The range of the runs falls as 1/√length.
            if attempt.error * math.sqrt(length / _LENGTHS[-1]) > _LUCK * tolerance_of(job):
                return


def _attempt(job: Job, counts: Array, kept: Array, length: int) -> Attempt:
    """Pool the runs, each of which is also an extreme of the hull.

    `counts` is [run, marginals or services, age − 1, agent], and `kept` is [run, time, agent].
    """
    runs = np.arange(_RUNS)
    oldest = int(np.flatnonzero(counts.any(axis=(0, 1, 3)))[-1]) + 1
    marginals, services = np.ascontiguousarray(counts[:, :, :oldest].transpose(1, 0, 3, 2), float)
    sample = Listed(
        kept.reshape(_RUNS * _KEPT, -1), np.full(_RUNS * _KEPT, length / _KEPT), runs.repeat(_KEPT)
    )
    # What no run has seen counts as lost, from the oldest state that each has kept.
    farthest = kept[runs, kept.sum(axis=2).argmax(axis=1)]
    unseen = Listed(farthest, np.full(_RUNS, _UNSEEN / _RUNS), runs)
    parts = Parts(marginals, services, sample, unseen)
    level = hull_of(parts, np.eye(_RUNS), Residual(0, 0, 0), _RUNS * length / _SLOTS_PER_SECOND)
    total, distance = total_on(level, np.array(job.network.weights, float))
    # Even if all runs agree, as without any failure, they are no more exact than a slot in each.
    return Attempt(level, total, distance / total + 1 / length, is_simulated=True)


@kernel
def _run(
    dynamics: Dynamics, coins: Array, times: Array, marginals: Array, services: Array, kept: Array
) -> bool:
    """Move `dynamics.ages` on by one slot for each coin; False if it gets out of the coverage.

    `services` counts at [age − 1, agent], and `kept` gets the states at `times`. `marginals` gets
    the differences of such counts from age to age: 1 where a cycle begins, and −1 past its end.
    """
    coverage = dynamics.coverage
    decider = coverage.decider
    ages = dynamics.ages
    places = dynamics.places
    stored = 0
    slot = 0
    for agent in range(len(ages)):
        marginals[ages[agent] - 1, agent] += 1
    while slot < len(coins):
        served = decide(dynamics)  # which also finds the places
        if served == UNCOVERED:
            return False
        # The keys decide until an agent can have left the coverage. So long, the true ages and
        # places are `later` more than the stored ones, which saves counting them up.
        slots = 1 if len(decider.cells) else len(coins) - slot
        for agent in range(len(ages)):
            slots = min(slots, coverage.ages[agent] + 1 - ages[agent])
        for later in range(slots):
            if later:
                key = 0
                for agent in range(len(ages)):
                    key = max(key, decider.keys[unsigned(places[agent] + later)])
                served = agent_with(decider, key)
            own = unsigned(served)
            age = ages[own] + later
            services[unsigned(age - 1), own] += 1
            if stored < len(times) and times[stored] == slot + later:
                for agent in range(len(ages)):
                    kept[stored, agent] = ages[agent] + later
                stored += 1
            # A number, as a branch would often be mispredicted
            won = int(coins[unsigned(slot + later)] < dynamics.links.success[own])
            marginals[0, own] += won
            marginals[unsigned(age), own] -= won
            ages[own] -= won * age
            places[own] -= won * age
        for agent in range(len(ages)):
            ages[agent] += slots
        slot += slots
    for agent in range(len(ages)):
        marginals[ages[agent] - 1, agent] -= 1
    return True
