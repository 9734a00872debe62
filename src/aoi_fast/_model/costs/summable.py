"""Whether a cost has a finite mean if its agent is always served, which no policy can beat."""

import math
from fractions import Fraction

from aoi_fast._base.errors import UnstableError
from aoi_fast._model.network import Network, agent_name, agents_of, costs_of

from .growth import Growth
from .named import growth_of

CLEAR = 1e-12  # rates in floats that differ by this share are told apart
_SHOWN_LETTERS = 70


def growth_in(network: Network, agent: int) -> Growth:
    """Return the engines' side of an agent's cost."""
    return growth_of(costs_of(network)[agent])


def cost_name(network: Network, agent: int) -> str:
    """Name an agent's cost or plant in a message."""
    shown = repr(costs_of(network)[agent])
    shown = shown if len(shown) <= _SHOWN_LETTERS else f"{shown[: _SHOWN_LETTERS - 4]}...)"
    return f"the cost {shown} of {agent_name(agent)}"


def log_factor(factor: Fraction) -> float:
    return math.log1p(factor - 1)


def require_summable(network: Network, agent: int) -> None:
    """Raise if a named cost is infinite under every policy."""
    growth = growth_of(costs_of(network)[agent])
    if (factor := growth.factor[0]) == 1:
        return
    own = agents_of(network)[agent]
    limits = [("an arrival rate", own.arrival), *[("a link with p", own.p)] * (not own.to_bad)]
    needs = [
        f"{what} above {float(1 - 1 / factor):.9g}, not {float(has):.9g}"
        for what, has in limits
        if has < 1 and growth.outgrows(1 - has)
    ]
    is_thinned = not own.to_bad and own.tries[0] < 1 and growth.outgrows(1 - own.tries[0])
    if not needs and (is_thinned or log_factor(factor) > own.decay_rate * (1 + CLEAR)):
        needs = [
            "a link on which long failures fall by more than that, not by "
            f"{math.exp(own.decay_rate):.9g}"
        ]
    if needs:
        raise UnstableError(
            f"{cost_name(network, agent)} has an infinite mean under every policy: it grows by a "
            f"factor of {float(factor):.9g} in each slot, so it needs {' and '.join(needs)}"
        )
