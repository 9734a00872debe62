"""Recognise probabilities that are exactly zero, which no finite pass can show."""

from aoi_fast._base.errors import LimitError
from aoi_fast._engines.protocol import Job, is_cut_off
from aoi_fast._engines.questions import Question, State, Tail, oldest_age
from aoi_fast._model.policies.rule import NEVER

from .plan import MAX_ROWS, Plan
from .tuning import ZERO_DEPTH, ZERO_REACH


def is_surely_zero(job: Job, question: Question) -> bool:
    """Say whether the structure of the chain rules an event out."""
    rule, p = job.rule, job.network.p
    if isinstance(question, Tail):
        last = rule.last_threshold(question.agent)
        return p[question.agent] == 1 and last < NEVER and question.age >= last
    if not isinstance(question, State):
        return False
    ages = question.ages
    if ages[0] == ages[1]:  # two agents never succeed in the same slot
        return True
    older, steps = int(ages[1] > ages[0]), min(ages) - 1
    root = ages[older] - steps
    if root > rule.last_threshold(older):  # the younger agent was not served the slot before
        return True
    return is_cut_off(job, ages)


def give_up_on_zero(depth: float, rows: int, reach: float) -> None:
    """Raise if a pass that found nothing went far past the row where an event should show up."""
    if depth > ZERO_DEPTH and rows > ZERO_REACH * reach:
        raise LimitError(
            f"this probability did not show up in {rows:,} rows and may be exactly 0, which "
            "no finite truncation can prove"
        )


def give_up_on_plan(job: Job, plan: Plan, question: Question) -> None:
    """Apply `give_up_on_zero` to a pass by segments, which cannot go past MAX_ROWS."""
    oldest = max(oldest_age(question), 1)
    reach = oldest + job.rule.threshold(plan.slow, oldest, MAX_ROWS)
    give_up_on_zero(plan.depth, plan.rows, reach if reach <= MAX_ROWS else 0)
