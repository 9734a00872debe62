"""A pass over the listed states, in the order in which they were found or against it.

Most transitions lead to a later state, as the oldest age rises by 1. The targets of the others are
the *renewal states*, and a *cycle* lasts until the chain takes one of those. So, as in a box, one
pass covers a whole cycle, and all unknowns are vectors over the few renewal states:

    backward   h(s) = b(s) + Σ P(s, t)·h(t)     with given values where t is not later than s
    forward    f(t) = Σ f(s)·P(s, t)            with the mass for such t handed to the next cycle

Both work on an array with an entry for each state, followed by one for each renewal state.
"""

from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._base.progress import report
from aoi_fast._numerics.operations import unsigned

from .chain import ListedChain

NOTHING = np.empty(0)
_MOST_DENSE_STATES, _MOST_DENSE_WORK = (
    4000,
    3 * 10**9,
)  # renewal states, and those times transitions


class _Moves(NamedTuple):
    firsts: Array  # [state + 1]: where its transitions begin
    entries: Array  # [transition]: that of its target; among the renewal states if it leads back
    chances: Array  # [transition]
    renewals: Array  # [renewal state]: its number among all states


class Passes:
    """Makes passes over a chain. `renewals` has the numbers of its renewal states."""

    def __init__(self, chain: ListedChain) -> None:
        self.chain = chain
        entries = np.empty_like(chain.targets)
        renewals = np.empty(chain.size, np.int32)
        ranks = np.full(chain.size, -1, np.int32)
        count = compiled(_find_renewals)(chain.firsts, chain.targets, ranks, entries, renewals)
        self.renewals = renewals[:count]
        self._moves = _Moves(chain.firsts, entries, chain.chances, self.renewals)

    def room(self) -> Array:
        """Return an array for a pass to work on."""
        return np.zeros(self.chain.size + len(self.renewals))

    def backward(
        self, room: Array, values: Array, out: Array, rewards: Array, is_counted: Array
    ) -> None:
        """Go back from values on the renewal states. Write h into `room`, and theirs into `out`.

        h is 0 in a state that is not counted. Either of the last two arrays may be NOTHING.
        """
        compiled(_backward)(self._moves, room, values, out, rewards, is_counted)

    def forward(self, room: Array, masses: Array, first: Array = NOTHING) -> Array:
        """Follow masses on the renewal states, and `first` on all, and return where they go next.

        `room` then has the mass that the cycle meets in each state.
        """
        compiled(_forward)(self._moves, room, masses, first)
        return room[self.chain.size :].copy()

    def dense(self, members: Array, is_counted: Array = NOTHING) -> Array | None:
        """Return the chances of a cycle from some renewal states to all; None if that is dear.

        A cycle that meets a state which is not counted leads to none.
        """
        count = len(self.renewals)
        if count > _MOST_DENSE_STATES or count * len(self.chain.targets) > _MOST_DENSE_WORK:
            return None
        room = self.room()
        columns = np.empty((count, count))  # [target, source]
        for target, column in enumerate(columns):
            self.backward(room, np.eye(1, count, target)[0], column, NOTHING, is_counted)
            report("solving directly", target / count)
        return columns.T[members]


@kernel
def _find_renewals(
    firsts: Array, targets: Array, ranks: Array, entries: Array, renewals: Array
) -> int:
    size = len(ranks)
    count = 0
    for state in range(size):
        for move in range(firsts[state], firsts[state + 1]):
            target = targets[unsigned(move)]
            if target <= state and ranks[target] < 0:
                ranks[target] = count
                renewals[count] = target
                count += 1
            entries[unsigned(move)] = target if target > state else size + ranks[target]
    return count


@kernel
def _backward(
    moves: _Moves, room: Array, values: Array, out: Array, rewards: Array, is_counted: Array
) -> None:
    size = len(moves.firsts) - 1
    for rank in range(len(values)):
        room[size + rank] = values[rank]
    for back in range(size):
        state = unsigned(size - 1 - back)
        total = rewards[state] if len(rewards) else 0.0
        for move in range(unsigned(moves.firsts[state]), unsigned(moves.firsts[size - back])):
            total += moves.chances[move] * room[unsigned(moves.entries[move])]
        room[state] = total * is_counted[state] if len(is_counted) else total
    for rank in range(len(out)):
        out[rank] = room[unsigned(moves.renewals[rank])]


@kernel
def _forward(moves: _Moves, room: Array, masses: Array, first: Array) -> None:
    for entry in range(len(room)):
        room[entry] = first[entry] if entry < len(first) else 0.0
    for rank in range(len(masses)):
        room[unsigned(moves.renewals[rank])] += masses[rank]
    for state in range(len(moves.firsts) - 1):
        mass = room[state]
        for move in range(unsigned(moves.firsts[state]), unsigned(moves.firsts[state + 1])):
            room[unsigned(moves.entries[move])] += mass * moves.chances[move]
