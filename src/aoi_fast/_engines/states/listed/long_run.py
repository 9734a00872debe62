"""Where the chain ends up: its closed classes, the chance of each, and the agents that starve.

A closed class is a set of states that all lead to each other, and to no other. The long run from
the start is the mixture of the classes' own stationary laws, by the chances of entering them.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from aoi_fast._base.jit import Array, compiled, kernel
from aoi_fast._base.progress import report
from aoi_fast._numerics.arithmetic import ROUNDING, SLACK
from aoi_fast._numerics.elimination import mean_visits

from .chain import ListedChain
from .passes import Passes

TRANSIENT = -1  # in place of a class
_UNSEEN, _CLOSED = 0, 1 << 30  # in place of a state's number in the search
_MOST_CYCLES = 300  # for which the start is followed into the classes
_MOST_ELIMINATED = 1200  # renewal states, which take a few seconds


class Shares(NamedTuple):
    """The chances of the classes. `error` bounds the sum of their errors, if they are proved."""

    chances: Array
    error: float
    are_proved: bool


class Starving(NamedTuple):
    """An agent that never delivers again once the chain is in a state."""

    agent: int
    state: str


class LongRun:
    """The closed classes of a chain. `labels` has each state's class, or TRANSIENT."""

    def __init__(self, chain: ListedChain) -> None:
        self.chain = chain
        self.passes = Passes(chain)
        self.labels = np.empty(chain.size, np.int32)
        work = np.zeros((5, chain.size), np.int64)
        self.count: int = compiled(_label_classes)(chain.firsts, chain.targets, work, self.labels)

    @cached_property
    def starving(self) -> list[Starving]:
        chain = self.chain
        delivers = np.zeros((len(chain.agents), self.count + 1), bool)  # the last is for TRANSIENT
        for agent, row in enumerate(delivers):
            row[self.labels[chain.deliveries(agent) > 0]] = True
        return [
            Starving(agent, chain.described(int((self.labels == row[:-1].argmin()).argmax())))
            for agent, row in enumerate(delivers)
            if not row[:-1].all()
        ]

    @cached_property
    def shares(self) -> Shares:
        """Follow the start until it has entered the classes; if that is too slow, eliminate."""
        if self.count == 1:
            return Shares(np.ones(1), 0.0, True)
        chain, passes = self.chain, self.passes
        labels = self.labels[passes.renewals]
        is_open = labels == TRANSIENT
        room = passes.room()
        masses = passes.forward(room, np.zeros(len(labels)), chain.start)
        slots = float(room.sum())
        chances = np.zeros(self.count)
        for cycles in range(_MOST_CYCLES):
            chances += np.bincount(labels[~is_open], masses[~is_open], self.count)
            masses *= is_open
            if masses.sum() < ROUNDING:
                break
            masses = passes.forward(room, masses)
            slots += float(room.sum())
            report("following the start", cycles / _MOST_CYCLES)
        else:
            if (rest := self._eliminated(masses)) is not None:
                entered = np.bincount(labels[~is_open], rest[~is_open], self.count)
                return Shares(chances + entered, len(labels) * chain.size * ROUNDING, False)
        # In each slot a mass is rounded with its chance, and once for each term of a sum.
        per_slot = chain.roundings + 2 + int(np.bincount(chain.targets).max())
        rounding = ROUNDING * (per_slot * slots + len(labels) + _MOST_CYCLES)
        return Shares(chances, SLACK * (float(masses.sum()) + rounding), True)

    def _eliminated(self, masses: Array) -> Array | None:
        """Return where masses on the renewal states first are in a class, without subtracting."""
        is_open = self.labels[self.passes.renewals] == TRANSIENT
        (members,) = is_open.nonzero()
        cycle = self.passes.dense(members) if len(members) <= _MOST_ELIMINATED else None
        if cycle is None:
            return None
        visits = mean_visits(cycle[:, members], cycle[:, ~is_open].sum(axis=1))
        return masses + masses[members] @ visits @ cycle


@kernel
def _label_classes(firsts: Array, targets: Array, work: Array, labels: Array) -> int:
    """Find the strongly connected components by Tarjan's search, and number the closed ones.

    SciPy has this too, but its import and its checks would take longer than a whole small solve.
    """
    numbers, lowest, next_moves, path, stack = work[0], work[1], work[2], work[3], work[4]
    seen = stacked = classes = 0
    for root in range(len(labels)):
        depth = 0 if numbers[root] == _UNSEEN else -1
        path[0] = root
        while depth >= 0:
            state = path[depth]
            if numbers[state] == _UNSEEN:
                seen += 1
                numbers[state] = lowest[state] = seen
                next_moves[state] = firsts[state]
                labels[state] = 0  # until a transition is seen to leave its component
                stack[stacked] = state
                stacked += 1
            if next_moves[state] < firsts[state + 1]:
                target = targets[next_moves[state]]
                if numbers[target] == _UNSEEN:  # and this transition is looked at again afterward
                    depth += 1
                    path[depth] = target
                    continue
                if numbers[target] == _CLOSED:
                    labels[state] = TRANSIENT
                else:
                    lowest[state] = min(lowest[state], lowest[target])
                next_moves[state] += 1
                continue
            depth -= 1
            if lowest[state] == numbers[state]:  # the stack from here on is its component
                bottom = stacked - 1
                leaves = labels[state] == TRANSIENT
                while stack[bottom] != state:
                    leaves |= labels[stack[bottom]] == TRANSIENT
                    bottom -= 1
                for member in stack[bottom:stacked]:
                    numbers[member] = _CLOSED
                    labels[member] = TRANSIENT if leaves else classes
                classes += 0 if leaves else 1
                stacked = bottom
    return classes
