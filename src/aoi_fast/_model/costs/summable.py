"""Whether a cost has a finite mean if its agent is always served, which no policy can beat."""

import math
from fractions import Fraction

from aoi_fast._base.errors import UnstableError
from aoi_fast._model.agent import Agent
from aoi_fast._model.network import (
    PLAIN_FEATURES,
    Network,
    agent_name,
    agents_of,
    chains_of,
    costs_of,
    features_of,
)

from .growth import Growth
from .named import growth_of

CLEAR = 1e-12  # rates in floats that differ by this share are told apart
_SHOWN_LETTERS = 70  # of a cost in a message, as a plant's matrix can fill a page
# The features for which docs/proofs-costs.md bounds the tail of an age
_KNOWN_FEATURES = PLAIN_FEATURES | {"channels", "arrivals", "buffer", "bursts", "observed bursts"}


def growth_in(network: Network, agent: int) -> Growth:
    """Return the engines' side of an agent's cost."""
    return growth_of(costs_of(network)[agent])


def cost_name(network: Network, agent: int) -> str:
    """Name an agent's cost or plant in a message."""
    shown = repr(costs_of(network)[agent])
    if len(shown) > _SHOWN_LETTERS:
        shown = f"{shown[: _SHOWN_LETTERS - 4]}...)"
    return f"the cost {shown} of {agent_name(agent)}"


def log_factor(factor: Fraction) -> float:
    """Return log β, with its digits even if β is close to 1."""
    return math.log1p(factor - 1)


def has_known_tails(network: Network) -> bool:
    """Say whether all chains are the built-in `Agent`, whose `decay_rate` is exact.

    In any other model that rate only steers the work, and no claim may rest on it: the ages might
    be bounded, or have a tail that is heavier than any geometric one.
    """
    is_built_in = set(map(type, chains_of(network))) == {Agent}
    return is_built_in and features_of(network) <= _KNOWN_FEATURES


def require_summable(network: Network, agent: int) -> None:
    """Raise if a named cost is known to be infinite under every policy."""
    growth = growth_in(network, agent)
    factor = growth.factor[0]
    if factor == 1 or not has_known_tails(network):
        return
    own = agents_of(network)[agent]

    def is_too_rare(chance: Fraction) -> bool:
        """Compare exactly, so that a cost on the very edge is infinite too."""
        return chance < 1 and growth.outgrows(1 - chance)

    above = f"above {float(1 - 1 / factor):.9g}"
    needs = []
    if is_too_rare(own.arrival):
        needs.append(f"an arrival rate {above}, not {float(own.arrival):.9g}")
    if not own.to_bad and is_too_rare(own.p):
        needs.append(f"a link with p {above}, not {float(own.p):.9g}")
    if own.to_bad:
        is_outgrown = log_factor(factor) > own.decay_rate * (1 + CLEAR)
    else:  # with no buffer, a try needs an arrival and a success at once
        is_outgrown = is_too_rare(own.tries[0])
    if is_outgrown and not needs:
        needs.append(
            "a link on which long failures fall by more than that, not by "
            f"{math.exp(own.decay_rate):.9g}"
        )
    if needs:
        raise UnstableError(
            f"{cost_name(network, agent)} has an infinite mean under every policy: it grows by a "
            f"factor of {float(factor):.9g} in each slot, so it needs {' and '.join(needs)}"
        )
