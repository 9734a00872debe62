"""The one place that chooses: the first method that takes a job gets it."""

from typing import Any

from aoi_fast._base.errors import LimitError
from aoi_fast._engines import box, recursion, renewal, sparse
from aoi_fast._engines.protocol import Engine, Job, Method
from aoi_fast._engines.prover import Prover

_SOLVERS: tuple[Method[Any], ...] = (recursion.SOLVER, renewal.SOLVER, sparse.SOLVER)
_PROVERS: tuple[Method[Any], ...] = (recursion.PROVER, renewal.PROVER, box.PROVER)


def engine_for(job: Job) -> Engine:
    """Solve a job."""
    return _start(_SOLVERS, job)


def prover_for(job: Job) -> Prover:
    """Return what proves a job's answers."""
    return _start(_PROVERS, job)


def _start(methods: tuple[Method[Any], ...], job: Job) -> Any:
    for method in methods:
        if method.takes(job):
            return method.start(job)
    raise LimitError(f"no method covers {job.network} under {job.policy}; use simulate")
