"""One agent's part of the model, and the numbering of its local states."""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._numerics.arithmetic import decay_rate

EMPTY = -1  # in place of a packet's age: there is no undelivered packet


class Agent(NamedTuple):
    """An agent's link and arrivals. A link without bursts has `to_bad` = 0, and is always good."""

    p: Fraction
    p_bad: Fraction
    to_bad: Fraction
    to_good: Fraction
    arrival: Fraction
    buffer: bool  # False also with an arrival in every slot, as no packet ever waits then

    @property
    def good_share(self) -> Fraction:
        """The long-run share of slots in which the link is good."""
        return self.to_good / (self.to_bad + self.to_good)

    @property
    def mean_link(self) -> Fraction:
        return self.p_bad + (self.p - self.p_bad) * self.good_share

    @property
    def alternates(self) -> bool:
        """Whether the link switches in every slot, so that it never forgets how it began."""
        return self.to_bad == self.to_good == 1

    @property
    def is_best_when_good(self) -> bool:
        """Whether the good state is the better one of those that last."""
        return self.to_good > 0 and self.p >= self.p_bad

    @property
    def best_link(self) -> Fraction:
        return self.p if self.is_best_when_good else self.p_bad

    @property
    def tries(self) -> tuple[Fraction, Fraction]:
        """The chances that a good and a bad slot of service bring the latest packet there is."""
        kept = 1 if self.buffer else self.arrival
        return self.p * kept, self.p_bad * kept

    @property
    def mean_age_terms(self) -> tuple[Fraction, ...]:
        """The numbers that `mean_age_from` takes after the share."""
        waiting = (1 / self.arrival - 1) * self.buffer
        return *self.tries, self.to_bad, self.to_good, waiting

    @property
    def decay_rate(self) -> float:
        """How fast the age's tail falls if the agent is always served; no policy does better."""
        good, bad = self.tries
        rate = decay_rate(good)
        if self.to_bad:  # the least eigenvalue of 1 − (failure, then switch)
            falls, rises = (1 - good) * self.to_bad, (1 - bad) * self.to_good
            trace, product = good + falls + bad + rises, good * (bad + rises) + bad * falls
            least = 2 * product / (trace + Fraction(math.sqrt(trace**2 - 4 * product)))
            rate = decay_rate(min(least, Fraction(1)) if self.to_good else bad)
        return min(rate, decay_rate(self.arrival)) if self.buffer else rate


def masses_alone(agent: Agent, ages: Array) -> Array:
    """Return the chances that the wait for a success has these lengths, if it is always served.

    Its age is never shorter, under any policy.
    """
    tries, good = np.array(agent.tries, float), float(agent.good_share)
    switches = [[1 - agent.to_bad, agent.to_bad], [agent.to_good, 1 - agent.to_good]]
    step = (1 - tries)[:, None] * np.array(switches, float)
    masses = np.tile([good, 1 - good], (len(ages), 1))
    reached = np.floor(ages) - 1  # in floats, which halve exactly and cannot wrap round
    while reached.any():  # by squaring, which subtracts nothing
        masses = np.where(reached[:, None] % 2 == 1, masses @ step, masses)
        step, reached = step @ step, reached // 2
    return masses @ tries


def mean_age_from(share: Any, *terms: Any) -> Any:
    """Return an agent's mean age if each slot serves it with the chance `share`.

    Looking back, the age is the wait for a success, and with a buffer then that for an arrival.
    """
    good_try, bad_try, to_bad, to_good, waiting = terms
    good, bad = share * good_try, share * bad_try
    falls, rises = (1 - good) * to_bad, (1 - bad) * to_good
    crossed = (bad * to_good + good * to_bad) / (to_bad + to_good)
    return (crossed + falls + rises) / (good * (bad + rises) + bad * falls) + waiting


class Local(NamedTuple):
    """Local states of one agent: its age, its packet's age or EMPTY, and 1 if its link is good."""

    age: Array
    packet: Array
    good: Array


class Layout(NamedTuple):
    """Numbers the local states up to an age, in the order of age, packet's age and link.

    A packet is younger than the age, and than `packets`. EMPTY comes after the others.
    """

    ages: int
    packets: int
    can_be_empty: bool
    links: int

    @property
    def size(self) -> int:
        return int(self._before(self.ages + 1))

    def _before(self, age: Any) -> Any:
        """Count the states with a lower age."""
        growing = (
            min(age - 1, self.packets)
            if isinstance(age, int)
            else np.minimum(age - 1, self.packets)
        )
        packets = growing * (growing + 1) // 2 + (age - 1 - growing) * self.packets
        return (packets + (age - 1) * self.can_be_empty) * self.links

    def states(self) -> Local:
        firsts = self._before(np.arange(1, self.ages + 2))
        age = np.repeat(np.arange(1, self.ages + 1), np.diff(firsts))
        packet, link = np.divmod(np.arange(firsts[-1]) - firsts[age - 1], self.links)
        packet[packet == np.minimum(age, self.packets)] = EMPTY
        return Local(age, packet, 1 - link)

    def numbers(self, states: Local) -> Array:
        """Return the numbers of states, and -1 for those that are beyond the layout."""
        age, packet, good = states
        place = np.where(packet == EMPTY, np.minimum(age, self.packets), packet)
        number = self._before(age) + place * self.links + (1 - good) * (self.links - 1)
        return np.where((age <= self.ages) & (packet < self.packets), number, -1)


def layout_of(agent: Agent, ages: int, packets: int) -> Layout:
    """Return the layout of the states that an agent can have within these limits."""
    kept = min(packets, ages) if agent.buffer else 1
    return Layout(ages, kept, agent.arrival < 1, 2 if agent.to_bad else 1)
