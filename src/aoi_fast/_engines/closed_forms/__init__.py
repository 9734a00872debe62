"""Closed forms, where successes renew the ages. Start at `law`."""

from collections.abc import Callable
from functools import partial

from aoi_fast._engines.protocol import Engine, Job, Method
from aoi_fast._engines.prover import Prover

from .choice import FEATURES as FEATURES
from .choice import takes as takes
from .engine import RenewalEngine
from .prover import RenewalProver


def solver(by_states: Callable[[Job], Engine]) -> Method[Engine]:
    """Return the offer. Joint questions that have no closed form go to `by_states`."""
    return Method(FEATURES, takes, partial(RenewalEngine, by_states=by_states))


def prover(by_rows: Callable[[Job], Prover], by_states: Callable[[Job], Prover]) -> Method[Prover]:
    """Return the offer of proofs. What oldest first has no formula for goes to the other two."""

    def proves(job: Job) -> bool:
        # A proof is for the untruncated chain, but two agents need their rows to measure a cut.
        return takes(job if job.network.size == 2 else job._replace(truncation=None))

    return Method(FEATURES, proves, partial(RenewalProver, by_rows=by_rows, by_states=by_states))
