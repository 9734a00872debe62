"""Show without a pass that a tail is far below the range of a float (docs/proofs.md, section 7)."""

import math

from aoi_fast._engines.protocol import Job
from aoi_fast._engines.questions import Question, State, Tail
from aoi_fast._model.policies.named import NamedRule
from aoi_fast._model.policies.rule import NEVER
from aoi_fast._numerics.arithmetic import decay_rate

_SPARE = 2  # each of two terms is below exp(-depth - this), which also covers their rounding


def is_below(job: Job, question: Question, depth: float) -> bool:
    """Say whether an event is sure to have a probability below exp(-depth)."""
    if job.truncation is not None or not isinstance(job.rule, NamedRule):
        return False
    match question:
        case Tail(agent, age):
            tails = [(agent, age)]
        case State(ages):
            tails = [(agent, age - 1) for agent, age in enumerate(ages)]
        case _:
            return False
    return any(
        shows(job, agent, min(age, NEVER), depth + _SPARE)
        for agent, age in tails
        for shows in (_rival_yields, _rival_is_too_young)
    )


def _tries(job: Job, agent: int, depth: float) -> int:
    """Return m, the failures in a row that have a probability of at most exp(-depth)."""
    return math.ceil(min(depth / decay_rate(job.network.p[agent]), NEVER)) + 1


def _rival_yields(job: Job, agent: int, age: int, depth: float) -> bool:
    """Bound (a): the rival succeeds so often that the agent has had m tries."""
    tries = _tries(job, agent, depth)
    slots = (age - tries) // 2
    wait = job.rule.threshold(1 - agent, slots, NEVER) - 1 if slots > 0 else 0
    if wait == 0:
        return False
    mean, most = slots * job.network.p[1 - agent], tries // wait + 1
    return mean > most and (mean - most) ** 2 / (2 * mean) >= depth


def _rival_is_too_young(job: Job, agent: int, age: int, depth: float) -> bool:
    """Bound (b): the rival is not old enough to take one of the last m slots."""
    tries = _tries(job, agent, depth)
    if age <= tries:
        return False
    least = job.rule.threshold(1 - agent, age - tries, NEVER)
    return _rival_yields(job, 1 - agent, least - 1, depth + math.log(tries) + _SPARE)
