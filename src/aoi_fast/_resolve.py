"""Turn a policy's name into its object."""

import difflib

from ._errors import InputError
from ._network import Network
from ._optimal.costs import Costs
from ._optimal.search import find_optimum
from ._policies.base import Policy
from ._policies.named import RULES, NamedRule

POLICY_NAMES = (*RULES, "optimal")


def require_policy(policy: object) -> None:
    """Raise unless `policy` is a known name or a policy object."""
    if isinstance(policy, str) and policy not in POLICY_NAMES:
        nearest = difflib.get_close_matches(policy.lower(), POLICY_NAMES, n=1)
        hint = f"did you mean '{nearest[0]}'? " if nearest else ""
        hint = "for a file, use read_policy. " if "." in policy else hint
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
    if isinstance(policy, str):
        return find_optimum(
            network, Costs(network, None), 1e-9 if network.size < 4 else 1e-6, memory
        )
    policy._check(network)
    return policy
