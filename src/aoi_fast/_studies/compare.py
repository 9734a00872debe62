"""`compare`: one table of policies, the optimum, the baselines and a lower bound."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from aoi_fast._api.choice import has_closed_form
from aoi_fast._api.names import bind_policy, known_policy
from aoi_fast._api.simulate import simulate
from aoi_fast._api.solve import solve
from aoi_fast._base.errors import AoIError, InputError, LimitError, UndefinedError
from aoi_fast._base.exact import listed
from aoi_fast._base.memory import DEFAULT_MEMORY
from aoi_fast._engines.protocol import Job
from aoi_fast._model.network import Network, NetworkLike, is_plain, read_network
from aoi_fast._model.policies.base import Policy
from aoi_fast._model.sharing import lower_bound
from aoi_fast._model.values import PerAgent

Policies: TypeAlias = str | Policy | Iterable[str | Policy] | Mapping[str, str | Policy]
Row: TypeAlias = dict[str, Any]

# The rows have fixed places, so a later rule comes after all others.
FIRST_RULES, LAST_RULES = ("maxweight", "greedy", "quadratic", "whittle"), ("sqrt",)
_BASELINES = {"round robin": "round-robin", "randomized": "randomized"}
_BOUND_ERROR = 1e-15  # three roundings
_SOLVED_AGENTS = 6  # for more, simulation is quicker at the accuracy that a comparison needs


def labelled(policies: Policies) -> dict[str, str | Policy]:
    """Validate policies, and give each a label of its own."""
    if isinstance(policies, Mapping):
        found = {str(label): known_policy(policy) for label, policy in policies.items()}
        if len(found) < len(policies):
            raise InputError(f"the labels {list(policies)} do not all differ as text")
    else:
        single = isinstance(policies, str | Policy)
        given = [known_policy(p) for p in ([policies] if single else listed(policies, "policies"))]
        found, names = {}, {"optimal", *(policy for policy in given if isinstance(policy, str))}
        for policy in given:
            label = str(policy)
            if not isinstance(policy, str) and (label in found or label in names):
                label = f"{label} #{len(found) + 1}"
            found[label] = policy
    if not found:
        raise InputError("policies is empty: give at least one")
    return found


def _row(label: str, mean: float | None, error: float | None, method: str, note: str = "") -> Row:
    return {
        "policy": label,
        "mean": mean,
        "gap": None,
        "error_bound": error,
        "method": method,
        "note": note,
    }


def _solved_row(label: str, network: Network, policy: str | Policy) -> Row | None:
    """Return a row from `solve`, or None if that is out of reach and simulation may not be."""
    is_optimum = isinstance(policy, str) and policy == "optimal"
    job = Job(network, bind_policy(policy, network, DEFAULT_MEMORY), None, None, DEFAULT_MEMORY)
    is_closed = has_closed_form(job)
    if network.size > _SOLVED_AGENTS and not is_closed and not is_optimum:
        return None
    try:
        solution = solve(
            network,
            job.policy,
            tol=1e-3 if network.size == _SOLVED_AGENTS and job.is_plain else None,
        )
    except LimitError:
        if is_optimum:
            raise
        return None
    mean, error = solution.mean(), solution.error_bound
    if is_closed and (job.open_loop or not job.is_plain):
        return _row(label, mean, error, "closed form")
    note = "it comes down to oldest first" if is_closed and network.size > 2 else ""
    return _row(label, mean, error, "proved" if solution.bound_is_proved else "estimated", note)


def _policy_row(label: str, policy: str | Policy, network: Network) -> Row:
    try:
        if row := _solved_row(label, network, policy):
            return row
        run = simulate(network, policy, seed=0)
        error = run.confidence()[1] / run.mean() - 1
        return _row(
            label, run.mean(), error, "simulated", "the error is a 99 % confidence interval"
        )
    except AoIError as error:
        if isinstance(error, InputError) and not isinstance(error, UndefinedError):
            raise
        return _row(label, None, None, "failed", str(error))


def _reference_rows(network: Network, chosen: dict[str, str | Policy]) -> list[Row]:
    """Return the baselines that were not asked for anyway, and the lower bound."""
    rows = {name: _policy_row(label, name, network) for label, name in _BASELINES.items()}
    bound, error = (rows["randomized"]["mean"] + float(sum(network.weights))) / 2, _BOUND_ERROR
    if not is_plain(network):
        bound, error = lower_bound(network), _BOUND_ERROR * (network.size + 10)
    missing = [row for name, row in rows.items() if chosen.get(name) != name]
    return [*missing, _row("lower bound", bound, error, "closed form")]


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
        None for its numbers and the reason in ``note``.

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
    add_gaps(table, rows[optimum]["mean"])
    for row in table:
        row["average"] = row["mean"] and row["mean"] / float(sum(network.weights))
    return table


def optimum_label(policies: dict[str, str | Policy]) -> str | None:
    """Return the label under which the name "optimal" is among the policies."""
    named = (label for label, policy in policies.items() if isinstance(policy, str))
    return next((label for label in named if policies[label] == "optimal"), None)


def add_gaps(rows: list[Row], optimum: float | None) -> None:
    """Fill in each row's relative excess over the optimum, where both are known."""
    for row in rows:
        if optimum is not None and row["mean"] is not None:
            row["gap"] = row["mean"] / optimum - 1
