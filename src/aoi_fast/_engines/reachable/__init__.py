"""The states that the chain reaches and that matter, for jobs that no box holds."""

from collections.abc import Callable
from functools import partial

from aoi_fast._engines.protocol import Engine, Job, Method
from aoi_fast._model.network import PLAIN_FEATURES

from .engine import SparseEngine
from .orbit import OrbitProver, is_periodic

_MANY_AGENTS, _GOOD_LINK = 7, 0.9


def _reaches_few_states(job: Job) -> bool:
    many_good = job.network.size >= _MANY_AGENTS and min(job.network.p) >= _GOOD_LINK
    return is_periodic(job) or many_good


def solvers(solve: Callable[[Job], Engine]) -> tuple[Method[Engine], Method[Engine]]:
    """Return the offers for jobs that suit this engine, and for all others as a last resort."""
    start = partial(SparseEngine, solve)
    return Method(PLAIN_FEATURES, _reaches_few_states, start), Method(
        PLAIN_FEATURES, lambda job: not _reaches_few_states(job), start
    )


PROVER = Method(PLAIN_FEATURES, is_periodic, OrbitProver)
