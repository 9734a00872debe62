"""How rules on the ages decide in the wider models."""

from typing import Any

import numpy as np

from aoi_fast._base.errors import InputError
from aoi_fast._base.jit import Array
from aoi_fast._model.agent import EMPTY, Local
from aoi_fast._model.network import Network, agents_of, channels_of, has_arrivals, is_observed
from aoi_fast._model.slot import gain

from .ranked import RankedRule
from .rule import Choice, Rule

_KEY_BITS = 62
MASK_BITS = 8
NO_MASKS = np.empty(0, np.uint8)


def can_succeed(network: Network, states: list[Local]) -> list[Array]:
    """Mark the states that have a packet, and are not known to fail."""
    hidden = not is_observed(network)
    return [
        (own.packet != EMPTY) & ((own.good == 1) | (hidden or agent.p_bad > 0))
        for agent, own in zip(agents_of(network), states, strict=True)
    ]


def ranked_choice(ranks: list[Array], allowed: list[Array]) -> Choice:
    """Serve the largest ranks among the allowed states, with ties to the first listed."""
    count, flat = len(ranks), np.concatenate(ranks)
    if flat.dtype == object or int(flat.max()).bit_length() + count.bit_length() >= _KEY_BITS:
        places = np.unique(flat, return_inverse=True)[1]
        ranks = np.split(places, np.cumsum([len(own) for own in ranks])[:-1])
    keys = [(own * count + count - k) * allowed[k] for k, own in enumerate(ranks)]
    return Choice(keys, [np.full(len(own), -1) for own in keys], NO_MASKS)


class GainRule:
    """An index rule that reads the age as the gain a − z."""

    reads_gain = True

    def __init__(self, rule: RankedRule) -> None:
        self._rule = rule

    def choice(self, network: Network, states: list[Local]) -> Choice:
        count, gains = network.size, [np.maximum(gain(own.age, own.packet), 1) for own in states]
        by_link = self._rule.by_link() if is_observed(network) else None
        limits = [int(own.max()) for own in gains] * (2 if by_link else 1)
        ranks, firsts = (by_link or self._rule).ranks(limits), np.cumsum([-1, *limits])
        rows = (k + count * (1 - own.good) if by_link else k for k, own in enumerate(states))
        found = [ranks[firsts[row] + own] for row, own in zip(rows, gains, strict=True)]
        return ranked_choice(found, can_succeed(network, states))

    def ranked_beyond(self) -> list[int]:
        return []

    def require_fit(self, network: Network) -> None:
        """An index suits every model."""

    def identity(self) -> str:
        return self._rule.identity()


class AgeRule:
    reads_gain = False

    """A curve or a table, which serves one agent by the ages alone."""

    def __init__(self, rule: Rule) -> None:
        self._rule = rule

    def choice(self, network: Network, states: list[Local]) -> Choice:
        ranks, decisions, offsets, limits = self._rule.lookup(
            [int(own.age.max()) for own in states]
        )
        everywhere = [np.ones(len(own.age), np.int64) for own in states]
        if not len(decisions):
            found = [ranks[first + own.age - 1] for first, own in zip(offsets, states, strict=True)]
            return ranked_choice(found, everywhere)
        cells = [(np.minimum(own.age, limits[k]) - 1) * offsets[k] for k, own in enumerate(states)]
        return Choice(
            everywhere, cells, np.left_shift(1, decisions, dtype=np.uint8, casting="unsafe")
        )

    def ranked_beyond(self) -> list[int] | None:
        return [] if self._rule.agents == 2 else None

    def require_fit(self, network: Network) -> None:
        if channels_of(network) > 1 or has_arrivals(network):
            lacks = "serves one agent" if channels_of(network) > 1 else "knows no packets"
            raise InputError(
                f"a curve or a table of the ages {lacks}, so it does not fit a network with "
                f"{'arrivals' if channels_of(network) == 1 else 'several channels'}; use an index "
                "rule, or optimal_policy for this network"
            )
        if network.size > MASK_BITS:
            raise InputError(f"with bursts, a table can have at most {MASK_BITS} agents")

    def identity(self) -> str:
        return self._rule.identity()


def served_in(rule: Any, network: Network, state: list[Local]) -> tuple[int, ...]:
    """Return the agents that are served in one state."""
    keys, cells, masks = rule.choice(network, state)
    if min(cell[0] for cell in cells) >= 0:
        mask = int(masks[sum(cell[0] for cell in cells)])
        return tuple(agent for agent in range(network.size) if mask >> agent & 1)
    order = sorted(range(network.size), key=lambda agent: -keys[agent][0])
    return tuple(sorted(agent for agent in order[: network.channels] if keys[agent][0]))
