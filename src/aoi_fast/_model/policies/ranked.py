"""What the rules that serve the largest index share."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._model.chain import States
from aoi_fast._model.network import Network, chains_of, channels_of
from aoi_fast._numerics.search import first_true

from .decider import Decider, by_ranks
from .rule import Rule

_FURTHEST = 16  # times the age that is asked for, since an index may have stopped rising


class RankedRule(Rule):
    """Serves the agent with the largest index; a tie goes to the first listed."""

    reads_reduction = True

    @abstractmethod
    def index(self, agent: int, age: int) -> Any:
        """Return the index, as a number that compares exactly."""

    @abstractmethod
    def indices(self, agent: int, count: int) -> Array:
        """Return the indices at ages 1 … count."""

    def by_link(self) -> "RankedRule | None":
        """Return a rule with an agent for each known link, at `link·n + agent`, if they differ."""
        return None

    def decide(self, ages: tuple[int, ...]) -> int:
        return max(range(len(ages)), key=lambda agent: self.index(agent, ages[agent]))

    def _beats(self, rival: int, level: Any, agent: int, age: int) -> bool:
        """Say whether `agent` at `age` is preferred to a rival whose index is `level`."""
        index = self.index(agent, age)
        return bool(index >= level if agent < rival else index > level)

    def ranks(self, limits: list[int]) -> Array:
        """Return integers that are ordered as the indices are, for each agent up to its limit."""
        indices = np.concatenate([self.indices(*pair) for pair in enumerate(limits)])
        if indices.dtype == object:
            return np.unique(indices, return_inverse=True)[1].astype(np.int64)
        return indices

    def decider(self, network: Network, states: list[States]) -> Decider:
        """Read the age as the age reduction, and p as the known link."""
        count = network.size
        chains = list(zip(chains_of(network), states, strict=True))
        reductions = [np.maximum(chain.age_reduction(own), 1) for chain, own in chains]
        limits = [int(own.max()) for own in reductions]
        if by_link := self.by_link():
            limits *= cast(int, by_link.agents) // count
            rows = [k + count * chain.known_link(own) for k, (chain, own) in enumerate(chains)]
        else:
            rows = list(np.arange(count))
        ranks = (by_link or self).ranks(limits)
        firsts = np.cumsum([0, *limits])
        own_ranks = [
            ranks[firsts[row] + own - 1] for row, own in zip(rows, reductions, strict=True)
        ]
        allowed = [chain.can_send(own) for chain, own in chains]
        return by_ranks(own_ranks, allowed, channels_of(network))

    def require_fit(self, network: Network) -> None:
        """An index suits every model."""

    def outranked(self, network: Network) -> int | None:
        """Return an agent that others keep from every channel, whatever their ages are."""
        return None

    def rivalling(self, ages: Sequence[int]) -> list[int]:
        """Let each agent age until it reaches the largest index among these ages."""
        top = self.decide(tuple(ages))
        beats = partial(self._beats, top, self.index(top, ages[top]))
        return [
            first_true(partial(beats, agent), age, min(max(ages), _FURTHEST * age))
            for agent, age in enumerate(ages)
        ]
