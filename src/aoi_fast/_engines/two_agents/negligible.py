"""Recognise, without a pass, events that are impossible or far below the range of a float.

No finite pass can show the first, and one that reached the second could take very long.
"""

import math

from aoi_fast._engines.protocol import Job, is_cut_off
from aoi_fast._engines.questions import Question, State, Tail
from aoi_fast._model.policies.named import NamedRule
from aoi_fast._model.policies.rule import NEVER
from aoi_fast._numerics.arithmetic import decay_rate

_SPARE = 2  # each of two terms is below exp(−depth − this), which also covers their rounding


def is_surely_zero(job: Job, question: Question) -> bool:
    """Say whether the structure of the chain rules an event out."""
    match question:
        case Tail(agent, age):  # a perfect link succeeds by the age at which it is surely served
            last = job.rule.last_threshold(agent)
            return job.network.p[agent] == 1 and last < NEVER and age >= last
        case State(ages):
            if ages[0] == ages[1]:  # two agents never succeed in the same slot
                return True
            # In the slot in which the younger agent succeeded, the older had this age, and waited.
            older_age = max(ages) - min(ages)
            older = ages.index(max(ages))
            return older_age >= job.rule.last_threshold(older) or is_cut_off(job, ages)
    return False


def is_below(job: Job, question: Question, depth: float) -> bool:
    """Say whether section 7 of the proofs puts an event's probability below exp(−depth)."""
    if job.truncation is not None or not isinstance(job.rule, NamedRule) or depth == math.inf:
        return False
    match question:
        case Tail(agent, age):
            tails = [(agent, age)]
        case State(ages):  # a state lies within a tail of each agent
            tails = [(agent, age - 1) for agent, age in enumerate(ages)]
        case _:
            return False
    return any(
        shows(job, agent, min(age, NEVER), depth + _SPARE)
        for agent, age in tails
        for shows in (_rival_yields, _rival_is_too_young)
    )


def _tries(job: Job, agent: int, depth: float) -> int:
    """Return m, so many failures in a row that their probability fᵐ is at most exp(−depth)."""
    return math.ceil(min(depth / decay_rate(job.network.p[agent]), NEVER)) + 1


def _rival_yields(job: Job, agent: int, age: int, depth: float) -> bool:
    """Bound (a): the rival, whose link is r, succeeds so often that the agent has had m tries.

    P(a > age) ≤ fᵐ + exp(−(N·r − S)² / (2·N·r)), by Chernoff's bound for S successes in N slots.
    """
    tries = _tries(job, agent, depth)
    slots = (age - tries) // 2  # N
    tries_per_success = job.rule.threshold(1 - agent, slots, NEVER) - 1 if slots > 0 else 0
    if tries_per_success == 0:
        return False
    expected = slots * job.network.p[1 - agent]  # N·r
    most = tries // tries_per_success + 1  # S
    return expected > most and (expected - most) ** 2 / (2 * expected) >= depth


def _rival_is_too_young(job: Job, agent: int, age: int, depth: float) -> bool:
    """Bound (b): the rival is not old enough to take one of the last m slots.

    P(a > age) ≤ fᵐ + m·P(the rival has reached its threshold), and (a) bounds the last factor.
    """
    tries = _tries(job, agent, depth)
    if age <= tries:
        return False
    threshold = job.rule.threshold(1 - agent, age - tries, NEVER)
    return _rival_yields(job, 1 - agent, threshold - 1, depth + math.log(tries) + _SPARE)
