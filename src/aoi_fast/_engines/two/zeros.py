"""Recognise probabilities that are exactly zero, which no finite run can show."""

from ..._policies.base import NEVER
from ..protocol import Job, Question, State, Tail


def is_surely_zero(job: Job, question: Question) -> bool:
    """Say whether the structure of the chain rules an event out."""
    policy, p = job.policy, job.network.p
    if isinstance(question, Tail):
        last = policy._last_threshold(question.agent)
        return p[question.agent] == 1 and last < NEVER and question.age >= last
    if not isinstance(question, State):
        return False
    ages = question.ages
    if ages[0] == ages[1]:  # two agents never succeed in the same slot
        return True
    older, steps = int(ages[1] > ages[0]), min(ages) - 1
    root = ages[older] - steps
    if root > policy._last_threshold(older):  # the younger agent was not served the slot before
        return True
    # Every slot since the root was a failure, which a perfect link does not have.
    walk = range(1, min(steps, 10_000) + 1) if 1 in p else ()
    return any(p[policy._decide((ages[0] - back, ages[1] - back))] == 1 for back in walk)
