"""One agent's local chain within caps, with its states numbered."""

from enum import Enum
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from aoi_fast._base.jit import Array
from aoi_fast._model.chain import (
    DELIVERED,
    FAILED,
    IDLE,
    Caps,
    Listing,
    LocalChain,
    Moves,
    Odds,
    Start,
    States,
)


class Edge(Enum):
    """What becomes of an agent at its caps."""

    LEAVES = "it goes on outside"
    STOPS = "its age and its mode stop"
    RESTARTS = "its mode stops, and its age begins anew for free"


class Axis(NamedTuple):
    """States, post-decision states, and the steps between them."""

    chain: LocalChain
    states: Listing
    posts: States  # the post-decision states, by mode and then by age
    odds: Array  # [state, outcome]: the chance of FAILED or DELIVERED if served; 1 for IDLE
    after: Array  # [state, outcome]: a post-decision state
    targets: Array  # [post-decision state, move]: a state, unless it is outside
    chances: Array  # [post-decision state, move]
    next_ages: Array  # [post-decision state, move]
    outside: Array  # [post-decision state]: whether some move leads past the caps
    start: Array  # [post-decision state]: its chance before the first slot

    @property
    def is_in_place(self) -> bool:
        """Whether the k-th post-decision state surely leads to the k-th state, or else outside."""
        count = self.states.size
        if self.targets.shape[1] > 1 or len(self.targets) < count:
            return False
        is_identity = (self.targets[:count, 0] == np.arange(count)).all()
        return bool(is_identity and self.outside[count:].all() and not self.outside[:count].any())


def tabulate(chain: LocalChain, caps: Caps, edge: Edge, *, by_age: bool = False) -> Axis:
    """Number an agent's states by mode and then by age, or else `by_age` first."""
    states = chain.states(caps)
    if by_age:
        states = states.at(np.argsort(states.age, kind="stable"))
    listing = Listing(states)
    odds = np.ones((listing.size, 3))
    odds[:, DELIVERED], odds[:, FAILED] = chain.odds(states)

    by_outcome = [chain.after(states, outcome) for outcome in (IDLE, FAILED, DELIVERED)]
    after = States(*(np.column_stack(part) for part in zip(*by_outcome, strict=True)))
    after = after.where(odds > 0, after.at((slice(None), [IDLE])))
    if edge is Edge.RESTARTS:
        after = after.where(after.age < caps.age, chain.restarted(after))
    start_chances, *starts = zip(*chain.starts(), strict=True)
    codes = np.append(after.codes(), States(*map(np.array, starts)).codes())
    distinct, numbers = np.unique(codes, return_inverse=True)
    posts = States.from_codes(distinct)
    start = np.bincount(numbers[odds.size :], np.array(start_chances, float), len(distinct))

    chances, targets = chain.moves(posts)
    if edge is not Edge.LEAVES:
        targets = chain.within(targets, caps)
    found = listing.numbers(targets)
    outside: Any = ((found < 0) & (chances > 0)).any(axis=1)
    after_numbers = numbers[: odds.size].reshape(odds.shape)
    inside = np.maximum(found, 0)
    return Axis(
        chain, listing, posts, odds, after_numbers, inside, chances, targets.age, outside, start
    )


def run_ends(differences: Array, is_joinable: Array) -> Array:
    """Cut a sequence into runs, in each of which some columns change steadily; return their ends.

    Both arguments have a row for each pair of neighbours.
    """
    bends = is_joinable[:-1] & (differences[1:] != differences[:-1]).any(axis=1)
    is_cut = ~is_joinable
    is_cut[1:] |= bends
    return np.append(np.flatnonzero(is_cut) + 1, len(is_joinable) + 1)


class Clock(LocalChain):
    """The slot within a fixed schedule, as the mode of one more agent that is never served."""

    known_links = (Fraction(0),)

    def __init__(self, period: int) -> None:
        self.period = period

    def starts(self) -> list[Start]:
        return [Start(Fraction(1), 1, 0)]

    def modes(self, cap: int) -> Array:
        return np.arange(self.period)

    def odds(self, states: States) -> Odds:
        return Odds(np.zeros(self.period), np.ones(self.period))

    def after(self, states: States, outcome: int) -> States:
        return States(states.age, (states.mode + 1) % self.period)

    def moves(self, after: States) -> Moves:
        return Moves(np.ones((len(after.age), 1)), after.at((slice(None), None)))

    def phase(self, after: States) -> Array:
        return after.mode
