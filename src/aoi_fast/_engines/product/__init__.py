"""All combinations of the agents' local states, for the wider models. Start at `space`."""

from aoi_fast._engines.protocol import GENERAL_FEATURES, Job, Method
from aoi_fast._model.network import PLAIN_FEATURES

from .engine import ProductEngine
from .optimum import find_optimum as find_optimum
from .prover import ProductProver


def _takes(job: Job) -> bool:
    return not job.uses_only(PLAIN_FEATURES)


SOLVER = Method(GENERAL_FEATURES, _takes, ProductEngine)
PROVER = Method(GENERAL_FEATURES, _takes, ProductProver)
