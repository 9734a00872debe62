"""All states within caps on the ages: three or more agents, and the optimum. See `geometry`."""

from aoi_fast._engines.protocol import Job, Method
from aoi_fast._model.network import PLAIN_FEATURES

from .engine import BoxEngine
from .prover import BoxProver
from .search import find_optimum as find_optimum
from .tuning import MAX_AGENTS


def _fits_a_box(job: Job) -> bool:
    return 2 < job.network.size <= MAX_AGENTS


SOLVER = Method(PLAIN_FEATURES, lambda job: _fits_a_box(job) and job.truncation is None, BoxEngine)
PROVER = Method(PLAIN_FEATURES, _fits_a_box, BoxProver)
