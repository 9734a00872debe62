"""What the explorer and the runs share: the decision in one state, and where to start."""

from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, kernel
from aoi_fast._engines.coverage import UNCOVERED, Coverage, covering, place_of
from aoi_fast._engines.orbits import keeps_order
from aoi_fast._engines.protocol import Job
from aoi_fast._model.agent import FRESH
from aoi_fast._model.chain import Odds
from aoi_fast._model.policies.decider import pick
from aoi_fast._model.slot import NO_CAP, links_of

MANY_AGENTS = 7  # from here on, the (n − 1)! round robins are too many to follow
_GAP_SCALES = 1, 2, 4, 8, 16  # light agents wait for several rounds, so their phases differ widely


class Dynamics(NamedTuple):
    """The chain, and one state that a kernel moves along it."""

    coverage: Coverage
    links: Odds
    cap: int  # the ages stop here
    ages: Array  # [agent]: the state that is moved
    places: Array  # [agent]: work space for the decider
    served: Array  # [1]: likewise


def is_periodic(job: Job) -> bool:
    """Say whether no link ever fails, so that the start runs into one periodic orbit."""
    return min(job.network.p) == 1


def dynamics_of(job: Job, known: Dynamics | None = None) -> Dynamics:
    """Return the chain at (1, …, 1), or else `known` with a coverage that holds its state."""
    agents = job.network.size
    modes = np.full(agents, FRESH)
    if known is not None:
        return known._replace(coverage=covering(job, known.coverage, known.ages, modes))
    ages = np.ones(agents, np.int32)
    cap = min(job.truncation or NO_CAP, NO_CAP)
    work = np.zeros(agents, np.int64), np.zeros(1, np.int64)
    return Dynamics(covering(job, None, ages, modes), links_of(job.network), cap, ages, *work)


@kernel
def decide(dynamics: Dynamics) -> int:
    """Return the agent that is served in `dynamics.ages`, or UNCOVERED."""
    for agent in range(len(dynamics.ages)):
        dynamics.places[agent] = place_of(dynamics.coverage, agent, dynamics.ages[agent], FRESH)
        if dynamics.places[agent] == UNCOVERED:
            return UNCOVERED
    pick(dynamics.coverage.decider, dynamics.places, 0, 0.0, dynamics.served)
    return int(dynamics.served[0])


def twin_groups(job: Job) -> list[list[int]]:
    """Return the groups of three or more agents whose cyclic order of service never changes."""
    groups: dict[int, list[int]] = {}  # by their first agents
    for agent in range(job.network.size):
        first = next((other for other in groups if keeps_order(job, (other, agent))), agent)
        groups.setdefault(first, []).append(agent)
    return [group for group in groups.values() if len(group) > 2]


def spread_starts(job: Job, count: int) -> Array:
    """Draw states [start, agent] with distinct ages in a random order, always the same ones.

    With good links, the way from (1, …, 1) to some periodic orbit can take so many failures that
    neither a threshold nor a run finds it, and yet the long run may stay there. Random states do
    lead to such orbits. Twins keep the order that they have from (1, …, 1), as no slot changes it.
    """
    random = np.random.default_rng(0)
    scales = random.choice(_GAP_SCALES, (count, 1))
    gaps = random.integers(1, scales + 1, (count, job.network.size))
    starts = random.permuted(gaps.cumsum(axis=1), axis=1)
    for twins in twin_groups(job):
        starts[:, twins] = np.sort(starts[:, twins])[:, ::-1]
    return np.minimum(starts, min(job.truncation or NO_CAP, NO_CAP)).astype(np.int32)
