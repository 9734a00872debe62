"""All combinations of the agents' local states, for the wider models. Start at `space`."""

from aoi_fast._engines.protocol import Job, Method

from .engine import ProductEngine
from .optimum import find_optimum as find_optimum
from .prover import ProductProver


def _takes(job: Job) -> bool:
    return not job.is_plain


SOLVER = Method(_takes, ProductEngine)
PROVER = Method(_takes, ProductProver)
