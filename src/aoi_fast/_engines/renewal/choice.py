"""Which closed form a job has."""

from aoi_fast._base.errors import InputError
from aoi_fast._engines.protocol import Job
from aoi_fast._model.policies.open_loop import Draws, Schedule

from .capped import CappedLaw
from .cyclic import CyclicLaw
from .law import Law
from .oldest_first import OldestFirstLaw
from .randomized import RandomizedLaw


def law_of(job: Job) -> Law:
    """Return the law of a job that this engine takes."""
    network, open_loop = job.network, job.open_loop
    if open_loop and job.truncation is not None:
        raise InputError(
            f"{job.policy} has closed forms, which are not truncated; leave out truncation"
        )
    if isinstance(open_loop, Schedule):
        return CyclicLaw(network, open_loop)
    if isinstance(open_loop, Draws):
        return RandomizedLaw(network, open_loop)
    if network.size > 1:
        return OldestFirstLaw(network, job.rule.turns() or [])
    if job.truncation is not None:
        return CappedLaw(network, job.truncation)
    return CyclicLaw(network, Schedule(((0,),)))
