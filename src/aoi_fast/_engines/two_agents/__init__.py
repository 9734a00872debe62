"""Two agents: the Δ(y) recursion, the diagonal fill, and their bounds. Start at `delta`."""

from aoi_fast._engines.protocol import Job, Method

from .batch import batch_means as batch_means
from .precise import solve_to_tolerance
from .prover import TwoProver


def _takes(job: Job) -> bool:
    return job.network.size == 2


SOLVER = Method(_takes, solve_to_tolerance)
PROVER = Method(_takes, TwoProver)
