"""Closed forms, where an agent's successes renew its age."""

from collections.abc import Callable
from functools import partial

from aoi_fast._engines.protocol import Engine, Job, Method

from .engine import OneAgent
from .oldest_first import OldestFirst
from .prover import OldestFirstProver, OneProver


def _takes(job: Job) -> bool:
    return job.network.size == 1


def _is_oldest_first(job: Job) -> bool:
    return (
        job.network.size > 2
        and job.truncation is None
        and any(len(group) == job.network.size for group in job.rule.twins())
    )


def oldest_first(by_states: Callable[[Job], Engine]) -> Method[Engine]:
    """Return the method for oldest first, which leaves `expect` to an engine that has states."""
    return Method(_is_oldest_first, partial(OldestFirst, by_states=by_states))


SOLVER = Method(_takes, OneAgent)
PROVER = Method(_takes, OneProver)
OLDEST_FIRST_PROVER = Method(_is_oldest_first, OldestFirstProver)
