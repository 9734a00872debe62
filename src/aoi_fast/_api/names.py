"""Turn a policy's name into its object."""

import difflib
import re

from aoi_fast._base.errors import InputError
from aoi_fast._engines.protocol import Problem
from aoi_fast._model.costs import Costs
from aoi_fast._model.network import Network
from aoi_fast._model.policies.base import Policy, require_fit
from aoi_fast._model.policies.named import RULES, NamedPolicy
from aoi_fast._model.policies.open_loop import BASELINES

from .choice import optimum_for

POLICY_NAMES = (*RULES, *BASELINES, "optimal")


def plain_name(name: str) -> str:
    """Spell a name one way: letter case does not count, and a space, - and _ are the same."""
    return re.sub("[ _]", "-", name.strip().lower())


def known_policy(policy: object) -> str | Policy:
    """Return a policy object, or a known name in its plain spelling."""
    if isinstance(policy, str) and plain_name(policy) in POLICY_NAMES:
        return plain_name(policy)
    if isinstance(policy, str):
        nearest = difflib.get_close_matches(policy.lower(), POLICY_NAMES, n=1)
        hint = f"did you mean '{nearest[0]}'? " if nearest else ""
        hint = "for a file, use read_policy. " if "." in policy else hint
        raise InputError(
            f"unknown policy {policy!r}: {hint}The names are {', '.join(POLICY_NAMES)}"
        )
    if not isinstance(policy, Policy):
        raise InputError(
            "policy must be a name, a SwitchingCurve, a DecisionTable, an IndexPolicy, a Cyclic "
            f"or a Randomized, not a {type(policy).__name__}"
        )
    return policy


def bind_policy(policy: str | Policy, network: Network, memory: int) -> Policy:
    """Return the object for a policy, checked against the network."""
    if not (isinstance(policy, str) and policy in RULES):
        policy = known_policy(policy)
    if isinstance(policy, str) and policy in RULES:
        return NamedPolicy(policy, network)
    if isinstance(policy, str) and policy in BASELINES:
        return BASELINES[policy](network)
    if isinstance(policy, str):
        return optimum_for(Problem(network, Costs(network, None), None, memory))
    require_fit(policy, network)
    return policy
