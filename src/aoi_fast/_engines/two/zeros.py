"""Recognise probabilities that are exactly zero, which no finite run can show."""

from ..._errors import LimitError
from ..._policies.base import NEVER
from ..protocol import Job, Question, State, Tail, is_cut_off, oldest_age
from .plan import MAX_ROWS, Plan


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
    return is_cut_off(job, ages)


def give_up_on_zero(job: Job, plan: Plan, question: Question) -> None:
    """Raise if a run that found nothing went far past where an event should have shown up."""
    oldest = max(oldest_age(question), 1)
    reach = oldest + job.policy._threshold(plan.slow, oldest, MAX_ROWS)
    if plan.depth > 2000 and (plan.rows > 8 * reach or reach > MAX_ROWS):
        raise LimitError(
            f"this probability did not show up in {plan.rows:,} rows and may be exactly 0, which "
            "no finite truncation can prove"
        )
