"""One agent under independent draws, with a buffer, bursts or several channels.

Look back from a slot. The age is the wait for a slot with a success, in which the link runs
backward as it does forward, and with a buffer then the wait for an arrival. So it has a phase-type
distribution: it is the time that a chain of three phases takes to end. The phases are a good link,
a bad link, and no arrival yet. With α for the first phase and Q for the moves,

    P(a > k) = α·Q^k·1.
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

from .law import FLOAT_DIGITS, MARGINAL_DEPTH, Law, Link, link_in, sum_moment


class BurstyLink(NamedTuple):
    """A link and its draws. Each axis has the good state and then the bad one."""

    shares: Array  # of the slots, in the long run
    success: Array  # in a slot, whether the agent is drawn or not
    failure: Array
    switches: Array  # [this slot's state, the next one's]

    @property
    def onward(self) -> Array:
        """The chances of a failure and then each state."""
        return self.failure[:, None] * self.switches

    @property
    def visits(self) -> Array:
        """The inverse of 1 − `onward`, without subtracting: the slots up to a success, by state."""
        good, bad = self.success
        (_, falls), (rises, _) = self.onward
        determinant = good * (bad + rises) + bad * falls
        return np.array([[bad + rises, falls], [rises, good + falls]]) / determinant


class PhaseLaw(Law):
    """Each agent's own age under a randomized policy."""

    def __init__(self, network: Network, draws: Draws) -> None:
        super().__init__(network)
        self._agents = agents_of(network)
        self._chances = functools.lru_cache(8)(draws.chances)

    def _link(self, agent: int, numbers: Numbers) -> BurstyLink:
        own = self._agents[agent]
        drawn = self.share(agent, numbers)
        exactly = np.frompyfunc(numbers.exactly, 1, 1)
        tries = np.array(own.tries)
        return BurstyLink(
            exactly([own.good_share, 1 - own.good_share]),
            exactly(tries) * drawn,
            exactly(1 - tries) * drawn + (1 - drawn),
            exactly([[1 - own.to_bad, own.to_bad], [own.to_good, 1 - own.to_good]]),
        )

    def _arrival(self, agent: int, numbers: Numbers) -> Link:
        """Return the chances that the wait for an arrival ends in a slot, and that it goes on."""
        own = self._agents[agent]
        return link_in(numbers, own.arrival if own.buffer else Fraction(1))

    def _phases(self, agent: int, numbers: Numbers) -> tuple[Array, Array, Array]:
        """Return α, Q, and each phase's chance to end."""
        link = self._link(agent, numbers)
        arrival = self._arrival(agent, numbers)
        has_succeeded = np.append(link.success, numbers.one)
        moves = np.full((3, 3), numbers.zero)
        moves[:2, :2] = link.onward
        moves[:, 2] = has_succeeded * arrival.failure
        return np.append(link.shares, numbers.zero), moves, has_succeeded * arrival.success

    def means(self, numbers: Numbers) -> list[Any]:
        return [
            mean_age_from(share, *map(numbers.exactly, agent.mean_age_terms))
            for share, agent in zip(self._chances(numbers), self._agents, strict=True)
        ]

    def moment(self, agent: int, order: int, numbers: Numbers) -> Any:
        """The wait for a success is 1, or after a failure 1 more than that from the next state."""
        link = self._link(agent, numbers)
        ones = np.full(2, numbers.one)
        waits = [ones]  # its moments at [order][state]
        for k in range(1, order + 1):
            lower = sum((waits[j] * math.comb(k, j) for j in range(1, k)), 0 * ones)
            waits.append(link.visits @ (ones + link.onward @ lower))
        # The packet's age is 0, or else geometric.
        arrival = self._arrival(agent, numbers)
        packet = [numbers.one, *(arrival.failure * own for own in arrival.moments(order)[1:])]
        return sum_moment([link.shares @ wait for wait in waits], packet, order)

    def tail(self, agent: int, age: int, numbers: Numbers) -> Any:
        first, moves, _ = self._phases(agent, numbers)
        return (first @ np.linalg.matrix_power(moves, age)).sum()

    def share(self, agent: int, numbers: Numbers) -> Any:
        return self._chances(numbers)[agent]

    def peak_age(self, agent: int, numbers: Numbers) -> Any:
        """Return E[a·1{delivery}]/P(delivery). Deliveries remove a − z, and on average that is 1.

        A packet's age z rises until a success or a new arrival ends its life.
        """
        link = self._link(agent, numbers)
        arrival = self._arrival(agent, numbers)
        life = link._replace(
            success=link.success + link.failure * arrival.success,
            failure=link.failure * arrival.failure,
        )
        packets = link.shares * arrival.success @ life.visits  # P(a packet waits), by state
        packet_ages = packets @ life.onward @ life.visits  # E[z], by state
        return (1 + packet_ages @ link.success) / (packets @ link.success)

    def reach(self, agent: int) -> int:
        with (numbers := decimals(FLOAT_DIGITS)).in_use():
            least = numbers.exactly(Fraction(math.exp(-MARGINAL_DEPTH)))
            return first_true(lambda age: self.tail(agent, age, numbers) < least, 1, 10**400)

    def marginal(self, agent: int, size: int) -> Array:
        """Double the ages at each step, with a power of Q that is rounded only once."""
        with (numbers := decimals(FLOAT_DIGITS)).in_use():
            first, moves, ends = self._phases(agent, numbers)
            masses = first.astype(float)[None]  # [age − 1, phase]
            while len(masses) < size:
                later = masses[: size - len(masses)] @ moves.astype(float)
                masses = np.concatenate([masses, later])
                moves = moves @ moves
        return masses @ ends.astype(float)
