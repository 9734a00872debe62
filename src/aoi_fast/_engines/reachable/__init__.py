"""The states that the chain reaches and that matter, for jobs that no box holds. See `engine`."""

from collections.abc import Callable
from functools import partial

from aoi_fast._engines.protocol import Engine, Job, Method
from aoi_fast._model.network import PLAIN_FEATURES

from .dynamics import MANY_AGENTS, is_periodic
from .engine import ReachableEngine
from .orbit import OrbitProver

_GOOD_LINK = 0.9  # many agents with such links leave most of a box empty


def _reaches_few_states(job: Job) -> bool:
    many_good = job.network.size >= MANY_AGENTS and min(job.network.p) >= _GOOD_LINK
    return is_periodic(job) or many_good


def solvers(solve: Callable[[Job], Engine]) -> tuple[Method[Engine], Method[Engine]]:
    """Return the offers for jobs that suit this engine, and for all others as a last resort."""
    start = partial(ReachableEngine, solve)
    return (
        Method(PLAIN_FEATURES, _reaches_few_states, start),
        Method(PLAIN_FEATURES, lambda job: not _reaches_few_states(job), start),
    )


def is_simulated(engine: Engine) -> bool:
    """Say whether an engine's `error_bound` comes from a confidence interval."""
    return isinstance(engine, ReachableEngine) and engine.is_simulated


PROVER = Method(PLAIN_FEATURES, is_periodic, OrbitProver)
