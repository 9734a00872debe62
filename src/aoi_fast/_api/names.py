"""Turn a policy's name into its object."""

import contextlib
import difflib
import re

from aoi_fast._base.errors import InputError, UnstableError
from aoi_fast._engines.protocol import Problem
from aoi_fast._model.costs.weighted import Costs
from aoi_fast._model.network import Network, has_costs
from aoi_fast._model.policies.base import Policy, open_loop_of, require_fit
from aoi_fast._model.policies.named import RULES, NamedPolicy, named_rule
from aoi_fast._model.policies.open_loop import BASELINES
from aoi_fast._model.policies.whittle import WhittleRule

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


def bind_policy(
    policy: str | Policy, network: Network, memory: int, *, may_starve: bool = False
) -> Policy:
    """Return the object for a policy, checked against the network."""
    if not (isinstance(policy, str) and policy in RULES):
        policy = known_policy(policy)
    if isinstance(policy, str) and policy in RULES:
        if not (policy == "whittle" and has_costs(network)):
            return NamedPolicy(policy, named_rule(policy, network))
        policy = NamedPolicy(policy, WhittleRule(network))  # whose indices may stop growing
    if isinstance(policy, str) and policy in BASELINES:
        return BASELINES[policy](network)
    if isinstance(policy, str):
        policy = optimum_for(Problem(network, Costs(network), None, memory))
        if not has_costs(network):
            return policy
    with contextlib.suppress(*[UnstableError] * (may_starve and not open_loop_of(policy))):
        require_fit(policy, network)
    return policy
