"""One agent under independent draws, with a buffer, bursts or several channels.

Look back from a slot. The age is the wait for a slot with a success, in which the link runs
backward as it does forward, and with a buffer then the wait for an arrival. So it is the time that
a chain of three phases takes to end: good link, bad link, and no arrival yet.
"""

import functools
import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._model.agent import mean_age_from
from aoi_fast._model.network import Network, agents_of
from aoi_fast._model.policies.open_loop import Draws
from aoi_fast._numerics.decimals import Numbers, decimals
from aoi_fast._numerics.search import first_true

from .law import MARGINAL_DEPTH, Law, geometric_moments, sum_moment

_FLOAT_DIGITS = 400  # so that powers of any age keep the digits of the least probability


class Link(NamedTuple):
    """For a good and a bad slot: its long-run share, success, failure, and the next slot's link."""

    shares: Array
    success: Array
    failure: Array
    switches: Array

    @property
    def onward(self) -> Array:
        """Return the chances of a failure and then each link."""
        return self.failure[:, None] * self.switches

    @property
    def visits(self) -> Array:
        """Return the inverse of 1 − `onward`, without subtracting."""
        (good, bad), falls, rises = self.success, self.onward[0, 1], self.onward[1, 0]
        return np.array([[bad + rises, falls], [rises, good + falls]]) / (
            good * (bad + rises) + bad * falls
        )


class PhaseLaw(Law):
    """Each agent's own age under a randomized policy."""

    def __init__(self, network: Network, draws: Draws) -> None:
        super().__init__(network)
        self._agents, self._chances = agents_of(network), functools.lru_cache(8)(draws.chances)

    def _link(self, agent: int, numbers: Numbers) -> Link:
        own, share = self._agents[agent], self.share(agent, numbers)
        exactly = np.frompyfunc(numbers.exactly, 1, 1)
        tries, stays = np.array(own.tries), np.array([1 - own.to_bad, 1 - own.to_good])
        return Link(
            exactly(np.array([own.good_share, 1 - own.good_share])),
            exactly(tries) * share,
            exactly(1 - tries) * share + (1 - share),
            exactly(np.array([[stays[0], own.to_bad], [own.to_good, stays[1]]])),
        )

    def _arrivals(self, agent: int, numbers: Numbers) -> tuple[Any, Any]:
        """Return the chances that the wait for an arrival ends in a slot, and that it goes on."""
        rate = self._agents[agent].arrival if self._agents[agent].buffer else Fraction(1)
        return numbers.exactly(rate), numbers.exactly(1 - rate)

    def _phases(self, agent: int, numbers: Numbers) -> tuple[Array, Array, Array]:
        """Return the first phase's distribution, the moves, and each phase's chance to end."""
        link, (arrives, stays_away) = self._link(agent, numbers), self._arrivals(agent, numbers)
        reaching, moves = np.append(link.success, numbers.one), np.full((3, 3), numbers.zero)
        moves[:2, :2], moves[:, 2] = link.onward, reaching * stays_away
        return np.append(link.shares, numbers.zero), moves, reaching * arrives

    def means(self, numbers: Numbers) -> list[Any]:
        return [
            mean_age_from(share, *map(numbers.exactly, agent.mean_age_terms))
            for share, agent in zip(self._chances(numbers), self._agents, strict=True)
        ]

    def moment(self, agent: int, order: int, numbers: Numbers) -> Any:
        link, (arrives, stays_away) = self._link(agent, numbers), self._arrivals(agent, numbers)
        waits = [np.full(2, numbers.one)]  # by the link; a wait is 1, or after a failure 1 more
        for k in range(1, order + 1):
            shifted = sum((waits[j] * math.comb(k, j) for j in range(1, k)), waits[0] * 0)
            waits.append(link.visits @ (waits[0] + link.onward @ shifted))
        earlier = [
            numbers.one,
            *(stays_away * m for m in geometric_moments(arrives, stays_away, order)[1:]),
        ]
        return sum_moment([link.shares @ wait for wait in waits], earlier, order)

    def tail(self, agent: int, age: int, numbers: Numbers) -> Any:
        first, moves, _ = self._phases(agent, numbers)
        return (first @ np.linalg.matrix_power(moves, age)).sum()

    def share(self, agent: int, numbers: Numbers) -> Any:
        return self._chances(numbers)[agent]

    def peak_age(self, agent: int, numbers: Numbers) -> Any:
        """The mean of a − z at a success is 1. A packet ages until a success or an arrival."""
        link, (arrives, stays_away) = self._link(agent, numbers), self._arrivals(agent, numbers)
        life = link._replace(
            success=link.success + link.failure * arrives, failure=link.failure * stays_away
        )
        packets = link.shares * arrives @ life.visits
        return (1 + packets @ life.onward @ life.visits @ link.success) / (packets @ link.success)

    def reach(self, agent: int) -> int:
        with (numbers := decimals(_FLOAT_DIGITS)).in_use():
            least = numbers.exactly(Fraction(math.exp(-MARGINAL_DEPTH)))
            return first_true(lambda age: self.tail(agent, age, numbers) < least, 1, 10**400)

    def marginal(self, agent: int, size: int) -> Array:
        """Double the ages at each step, with a power of the moves that is rounded only once."""
        with (numbers := decimals(_FLOAT_DIGITS)).in_use():
            first, moves, ends = self._phases(agent, numbers)
            masses = first.astype(float)[None]
            while len(masses) < size:
                later = masses[: size - len(masses)] @ moves.astype(float)
                masses, moves = np.concatenate([masses, later]), moves @ moves
        return masses @ ends.astype(float)
