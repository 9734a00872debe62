"""The one place that chooses: a job goes to the first method that takes it and can reach it."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from aoi_fast._base.errors import LimitError, OutOfReachError
from aoi_fast._engines import box, product, recursion, renewal, sparse
from aoi_fast._engines.protocol import Engine, Job, Method, Problem
from aoi_fast._engines.prover import Prover
from aoi_fast._model.network import is_plain
from aoi_fast._model.policies.base import Policy
from aoi_fast._model.policies.named import RULES
from aoi_fast._model.policies.optimal import OptimalPolicy


def engine_for(job: Job) -> Engine:
    """Solve a job."""
    return _start(_SOLVERS, job)


def prover_for(job: Job) -> Prover:
    """Return what proves a job's answers."""
    return _start(_PROVERS, job)


def means_at_once(
    policy: str | Policy, networks: Sequence[Sequence[Fraction]], tol: float | None, memory: int
) -> list[list[float] | None]:
    """Solve those networks, given by links and weights, for which one job each would be slow.

    Each gets its total, the proved bound and the agents' means, or else None.
    """
    if not (isinstance(policy, str) and policy in RULES and len(networks[0]) == 2 * 2):
        return [None] * len(networks)
    found = recursion.batch_means(policy, networks, memory).tolist()
    return [means if means[1] <= (tol or 1) else None for means in found]


def optimum_for(problem: Problem) -> OptimalPolicy:
    """Find the optimal policy."""
    if is_plain(problem.network):
        return box.find_optimum(problem, engine_for)
    return product.find_optimum(problem)


def has_closed_form(job: Job) -> bool:
    """Say whether a job is solved at once, whatever its size."""
    return renewal.takes(job)


_FEW_STATES, _LAST_RESORT = sparse.solvers(engine_for)
_SOLVERS = (
    renewal.solver(product.SOLVER.start),
    product.SOLVER,
    recursion.SOLVER,
    _FEW_STATES,
    box.SOLVER,
    _LAST_RESORT,
)
_PROVERS = renewal.PROVER, product.PROVER, recursion.PROVER, sparse.PROVER, box.PROVER


def _start(methods: Sequence[Method[Any]], job: Job) -> Any:
    reasons = []
    for method in methods:
        if method.takes(job):
            try:
                return method.start(job)
            except OutOfReachError as refusal:
                reasons.append(str(refusal))
                if not job.is_plain:  # the methods after this one know only the plain model
                    break
    reasons.append(f"no proof covers {job.network.size} agents; rely on error_bound, or simulate")
    raise LimitError(reasons[0])
