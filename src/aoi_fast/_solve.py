"""`solve`: validate a request, and hand it to the engine that fits."""

import difflib
from collections.abc import Callable, Iterable

from ._engines.many.engine import ManyAgents
from ._engines.one import OneAgent
from ._engines.protocol import Engine, Job
from ._errors import InputError, LimitError, ToleranceError
from ._exact import Real, exact, whole
from ._memory import read_memory
from ._network import Network, read_network
from ._policies.base import Policy
from ._policies.named import RULES, NamedRule
from ._precision.fallback import two_agent_engine
from ._solution import Solution

POLICY_NAMES = (*RULES,)
FINEST_TOL = 1.12e-16  # just above the error of rounding to a float
_ENGINES: dict[int, Callable[[Job], Engine]] = {1: OneAgent, 2: two_agent_engine}


def require_policy(policy: object) -> None:
    """Raise unless `policy` is a known name or a policy object."""
    if isinstance(policy, str) and policy not in POLICY_NAMES:
        nearest = difflib.get_close_matches(policy.lower(), POLICY_NAMES, n=1)
        hint = f"did you mean '{nearest[0]}'? " if nearest else ""
        raise InputError(
            f"unknown policy {policy!r}: {hint}The names are {', '.join(POLICY_NAMES)}"
        )
    if not isinstance(policy, str | Policy):
        raise InputError(
            "policy must be a name, a SwitchingCurve, a DecisionTable or an IndexPolicy, not "
            f"a {type(policy).__name__}"
        )


def bind_policy(policy: str | Policy, network: Network, memory: int) -> Policy:
    """Return the object for a policy, checked against the network."""
    if isinstance(policy, str) and policy in RULES:
        return NamedRule(policy, network)
    require_policy(policy)
    assert not isinstance(policy, str)
    policy._check(network)
    return policy


def read_tol(tol: Real | None) -> float | None:
    """Validate a relative tolerance for a float result."""
    if tol is None:
        return None
    value = exact(tol, "tol")
    if not 0 < value < 1:
        raise InputError(f"tol must lie strictly between 0 and 1, such as 1e-9, not {tol}")
    if value < FINEST_TOL:
        raise ToleranceError(
            f"no float can promise tol={tol}, as the finest is {FINEST_TOL}; for more digits use "
            "certify(solution, digits), or --digits on the command line"
        )
    return float(tol if isinstance(tol, float) else value)


def solve(
    p: Iterable[Real],
    policy: str | Policy = "maxweight",
    *,
    weights: Iterable[Real] | None = None,
    tol: Real | None = None,
    truncation: int | None = None,
    memory: float | str | None = None,
) -> Solution:
    """Compute the long-run distribution of the ages.

    Parameters
    ----------
    p : sequence of numbers
        Each agent's success probability, above 0 and at most 1. Strings, `Fraction` and `Decimal`
        are exact, and a float means what was typed.
    policy : str or Policy
        ``"maxweight"``, ``"greedy"``, ``"quadratic"``, ``"whittle"`` or a policy object.
    weights : sequence of numbers, optional
        Positive weights, for the named policies and for the total in ``mean()``.
    tol : number, optional
        A promise that ``error_bound <= tol``. By default, as accurate as float64 allows.
        Where float64 cannot keep the promise, mpmath takes over.
    truncation : int, optional
        Fix the last row ŷ. The answers are then those of the truncated distribution.
    memory : int or str, optional
        The memory budget, in bytes or as text such as ``"8GiB"``. The default is 4 GiB.

    Returns
    -------
    Solution

    Raises
    ------
    InputError
        If a value or the policy is not allowed.
    UnstableError
        If the policy starves an agent.
    LimitError
        If the job is beyond the memory budget or another limit.

    Examples
    --------
    >>> round(solve([0.6, 0.2]).mean(), 10)
    10.4088284217
    """
    network = read_network(p, weights)
    budget = read_memory(memory)
    rows = None if truncation is None else whole(truncation, "truncation")
    job = Job(network, bind_policy(policy, network, budget), read_tol(tol), rows, budget)
    engine = _ENGINES.get(network.size, ManyAgents)(job)
    if rows is not None and job.tol is not None and engine.error_bound > job.tol:
        raise LimitError(
            f"truncation={rows} leaves an error of {engine.error_bound:.2g}, above tol={tol}; "
            "raise the truncation or leave it out"
        )
    return Solution(job, engine)
