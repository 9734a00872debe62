"""Two agents: the Δ(y) recursion, the diagonal fill, and their bounds. Start at `delta`."""

from aoi_fast._engines.protocol import Job, Method
from aoi_fast._model.network import PLAIN_FEATURES

from .batch import batch_means as batch_means
from .precise import solve_to_tolerance
from .prover import TwoProver


def _takes(job: Job) -> bool:
    return job.network.size == 2


SOLVER = Method(PLAIN_FEATURES, _takes, solve_to_tolerance)
PROVER = Method(PLAIN_FEATURES, _takes, TwoProver)
