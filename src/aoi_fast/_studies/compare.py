"""`compare`: one table of policies, the optimum, the baselines and a lower bound."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from aoi_fast._api.choice import CONFIDENCE_INTERVAL, has_closed_form, optimum_for
from aoi_fast._api.names import bind_policy
from aoi_fast._api.simulate import DEFAULT_STEPS, long_enough_run
from aoi_fast._api.solution import engine_of
from aoi_fast._api.solve import solve
from aoi_fast._base.errors import AoIError, InputError, UndefinedError
from aoi_fast._base.memory import DEFAULT_MEMORY
from aoi_fast._base.surroundings import isolated
from aoi_fast._engines.protocol import Job, Problem
from aoi_fast._model.costs.summable import require_summable
from aoi_fast._model.costs.weighted import Costs
from aoi_fast._model.network import (
    PLAIN_FEATURES,
    Network,
    NetworkLike,
    alone,
    features_of,
    has_costs,
    read_network,
)
from aoi_fast._model.policies.base import Policy
from aoi_fast._model.sharing import lower_bound
from aoi_fast._model.values import PerAgent

from .method import more_accurate_row
from .outcomes import Costed, costed, half_width, method_of, simulated_cost, solved_cost
from .rows import Policies, Row, add_gaps, labelled, optimum_label

# The rows have fixed places, so a later rule comes after all others.
FIRST_RULES, LAST_RULES = ("maxweight", "greedy", "quadratic", "whittle"), ("sqrt",)
_BASELINES = {"round robin": "round-robin", "randomized": "randomized"}
_BOUND_ERROR = 1e-15  # three roundings
_SIMULATED_NOTE = f"the error is a {CONFIDENCE_INTERVAL}"


def _row(label: str, mean: float | None, error: float | None, method: str, note: str = "") -> Row:
    return {
        "policy": label,
        "mean": mean,
        "gap": None,
        "error_bound": error,
        "method": method,
        "note": note,
        "average": None,
    }


def _with_cost(row: Row, network: Network, ask: Callable[[], Costed]) -> Row:
    """Add the cost, if the network has any."""
    if not has_costs(network):
        return row
    found = costed(ask)
    note = "; ".join(filter(None, [row["note"], found.note]))
    cells = {
        "cost": found.value,
        "cost_error_bound": found.error,
        "cost_is_proved": found.is_proved,
    }
    return row | {"note": note} | cells


def _optimum_row(label: str, network: Network) -> Row:
    """Bounded costs can make a policy best that has a cost, but no mean age."""
    best = optimum_for(Problem(network, Costs(network), None, DEFAULT_MEMORY))
    if best.is_causal and not best.starved:
        return _solved_row(label, Job(network, best, None, None, DEFAULT_MEMORY))
    flaw = "starves an agent" if best.starved else "is not causal"
    row = _row(label, None, None, "estimated", f"it {flaw}, so only its cost is known")
    width = abs(best.cost_upper - best.cost_lower) / (abs(best.cost_upper) or 1)
    return _with_cost(row, network, lambda: Costed(best.cost_upper, width))


def _solved_row(label: str, job: Job) -> Row:
    network, is_closed = job.network, has_closed_form(job)
    solution = solve(network, job.policy, tol=job.tol)
    method, note = method_of(engine_of(solution)), ""
    if is_closed and (job.open_loop or not job.uses_only(PLAIN_FEATURES)):
        method = "closed form"
    elif is_closed and network.size > 2:
        note = "it comes down to oldest first"
    elif method == "simulated":
        note = _SIMULATED_NOTE
    row = _row(label, solution.mean(), solution.error_bound, method, note)
    return _with_cost(row, network, partial(solved_cost, engine_of(solution), prove=True))


def _simulated_row(label: str, job: Job) -> Row:
    run = long_enough_run(job, seed=0)
    error = half_width(run.mean(), run.confidence())
    row = _row(label, run.mean(), error, "simulated", _SIMULATED_NOTE)
    return _with_cost(row, job.network, partial(simulated_cost, job, run))


def _policy_row(label: str, policy: str | Policy, network: Network) -> Row:
    try:
        if isinstance(policy, str) and policy == "optimal":
            return _optimum_row(label, network)
        job = Job(network, bind_policy(policy, network, DEFAULT_MEMORY), None, None, DEFAULT_MEMORY)
        solved, simulated = partial(_solved_row, label), partial(_simulated_row, label, job)
        return more_accurate_row(
            job, DEFAULT_STEPS, solved, simulated, needs_distribution=has_costs(network)
        )
    except AoIError as error:
        if isinstance(error, InputError) and not isinstance(error, UndefinedError):
            raise
        return _with_cost(_row(label, None, None, "failed", str(error)), network, Costed)


def _cost_alone(network: Network) -> Costed:
    """No agent costs less than with a channel of its own."""
    parts = []
    for agent in range(network.size):
        require_summable(network, agent)  # here the message has the agent's own number
        parts.append(solved_cost(engine_of(solve(alone(network, agent), "greedy")), prove=True))
    values, errors = (np.array([part[k] for part in parts], float) for k in (0, 1))
    total, error = math.fsum(values), math.fsum(errors * np.abs(values))
    return Costed(total, error / (abs(total) or 1) + _BOUND_ERROR, all(p.is_proved for p in parts))


def _reference_rows(network: Network, chosen: dict[str, str | Policy]) -> list[Row]:
    """Return the baselines that were not asked for anyway, and the lower bound."""
    rows = {name: _policy_row(label, name, network) for label, name in _BASELINES.items()}
    bound, error = (rows["randomized"]["mean"] + float(sum(network.weights))) / 2, _BOUND_ERROR
    if not features_of(network) <= PLAIN_FEATURES:
        bound, error = lower_bound(network), _BOUND_ERROR * (network.size + 10)
    missing = [row for name, row in rows.items() if chosen.get(name) != name]
    return [
        *missing,
        _with_cost(
            _row("lower bound", bound, error, "closed form"), network, partial(_cost_alone, network)
        ),
    ]


@isolated
def compare(
    p: NetworkLike, policies: Policies | None = None, *, weights: PerAgent | None = None
) -> list[dict[str, Any]]:
    """Compare policies with the optimum, round robin, the best randomized policy and a lower bound.

    Parameters
    ----------
    p, weights
        As for `solve`.
    policies : sequence or mapping, optional
        Names or policy objects, or a mapping from labels to them. By default, the index rules.

    Returns
    -------
    list of dict
        Rows with ``policy``, the total ``mean``, ``gap`` (mean / optimum - 1), the relative
        ``error_bound``, ``method``, ``note`` and ``average``. A policy that is out of reach has
        None for its numbers and the reason in ``note``. With costs, ``cost``,
        ``cost_error_bound`` and ``cost_is_proved`` follow, and ``gap`` goes by the cost.

    Examples
    --------
    >>> row = compare([0.9, 0.1])[0]
    >>> row["policy"], round(row["mean"], 4), round(row["gap"], 4)
    ('maxweight', 18.1617, 0.2096)
    """
    network = read_network(p, weights)
    chosen = labelled(FIRST_RULES if policies is None else policies)
    optimum = optimum_label(chosen)
    if optimum is None:
        optimum = "optimal" if "optimal" not in chosen else "optimum"
        chosen[optimum] = "optimal"
    rows = {label: _policy_row(label, policy, network) for label, policy in chosen.items()}
    table = [*rows.values(), *_reference_rows(network, chosen)]
    table += [_policy_row(name, name, network) for name in LAST_RULES if policies is None]
    add_gaps(table, rows[optimum])
    for row in table:
        row["average"] = row["mean"] and row["mean"] / float(sum(network.weights))
    return table
