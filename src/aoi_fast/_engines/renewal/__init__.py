"""Closed forms, where an agent's successes renew its age."""

from aoi_fast._engines.protocol import Job, Method

from .engine import OneAgent
from .prover import OneProver


def _takes(job: Job) -> bool:
    return job.network.size == 1


SOLVER = Method(_takes, OneAgent)
PROVER = Method(_takes, OneProver)
