"""Closed forms, where successes renew the ages. Start at `law`."""

from aoi_fast._engines.protocol import Job, Method

from .engine import RenewalEngine
from .prover import RenewalProver

_WEAK_LINK = 0.004  # two agents with better links get the recursion, which is then the quicker


def _takes(job: Job) -> bool:
    network = job.network
    if network.size == 1 or job.open_loop:
        return True
    if job.truncation is not None or job.rule.turns() is None:
        return False
    return network.size > 2 or float(min(network.p)) < _WEAK_LINK


SOLVER = Method(_takes, RenewalEngine)
PROVER = Method(
    lambda job: _takes(job if job.network.size == 2 else job._replace(truncation=None)),
    RenewalProver,
)
